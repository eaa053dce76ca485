package fill

import (
	"cmp"
	"slices"
	"time"

	"cacheadvisor/internal/appliance/store"
	"cacheadvisor/internal/shared/catalog"
	"cacheadvisor/internal/shared/event"
	"cacheadvisor/internal/shared/protocol"
	"cacheadvisor/internal/shared/retry"
	"cacheadvisor/internal/shared/score"
)

// plan is a protocol.Plan with how far each rendition has got.
type plan struct {
	revision int64
	items    []*item // hot ones first, then as the advisor ordered them
	byID     map[catalog.RenditionID]*item
	keep     map[catalog.RenditionID]bool
	reach    catalog.Reach
	// handover is set if some content waits for a sibling to take it over.
	handover bool
	// needsCleanup is set while the holder may have renditions that it should forget.
	needsCleanup bool
}

// reconsider gives the renditions that were not worth their room another chance.
func (p *plan) reconsider() {
	if p == nil {
		return
	}
	for _, it := range p.items {
		if it.declined && it.worthFilling {
			it.reopen()
		}
	}
}

// item returns nil for a rendition that is not wanted, also in a nil plan.
func (p *plan) item(id catalog.RenditionID) *item {
	if p == nil {
		return nil
	}
	return p.byID[id]
}

// item is one rendition of the plan.
type item struct {
	protocol.Wanted
	expected catalog.Expected
	// planned is how many bytes should be held, from the start of the rendition.
	planned      int64
	worthFilling bool // false if none of it is worth warming
	progress
}

// progress is how far an item has got. It carries over to the next plan, if that wants the
// same version.
type progress struct {
	state event.FillState
	cause string
	// settled means that there is nothing to fetch: every file is held or purged, or the
	// rendition is declined.
	settled bool
	// declined means that the rendition is not worth its space. It gets another chance with
	// the next plan or window.
	declined        bool
	declineReported bool // the advisor has been told why it is declined
	// The first done bytes are held, and the round under way fills up to target.
	done, target int64
	// needsCheck means that only the rendition's listing can tell whether it is complete. A
	// job checks that even outside the window, without fetching.
	needsCheck bool

	backoff   retry.Backoff
	notBefore time.Time // of the next attempt
}

func (p *progress) setState(state event.FillState, cause string) {
	p.state = state
	p.cause = cause
}

func (p *progress) postpone() { p.notBefore = time.Now().Add(p.backoff.Next()) }

func (p *progress) decline(cause string) {
	p.setState(event.Pending, cause)
	p.settled = true
	p.declined = true
}

// reopen makes the rendition due again, from its first file.
func (p *progress) reopen() {
	p.settled = false
	p.declined = false
	p.done = 0
	p.target = 0
}

// SetPlan replaces the plan. It reports every difference between the advisor's record of
// this appliance and what the appliance holds.
func (e *Engine) SetPlan(next protocol.Plan) {
	e.mu.Lock()
	defer e.mu.Unlock()
	p := e.newPlan(next)
	if e.plan == nil || e.plan.revision != p.revision {
		toFill := slices.DeleteFunc(slices.Clone(p.items), func(it *item) bool { return it.settled })
		e.Logger.Info("working to a new plan",
			"plan", next.PlanNumber, "revision", p.revision, "renditions", len(p.items), "to_fill", len(toFill))
	}
	e.plan = p
	e.shareForecast(next, p)
	e.correctInventory(next)
	e.correctQueue(next)
	e.review()
}

func (e *Engine) newPlan(next protocol.Plan) *plan {
	p := &plan{
		revision: next.Revision, byID: map[catalog.RenditionID]*item{}, keep: setOf(next.Keep),
		reach: next.Forecast.Reach.OrFlat(), handover: len(next.Handover) > 0, needsCleanup: true,
	}
	stated := map[catalog.RenditionID]catalog.Expected{}
	for _, expected := range next.Forecast.Renditions {
		stated[expected.RenditionID] = expected
	}
	warmingThreshold := score.WarmingThreshold(e.state.CapacityBytes, next.Upstream)
	wanted := slices.Concat(next.Wanted, next.More)
	if e.WholeRenditions {
		wanted = wanted[:len(next.Wanted)]
		for i := range wanted {
			wanted[i].StartBytes = 0
		}
	}
	for _, hot := range []bool{true, false} {
		for _, w := range wanted {
			if w.Hot != hot || p.byID[w.ID] != nil {
				continue
			}
			it := &item{Wanted: w, planned: cmp.Or(w.StartBytes, w.SizeBytes), worthFilling: true}
			it.expected = expectedOf(w, stated[w.ID], len(p.items))
			if e.evicter == nil && warmingThreshold > 0 {
				it.planned = min(it.planned, score.WorthWarming(&p.reach, w.SizeBytes, it.expected, warmingThreshold))
				it.worthFilling = it.planned > 0
			}
			it.progress = e.progressOf(it, next)
			p.items = append(p.items, it)
			p.byID[w.ID] = it
		}
	}
	return p
}

func setOf(ids []catalog.RenditionID) map[catalog.RenditionID]bool {
	set := make(map[catalog.RenditionID]bool, len(ids))
	for _, id := range ids {
		set[id] = true
	}
	return set
}

// progressOf returns the progress with which an item starts in a new plan: that of the old
// plan if it still applies, and otherwise what the holder has.
func (e *Engine) progressOf(it *item, next protocol.Plan) progress {
	old := e.plan.item(it.ID)
	sameRevision := old != nil && next.Revision == e.plan.revision
	unchanged := old != nil && old.Version == it.Version && old.planned == it.planned
	if unchanged && (sameRevision || !old.declined) {
		p := old.progress
		if !sameRevision {
			p.backoff = e.Backoff
			p.notBefore = time.Time{}
		}
		return p
	}
	p := progress{state: event.Pending, backoff: e.Backoff}
	h := e.Holder.Holding(it.ID)
	holdsPlannedStart := it.Queued == "" && it.planned < it.SizeBytes && holdsStart(h, next)
	switch {
	case !it.worthFilling:
		p.decline(causeNotWarming)
	case h.Version == it.Version && (h.Whole() || holdsPlannedStart):
		p.state = event.Completed
		p.settled = true
	case it.Queued == event.Failed:
		p.state = event.Failed // until an attempt says otherwise
	default:
		p.needsCheck = e.mayLackOnlyPurged(it.Wanted, h)
	}
	return p
}

// holdsStart reports whether the start that the advisor has on record is still there.
func holdsStart(h store.Holding, next protocol.Plan) bool {
	start, partial := next.InventoryStarts[h.ID]
	return partial && h.Files > 0 && next.Inventory[h.ID] == h.Version && h.Bytes >= start
}

// mayLackOnlyPurged reports whether a partly held rendition might be complete apart from
// its purged files.
func (e *Engine) mayLackOnlyPurged(w protocol.Wanted, h store.Holding) bool {
	return h.Version == w.Version && h.Files > 0 && e.anyPurges
}

// correctInventory reports the renditions that the advisor wrongly believes to be held, or
// not held.
func (e *Engine) correctInventory(next protocol.Plan) {
	for id, version := range next.Inventory {
		h := e.Holder.Holding(id)
		it := e.plan.byID[id]
		held := h.Version == version && (h.Whole() || holdsStart(h, next))
		partlyPurged := it != nil && it.Version == version && (e.inDoubt(it) || it.state == event.Completed)
		if !held && !partlyPurged {
			e.Report(event.RenditionStatus{RenditionID: id, Version: version, State: event.Dropped, Cause: "missing from the appliance"})
		}
	}
	for _, h := range e.Holder.Holdings() {
		if h.Whole() && next.Inventory[h.ID] != h.Version {
			e.Report(completed(h))
		}
	}
}

// inDoubt reports whether it is too early to say how a rendition stands.
func (e *Engine) inDoubt(it *item) bool {
	return it.needsCheck || e.jobs[it.ID] != nil && it.state != event.InProgress
}

func completed(h store.Holding) event.RenditionStatus {
	return event.RenditionStatus{RenditionID: h.ID, Version: h.Version, State: event.Completed, BytesDone: h.Bytes}
}

// correctQueue reports the wanted renditions whose state differs from the advisor's record.
func (e *Engine) correctQueue(next protocol.Plan) {
	for _, it := range e.plan.items {
		believed := it.Queued
		if believed == "" && next.Inventory[it.ID] == it.Version {
			believed = event.Completed
		}
		declineUnreported := it.declined && !it.declineReported
		start, partial := next.InventoryStarts[it.ID]
		resized := partial && it.state == event.Completed && start != e.Holder.Holding(it.ID).Bytes
		if (believed != it.state || declineUnreported || resized) && !e.inDoubt(it) {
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
	it.declineReported = it.declined
	e.Report(status)
}
