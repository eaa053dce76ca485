package backtest

import (
	"slices"

	"cacheadvisor/internal/shared/catalog"
	"cacheadvisor/internal/shared/score"
)

const secondsPerHour = 3600

// tally is what a cache, or a sum of caches, has done on the scored days. Amounts are in bytes.
type tally struct {
	all, opening hitCount

	writtenBytes, unwatchedBytes float64
	newRenditions                float64
	nights                       int

	upstream, filled, peak float64 // filled and peak are parts of upstream
	p95                    float64 // bytes in a sample; a sum of caches has the sum of theirs

	hours     map[int64]float64 // upstream, by hour since 1970
	timeOfDay [score.SamplesPerDay]float64
	days      map[catalog.Day]hitCount
}

type hitCount struct{ demand, hits float64 }

func (c hitCount) plus(o hitCount) hitCount { return hitCount{c.demand + o.demand, c.hits + o.hits} }

func newTally() tally { return tally{hours: map[int64]float64{}, days: map[catalog.Day]hitCount{}} }

func (t *tally) add(o *tally) {
	t.all = t.all.plus(o.all)
	t.opening = t.opening.plus(o.opening)
	t.writtenBytes += o.writtenBytes
	t.unwatchedBytes += o.unwatchedBytes
	t.newRenditions += o.newRenditions
	t.nights += o.nights
	t.upstream += o.upstream
	t.filled += o.filled
	t.peak += o.peak
	t.p95 += o.p95
	for hour, bytes := range o.hours {
		t.hours[hour] += bytes
	}
	for i, bytes := range o.timeOfDay {
		t.timeOfDay[i] += bytes
	}
	for day, c := range o.days {
		t.days[day] = t.days[day].plus(c)
	}
}

// meter keeps one cache's tally.
type meter struct {
	tally
	sample struct{ missed, filled float64 } // so far in the sample under way
	hour   float64                          // upstream so far in the hour under way
	today  hitCount

	// highest has the largest samples. The 95th percentile is among the top
	// twentieth, so the rest of a year's samples need not be kept.
	highest []float64
	floor   float64 // below which no sample matters any more
	keep    int
	samples int
}

func newMeter(scoredDays int) meter {
	const longestDay = score.SamplesPerDay + 24 // when the clock is put back
	return meter{tally: newTally(), keep: score.FreeSamples(scoredDays*longestDay) + 1}
}

// count records what viewers asked for.
func (m *meter) count(bytes float64, served, opening bool) {
	c := hitCount{demand: bytes}
	if served {
		c.hits = bytes
	}
	m.today = m.today.plus(c)
	if opening {
		m.opening = m.opening.plus(c)
	}
}

func (m *meter) closeSample(d *siteDay, s *sample, inPeak bool) {
	missed, filled := m.sample.missed, m.sample.filled
	m.sample.missed, m.sample.filled = 0, 0
	if !d.scored {
		return
	}
	bytes := missed + filled
	m.upstream += bytes
	m.filled += filled
	m.timeOfDay[s.minute/5] += bytes
	if inPeak {
		m.peak += bytes
	}
	m.hour += bytes
	end := s.start + sampleSeconds
	if m.hour > 0 && (end%secondsPerHour == 0 || end == d.end()) {
		m.hours[s.start/secondsPerHour] += m.hour
		m.hour = 0
	}
	m.samples++
	if bytes > m.floor {
		m.highest = append(m.highest, bytes)
	}
	if len(m.highest) >= 2*m.keep {
		slices.Sort(m.highest)
		m.highest = slices.Delete(m.highest, 0, len(m.highest)-m.keep)
		m.floor = m.highest[0]
	}
}

func (m *meter) closeDay(d *siteDay) {
	if d.fillsScored {
		m.nights++
	}
	if m.today.demand > 0 {
		m.all = m.all.plus(m.today)
		m.days[d.day] = m.today
	}
	m.today = hitCount{}
}

// finish works out the 95th percentile.
func (m *meter) finish() {
	slices.Sort(m.highest)
	if i := len(m.highest) - 1 - score.FreeSamples(m.samples); i >= 0 {
		m.p95 = m.highest[i]
	}
}
