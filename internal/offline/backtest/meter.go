package backtest

import (
	"slices"

	"cacheadvisor/internal/shared/catalog"
	"cacheadvisor/internal/shared/score"
)

const secondsPerHour = 3600

// tally is what a cache, or a sum of caches, has done on the scored days. Amounts are in bytes.
type tally struct {
	all     hitCount
	opening hitCount // of renditions on the day of their release

	writtenBytes   float64 // to the disk, by fills and by misses that were kept
	unwatchedBytes float64 // that were filled and never served
	newRenditions  float64 // that were added to the disk
	nights         int     // on which newRenditions were counted

	upstream float64 // fetched for misses and fills together
	filled   float64 // the part of upstream that was for fills
	peak     float64 // the part of upstream that fell in the peak hours
	// p95 is the bytes of the sample at the 95th percentile. A sum of caches adds up
	// their percentiles, as their bills would.
	p95 float64

	hours     map[int64]float64            // upstream, by hour since 1970
	timeOfDay [score.SamplesPerDay]float64 // upstream, by sample of the local day
	days      map[catalog.Day]hitCount
}

// hitCount is the bytes that viewers asked for, and those of them that were served from the disk.
type hitCount struct{ demand, hits float64 }

func (c hitCount) plus(o hitCount) hitCount {
	return hitCount{demand: c.demand + o.demand, hits: c.hits + o.hits}
}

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

// fetchedBytes is upstream traffic, by its cause.
type fetchedBytes struct{ missed, filled float64 }

// meter keeps one cache's tally.
type meter struct {
	tally
	sample fetchedBytes // so far in the sample under way
	hour   float64      // upstream so far in the hour under way
	today  hitCount

	// highest has the largest samples. The 95th percentile is among the top
	// twentieth, so the rest of a year's samples need not be kept.
	highest []float64
	floor   float64 // a sample at or below this cannot be among the highest
	keep    int     // how many of the highest samples are needed
	samples int     // how many samples have been scored
}

func newMeter(scoredDays int) meter {
	const longestDay = score.SamplesPerDay + 24 // A clock may be put back by up to two hours.
	return meter{tally: newTally(), keep: score.FreeSamples(scoredDays*longestDay) + 1}
}

// count records bytes that viewers asked for, and whether they hit.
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

// closeSample adds the traffic of the sample that has just ended to the tally.
func (m *meter) closeSample(d *siteDay, s *sample, inPeak bool) {
	sample := m.sample
	m.sample = fetchedBytes{}
	if !d.scored {
		return
	}
	bytes := sample.missed + sample.filled
	m.upstream += bytes
	m.filled += sample.filled
	m.timeOfDay[s.minute/sampleMinutes] += bytes
	if inPeak {
		m.peak += bytes
	}
	m.hour += bytes
	end := s.start + sampleSeconds
	if m.hour > 0 && (end%secondsPerHour == 0 || end == d.end()) {
		m.hours[s.start/secondsPerHour] += m.hour
		m.hour = 0
	}
	m.rankSample(bytes)
}

// rankSample keeps a sample if it may be among the highest. Sorting only once twice as
// many as needed have piled up keeps the cost for each sample small.
func (m *meter) rankSample(bytes float64) {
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
