package score

import (
	"math"
	"slices"
	"time"
)

// mostHalfLives is the number past which a count is as good as zero.
const mostHalfLives = 80

var growthInASample = growthIn(Sample)

// growthIn returns the factor by which each estimate's growth rises in the given time.
func growthIn(elapsed time.Duration) (factors [estimates]float64) {
	for e := hereLastMinutes; e < estimates; e++ {
		factors[e] = math.Exp2(min(float64(elapsed)/float64(halfLives[e]), mostHalfLives))
	}
	return factors
}

// Advance lets the counts fade until now. Call it every few minutes.
func (m *Model) Advance(now time.Time) {
	elapsed := now.Sub(m.now)
	first := m.now.IsZero()
	m.now = now
	if first || elapsed <= 0 {
		return
	}
	factors := growthInASample
	if elapsed != Sample {
		factors = growthIn(elapsed)
	}
	for e := hereLastMinutes; e < estimates; e++ {
		m.growth[e] *= factors[e]
	}
	if m.growth[hereLastMinutes] >= 1<<mostHalfLives {
		m.fade(forgottenCount)
	}
	m.rescale()
}

// forgetWeakest brings the number of items down to half of maxItems, unless more
// than that are on the disk or in the forecast.
func (m *Model) forgetWeakest() {
	for least := 2.0; len(m.items) > maxItems/2 && least < 1e12; least *= 16 {
		m.fade(least)
	}
	m.itemLimit = max(maxItems, 2*len(m.items))
}

// fade divides the counts by their growth, and forgets the items that are not
// needed and whose counts are all below least.
func (m *Model) fade(least float64) {
	m.items = slices.DeleteFunc(m.items, func(it *item) bool {
		var highest float64
		for e := hereLastMinutes; e < estimates; e++ {
			count := float64(it.counts[e]) / m.growth[e]
			if count < 1e-9 {
				count = 0 // Arithmetic on numbers close to underflow is slow.
			}
			it.counts[e] = float32(count)
			highest = max(highest, count)
		}
		it.watched /= float32(m.growth[hereLastWeek])
		forget := highest < least && it.bytes == 0 && it.class == scored && it.counts[byForecast] == 0
		if forget {
			delete(m.byID, it.id)
		}
		return forget
	})
	for e := hereLastMinutes; e < estimates; e++ {
		m.totals[e] /= m.growth[e]
		m.growth[e] = 1
	}
}
