package score

import (
	"math"
	"slices"
	"time"
)

// A play counts for half as much after each half-life. Halving every item's counts every
// few minutes would be slow, so later plays are made to count for more instead. With a
// half-life of two hours, a play at noon adds 1 and a play at 14:00 adds 2. That factor
// is the estimate's growth. Before it can overflow, fade divides all the counts by it.

const (
	// mostHalfLives is the number past which a count is as good as zero.
	mostHalfLives = 80
	// A count below this is set to zero, because arithmetic close to underflow is slow.
	negligibleCount = 1e-9
)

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
	// The count that an item needs in order to stay rises until enough have gone.
	const (
		firstCount = 2.0
		lastCount  = 1e12
		factor     = 16
	)
	for least := firstCount; len(m.items) > maxItems/2 && least < lastCount; least *= factor {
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
			if count < negligibleCount {
				count = 0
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
