package fill

import (
	"cacheadvisor/internal/appliance/store"
	"cacheadvisor/internal/shared/catalog"
	"cacheadvisor/internal/shared/event"
	"cacheadvisor/internal/shared/protocol"
	"cacheadvisor/internal/shared/score"
)

// The causes of a rendition that stays pending until the next plan.
const (
	causeOutranked  = "not worth what it would push off the disk"
	causeEvicted    = "evicted to make room for files that score higher"
	causeNotWarming = "not worth what it would push out of the cache"
)

// shareForecast gives the disk what came with a plan, as it applies to this appliance.
// The caller holds mu.
func (e *Engine) shareForecast(next protocol.Plan, p *plan) {
	forecast := catalog.Forecast{Reach: p.reach}
	siblings := score.Siblings{Moving: next.Keep, HandingOver: next.Handover}
	for _, it := range p.items {
		forecast.Renditions = append(forecast.Renditions, it.expected)
	}
	for _, expected := range next.Forecast.Renditions {
		switch {
		case p.byID[expected.RenditionID] != nil:
		case expected.Planned:
			siblings.Planned = append(siblings.Planned, expected.RenditionID)
		default:
			forecast.Renditions = append(forecast.Renditions, expected)
		}
	}
	e.Disk.SetForecast(forecast, siblings, next.Upstream)
}

// expectedOf returns the forecast for the rendition at a rank of the plan. A rendition with
// no forecast, as in a plan from the first release, gets a tiny one that falls with its
// rank. It then still outranks the content that the plan has dropped.
func expectedOf(w protocol.Wanted, stated catalog.Expected, rank int) catalog.Expected {
	least := 1e-3 / float32(1+rank)
	return catalog.Expected{RenditionID: w.ID, Plays: max(stated.Plays, least), Planned: true, Required: stated.Required || w.Hot}
}

// forgetUnwanted has the holder forget the renditions that have left the plan. This deletes
// nothing that could still earn a hit. A warmed cache keeps the files until it evicts them
// itself. A store keeps its finished files until their space is needed, so it gives up only
// renditions that have none.
func (e *Engine) forgetUnwanted() {
	// A job that is being prepared may be for a plan newer than the one read here.
	e.preparing.Lock()
	defer e.preparing.Unlock()
	for _, h := range e.Holder.Holdings() {
		e.mu.Lock()
		needed := e.plan.byID[h.ID] != nil || e.plan.keep[h.ID] || e.jobs[h.ID] != nil
		e.mu.Unlock()
		if needed || e.evicter != nil && h.Files > 0 {
			continue
		}
		if err := e.Holder.Drop(h.ID); err != nil {
			e.Logger.Warn("cannot give up a rendition that left the plan", "rendition", h.RenditionKey, "error", err)
			continue
		}
		if h.Files > 0 {
			e.mu.Lock()
			e.dropped(h.ID, h.Version, "it has left the plan")
			e.mu.Unlock()
		}
	}
}

// evict deletes planned files that have lost their place on the disk.
func (e *Engine) evict(paths []string) {
	files, err := e.evicter.Evict(paths)
	if err != nil {
		e.Logger.Warn("cannot delete evicted files", "error", err)
	}
	// The earliest evicted file of a rendition tells whether its planned start is still there.
	first := map[catalog.RenditionID]store.Placed{}
	for _, f := range files {
		e.metrics.evictedBytes.Add(float64(f.Size))
		if other, seen := first[f.Rendition.ID]; !seen || f.Offset < other.Offset {
			first[f.Rendition.ID] = f
		}
	}
	e.mu.Lock()
	defer e.mu.Unlock()
	for id, f := range first {
		it := e.plan.item(id)
		held := e.Holder.Holding(id)
		switch {
		case it == nil || it.Version != held.Version:
			e.dropped(id, held.Version, causeEvicted)
		case catalog.InStart(f.Offset, f.Size, it.planned):
			e.dropped(id, held.Version, causeEvicted)
			it.decline(causeEvicted)
		case it.state == event.Completed:
			e.report(it) // Its start is still there, but less of the rest.
		}
	}
}
