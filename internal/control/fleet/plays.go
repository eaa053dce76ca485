package fleet

import (
	"slices"
	"sync"
	"time"

	"cacheadvisor/internal/shared/event"
	"cacheadvisor/internal/shared/protocol"
	"cacheadvisor/internal/shared/score"
)

// playsKept is how long a finished sample is remembered.
const playsKept = time.Hour

// recentPlays adds up the starts in the fleet's reports, so that an appliance can
// learn within minutes what viewers are watching elsewhere. A report counts in the
// sample in which it is read, so a finished sample never changes. The zero value
// is ready to use, and it is safe for concurrent use.
type recentPlays struct {
	mu        sync.Mutex
	lastSeq   map[string]int64 // by appliance
	openStart time.Time
	open      score.FleetCounter
	finished  []protocol.Plays // oldest first
}

// Plays returns the fleet's finished samples that started after the given time.
// The caller must not change them.
func (l *Listener) Plays(after time.Time) []protocol.Plays { return l.plays.since(after, l.now()) }

func (p *recentPlays) add(report event.Status, now time.Time) {
	// The backlog after an outage would look like a sudden surge.
	if len(report.Demand) == 0 || now.Sub(report.At) > score.Sample {
		return
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	if report.Seq <= p.lastSeq[report.ApplianceID] {
		return // Kafka has delivered it again.
	}
	if p.lastSeq == nil {
		p.lastSeq = map[string]int64{}
	}
	p.lastSeq[report.ApplianceID] = report.Seq
	p.advanceTo(now)
	for _, d := range report.Demand {
		if d.RenditionID != 0 && d.Starts > 0 {
			p.open.Add(report.ApplianceID, d.RenditionID, d.Starts, now)
		}
	}
}

func (p *recentPlays) since(after, now time.Time) []protocol.Plays {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.advanceTo(now)
	samples := []protocol.Plays{}
	for _, sample := range p.finished {
		if sample.Start.After(after) {
			samples = append(samples, sample)
		}
	}
	return samples
}

// advanceTo finishes the open sample if its time is over.
func (p *recentPlays) advanceTo(now time.Time) {
	start := now.UTC().Truncate(score.Sample)
	if !start.After(p.openStart) {
		return
	}
	if counts := p.open.Finish(); len(counts) > 0 {
		p.finished = append(p.finished, protocol.Plays{Start: p.openStart, Renditions: counts})
	}
	p.finished = slices.DeleteFunc(p.finished, func(sample protocol.Plays) bool { return start.Sub(sample.Start) > playsKept })
	p.openStart = start
}
