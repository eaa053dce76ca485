package backtest

import (
	"cmp"
	"maps"
	"slices"

	"cacheadvisor/internal/control/planning"
	"cacheadvisor/internal/shared/cachepolicy"
	"cacheadvisor/internal/shared/catalog"
)

// planAlone is a cache that holds exactly what each night's plan says, from midnight on,
// and keeps no miss. Its hit rate therefore measures the forecast alone.
//
// The row OursAndLRU is a variant, which gives the plan a fixed share of the disk and
// the rest to an LRU.
type planAlone struct {
	*row
	state planning.State
	held  map[int32]holding // by rendition
	reach catalog.Reach
	lru   *lru // nil unless the row is OursAndLRU

	// fillPerSample spreads the night's fills evenly over the fill window.
	fillPerSample float64
}

// holding is what a planAlone has of one rendition.
type holding struct {
	chunks int32
	// unwatched is the bytes that were filled for it. It becomes 0 once somebody watches
	// it.
	unwatched float64
}

func newPlanAlone(r *row) *planAlone {
	c := &planAlone{row: r, state: planning.State{Inventory: map[string][]catalog.RenditionID{}}}
	if r.policy == OursAndLRU {
		c.lru = newLRU(&r.site.numbers, 0)
	}
	return c
}

func (c *planAlone) beginDay(d *siteDay) error {
	plannedBy := c.policy
	scale := c.scale
	if c.lru != nil {
		plannedBy = Ours
		scale *= cmp.Or(c.site.PlanShare, cachepolicy.DefaultPlanShare)
	}
	outlook, err := c.site.outlook(d.night, plannedBy)
	if err != nil {
		return err
	}
	plan := outlook.Plan(c.state, scale)
	c.reach = outlook.Reach()
	filled := c.hold(d, plan)
	if c.lru != nil {
		c.lru.resize(max(c.capacity()-plan.PlannedBytes, 0))
	}
	if d.totals == nil {
		c.indexHeld()
	}
	c.fillPerSample = 0
	if d.fillsScored {
		c.writtenBytes += filled
		c.fillPerSample = filled / float64(max(c.samplesInWindow(d), 1))
	}
	return nil
}

func (c *planAlone) samplesInWindow(d *siteDay) (count int) {
	for _, s := range d.samples {
		if c.site.nightWindow().HasMinute(s.minute) {
			count++
		}
	}
	return count
}

// hold makes the cache hold a plan and nothing else, and returns the bytes fetched for that.
func (c *planAlone) hold(d *siteDay, plan *planning.Plan) (filled float64) {
	filled = float64(plan.FillBytes)
	held := make(map[int32]holding, len(c.held))
	for _, a := range plan.Appliances {
		c.state.Inventory[a.ApplianceID] = a.Renditions
		for _, id := range a.Renditions {
			rendition := c.site.index[id]
			if _, twice := held[rendition]; twice {
				continue
			}
			before := c.held[rendition]
			now := holding{chunks: c.site.layout.chunksInStart(rendition, plan.Starts[id]), unwatched: before.unwatched}
			taken := c.takeFromLRU(rendition, before.chunks, now.chunks)
			filled -= taken
			if before.chunks == 0 && d.fillsScored {
				plannedBytes := cmp.Or(plan.Starts[id], c.site.renditions[rendition].SizeBytes)
				now.unwatched = max(float64(plannedBytes)-taken, 0)
				c.unwatchedBytes += now.unwatched
				c.newRenditions++
			}
			held[rendition] = now
		}
	}
	c.held = held
	c.state.Starts = plan.Starts
	return max(filled, 0)
}

// indexHeld copies c.held into the site's array, which is much quicker to look up for
// each request.
func (c *planAlone) indexHeld() {
	if c.site.heldChunks == nil {
		c.site.heldChunks = make([]int32, len(c.site.renditions))
	}
	clear(c.site.heldChunks)
	for rendition, h := range c.held {
		c.site.heldChunks[rendition] = h.chunks
	}
}

// takeFromLRU removes the chunks from index from up to index to of a rendition from the
// LRU, and returns the bytes of those that it had. They move to the plan's share of the
// disk without being fetched.
func (c *planAlone) takeFromLRU(rendition, from, to int32) (bytes float64) {
	if c.lru == nil {
		return 0
	}
	for index := from; index < to; index++ {
		planned := chunk{rendition: rendition, index: index}
		number, known := c.site.numbers.find(planned)
		if known && c.lru.remove(number) {
			bytes += float64(c.site.layout.size(planned))
		}
	}
	return bytes
}

func (c *planAlone) serve(r *request) outcome {
	switch {
	case r.index < c.site.heldChunks[r.rendition]:
		if r.startsPlay {
			c.markWatched(r.rendition)
		}
		return hit
	case c.lru != nil:
		return c.lru.serve(r)
	default:
		return passedThrough
	}
}

// serveTotals serves a day's demand at once, and returns the bytes that missed.
func (c *planAlone) serveTotals(d *siteDay) (missed float64) {
	for _, load := range d.totals {
		var served float64
		if h, planned := c.held[load.Rendition]; planned {
			heldShare := c.site.layout.chunking[load.Rendition].shareBefore(h.chunks)
			served = load.Bytes * c.reach.ShareServed(heldShare)
			c.markWatched(load.Rendition)
		}
		missed += load.Bytes - served
		if d.scored {
			c.count(served, true, d.openings[load.Rendition])
			c.count(load.Bytes-served, false, d.openings[load.Rendition])
		}
	}
	return missed
}

func (c *planAlone) endSample(d *siteDay, index int) {
	if c.fillPerSample > 0 && c.site.nightWindow().HasMinute(d.samples[index].minute) {
		c.sample.filled = c.fillPerSample
	}
}

// markWatched records that a rendition's fill was of use. Logs seldom name audio and
// playlists, so those of the same episode count as watched too.
func (c *planAlone) markWatched(rendition int32) {
	s := c.site
	episode := s.episodeOf[rendition]
	for r := episode; int(r) < len(s.renditions) && s.episodeOf[r] == episode; r++ {
		if r != rendition && s.renditions[r].Kind == catalog.Video {
			continue
		}
		if h := c.held[r]; h.unwatched > 0 {
			c.unwatchedBytes -= h.unwatched
			c.held[r] = holding{chunks: h.chunks}
		}
	}
}

// titles returns the titles of which anything is held, in order.
func (c *planAlone) titles() (ids []string) {
	for _, r := range slices.Sorted(maps.Keys(c.held)) {
		ids = append(ids, c.site.renditions[r].TitleID)
	}
	return slices.Compact(ids)
}
