package score

import (
	"slices"
	"time"

	"cacheadvisor/internal/shared/catalog"
)

// Sample is the period over which transit is metered. The bill is for the 95th
// percentile of a month's samples.
const Sample = 5 * time.Minute

// SamplesPerDay is the number of samples in 24 hours.
const SamplesPerDay = int(24 * time.Hour / Sample)

// The billed level is judged by the last UpstreamDays, or by the last latestDays if
// that gives a lower one. A cache that has just warmed up would otherwise fill at
// the level of its cold days.
const (
	UpstreamDays = 7
	latestDays   = 2
)

// paceShare is the part of the billed level that misses and fills may add up
// to. The rest is a margin for misses that come late in a sample.
const paceShare = 0.85

// UpstreamOf summarises a PoP's misses, given in bytes for each consecutive
// sample. With less than a day of samples, nothing is known.
func UpstreamOf(samples []float64) catalog.Upstream {
	if len(samples) < SamplesPerDay {
		return catalog.Upstream{}
	}
	late := samples[max(len(samples)-latestDays*SamplesPerDay, 0):]
	var sum float64
	for _, bytes := range late {
		sum += bytes
	}
	level := Percentile95(samples)
	if lateLevel := Percentile95(late); lateLevel > 0 {
		level = min(level, lateLevel)
	}
	return catalog.Upstream{
		P95BytesPerSecond:  level / Sample.Seconds(),
		MeanBytesPerSecond: sum / float64(len(late)) / Sample.Seconds(),
	}
}

// Percentile95 returns the highest sample that is billed.
func Percentile95(samples []float64) float64 {
	// The percentile is near the top, so the idle samples need no sorting.
	busy := slices.DeleteFunc(slices.Clone(samples), func(bytes float64) bool { return bytes == 0 })
	free := FreeSamples(len(samples))
	if len(busy) <= free {
		return 0
	}
	slices.Sort(busy)
	return busy[len(busy)-1-free]
}

// FreeSamples is how many of n samples lie above their 95th percentile, and so are not billed.
func FreeSamples(n int) int {
	billed := (n*95 + 99) / 100 // 95%, rounded up
	return n - billed
}

// Pacer keeps misses and fills together below the billed level in every sample.
// Misses never wait, so fills get what they leave. Fills also pause while misses
// are above two thirds of that level, so a window that never closes still spares the peak.
// The zero value sets no limit.
//
// Say that a sample may carry 30 GB, and viewers miss 10 GB in its first minute. That
// is the allowance of 100 seconds, so a fill of 1 GB waits until second 110.
type Pacer struct {
	bytesPerSecond float64
	sampleStart    time.Time
	missed, filled float64 // in this sample
	// busyBytes is the misses in a sample that make fills pause, and missedBefore those of the last sample.
	busyBytes, missedBefore float64
}

// SetLevel gives the recent upstream traffic that fills must stay under.
func (p *Pacer) SetLevel(upstream catalog.Upstream) {
	p.bytesPerSecond = paceShare * upstream.P95BytesPerSecond
	p.busyBytes = upstream.P95BytesPerSecond * Sample.Seconds() * 2 / 3
}

// roundLength is how long a round of fills should take; see Model.NextRound.
const roundLength = time.Hour

// RoundBytes is what a round of fills should fetch. It is 0 if there is no limit.
func (p *Pacer) RoundBytes() float64 { return p.bytesPerSecond * roundLength.Seconds() }

// Missed records bytes that were fetched for viewers.
func (p *Pacer) Missed(bytes float64, now time.Time) {
	p.turnTo(now)
	p.missed += bytes
}

// Filled records bytes that were fetched for a fill.
func (p *Pacer) Filled(bytes float64, now time.Time) {
	p.turnTo(now)
	p.filled += bytes
}

// Wait returns how long a fill must wait before it fetches the given bytes, if
// there are no more misses. It is 0 if the fill may go ahead. Ask again afterwards.
func (p *Pacer) Wait(bytes float64, now time.Time) time.Duration {
	if p.bytesPerSecond == 0 {
		return 0
	}
	p.turnTo(now)
	if max(p.missed, p.missedBefore) > p.busyBytes {
		return p.sampleStart.Add(Sample).Sub(now)
	}
	// More than a sample's worth goes ahead in an idle sample, and later ones pay for it.
	bytes = min(bytes, p.bytesPerSecond*Sample.Seconds()/2)
	due := min((p.missed+p.filled+bytes)/p.bytesPerSecond, Sample.Seconds())
	return max(time.Duration(due*float64(time.Second))-now.Sub(p.sampleStart), 0)
}

// turnTo starts a new sample if it is time. Fills beyond the last sample's
// allowance are carried over. Misses are not, because that sample is billed already.
func (p *Pacer) turnTo(now time.Time) {
	elapsed := now.Sub(p.sampleStart)
	if elapsed >= 0 && elapsed < Sample {
		return
	}
	start := now.Truncate(Sample)
	allowed := p.bytesPerSecond * start.Sub(p.sampleStart).Abs().Seconds()
	p.filled = max(p.filled-allowed, 0)
	if p.bytesPerSecond == 0 {
		p.filled = 0
	}
	p.missedBefore = 0
	if elapsed < 2*Sample {
		p.missedBefore = p.missed
	}
	p.missed = 0
	p.sampleStart = start
}
