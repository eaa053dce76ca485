package fill

import (
	"slices"
	"time"

	"cacheadvisor/internal/appliance/store"
	"cacheadvisor/internal/shared/catalog"
	"cacheadvisor/internal/shared/event"
	"cacheadvisor/internal/shared/protocol"
	"cacheadvisor/internal/shared/retry"
)

// plan is a protocol.Plan with how far each rendition has got.
type plan struct {
	revision int64
	items    []*item // hot ones first, then as the advisor ordered them
	byID     map[catalog.RenditionID]*item
	keep     map[catalog.RenditionID]bool
	handover map[catalog.RenditionID]bool
	// spare is what may be evicted, in that order; nil until room is first needed.
	spare []catalog.RenditionID
}

// item returns nil for a rendition that is not wanted, also in a nil plan.
func (p *plan) item(id catalog.RenditionID) *item {
	if p == nil {
		return nil
	}
	return p.byID[id]
}

type item struct {
	protocol.Wanted
	rank int
	progress
}

// progress outlives a plan, as long as the same version is wanted.
type progress struct {
	state event.FillState
	cause string
	// settled means that there is nothing to fetch: every file is held or purged.
	settled bool
	// doubtful means that only its listing can tell whether it is complete. It is
	// looked at even outside the window.
	doubtful bool

	backoff   retry.Backoff
	notBefore time.Time
}

func (p *progress) postpone() { p.notBefore = time.Now().Add(p.backoff.Next()) }

// SetPlan replaces the plan, and reports every difference between what the
// advisor believes and what is so.
func (e *Engine) SetPlan(next protocol.Plan) {
	e.mu.Lock()
	defer e.mu.Unlock()
	p := &plan{revision: next.Revision, byID: map[catalog.RenditionID]*item{}, keep: setOf(next.Keep), handover: setOf(next.Handover)}
	for _, hot := range []bool{true, false} {
		for _, w := range next.Wanted {
			if w.Hot == hot && p.byID[w.ID] == nil {
				it := &item{Wanted: w, rank: len(p.items), progress: e.progressOf(w, next.Revision)}
				p.items, p.byID[w.ID] = append(p.items, it), it
			}
		}
	}
	if e.plan == nil || e.plan.revision != p.revision {
		e.Logger.Info("working to a new plan", "plan", next.PlanNumber, "revision", p.revision, "renditions", len(p.items),
			"to_fill", len(slices.DeleteFunc(slices.Clone(p.items), func(it *item) bool { return it.settled })))
	}
	e.plan = p
	e.correctInventory(next.Inventory)
	e.correctQueue(next.Inventory)
	e.review()
}

func setOf(ids []catalog.RenditionID) map[catalog.RenditionID]bool {
	set := make(map[catalog.RenditionID]bool, len(ids))
	for _, id := range ids {
		set[id] = true
	}
	return set
}

func (e *Engine) progressOf(w protocol.Wanted, revision int64) progress {
	if old := e.plan.item(w.ID); old != nil && old.Version == w.Version {
		p := old.progress
		if revision != e.plan.revision {
			p.backoff, p.notBefore = e.Backoff, time.Time{}
		}
		return p
	}
	p := progress{state: event.Pending, backoff: e.Backoff}
	switch h := e.Holder.Holding(w.ID); {
	case h.Version == w.Version && h.Whole():
		p.state, p.settled = event.Completed, true
	case w.Queued == event.Failed:
		p.state = event.Failed // until an attempt says otherwise
	default:
		p.doubtful = e.mayLackOnlyPurged(w, h)
	}
	return p
}

func (e *Engine) mayLackOnlyPurged(w protocol.Wanted, h store.Holding) bool {
	return h.Version == w.Version && h.Files > 0 && e.anyPurges
}

func (e *Engine) correctInventory(inventory map[catalog.RenditionID]string) {
	for id, version := range inventory {
		h, it := e.Holder.Holding(id), e.plan.byID[id]
		partlyPurged := it != nil && it.Version == version && (e.inDoubt(it) || it.state == event.Completed)
		if (h.Version != version || !h.Whole()) && !partlyPurged {
			e.Report(event.RenditionStatus{RenditionID: id, Version: version, State: event.Dropped, Cause: "missing from the appliance"})
		}
	}
	for _, h := range e.Holder.Holdings() {
		if h.Whole() && inventory[h.ID] != h.Version {
			e.Report(completed(h))
		}
	}
}

// inDoubt reports whether it is too early to say how a rendition stands.
func (e *Engine) inDoubt(it *item) bool {
	return it.doubtful || e.jobs[it.ID] != nil && it.state != event.InProgress
}

func completed(h store.Holding) event.RenditionStatus {
	return event.RenditionStatus{RenditionID: h.ID, Version: h.Version, State: event.Completed, BytesDone: h.Bytes}
}

func (e *Engine) correctQueue(inventory map[catalog.RenditionID]string) {
	for _, it := range e.plan.items {
		believed := it.Queued
		if believed == "" && inventory[it.ID] == it.Version {
			believed = event.Completed
		}
		if believed != it.state && !e.inDoubt(it) {
			e.report(it)
		}
	}
}

// report tells how a wanted rendition stands. The caller holds mu.
func (e *Engine) report(it *item) {
	status := event.RenditionStatus{RenditionID: it.ID, Version: it.Version, State: it.state, Cause: it.cause}
	if h := e.Holder.Holding(it.ID); h.Version == it.Version {
		status.BytesDone = h.Bytes
	}
	e.Report(status)
}
