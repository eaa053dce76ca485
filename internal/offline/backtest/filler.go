package backtest

import (
	"cmp"
	"slices"
	"time"

	"cacheadvisor/internal/control/planning"
	"cacheadvisor/internal/shared/catalog"
	"cacheadvisor/internal/shared/score"
)

// filler is what the rows Appliance and Warmed share. Like the real program, it works
// through each plan once, inside the fill window and as fast as the pacer allows. It
// fills in rounds, each of which lengthens the most valuable starts a little. The next
// plan is made from what it has completed.
//
// A PoP's appliances are replayed as one disk, since each fetches from its siblings.
type filler struct {
	*row
	model *score.Model
	pacer score.Pacer
	// misses has the bytes that missed in each recent sample. The billed level is
	// estimated from them.
	misses []float64

	// next is the day's plan, from midnight until it reaches the appliance.
	next     *planning.Plan
	upstream catalog.Upstream
	// queue has what is left of the plan. starts has the same entries as package score
	// sees them.
	queue  []plannedFill
	starts []score.Start
	// cursor is the index of the entry that is being filled. At len(queue), a new round is
	// due.
	cursor int
	// completed has the number of chunks of each rendition whose planned start is held.
	completed map[int32]int32
	// owners has the appliance that each completed rendition was planned on.
	owners map[int32]string
}

// plannedFill is the start of a rendition that a plan wants, and how far its fill has
// got.
type plannedFill struct {
	rendition   int32
	start       int64 // the planned bytes
	chunks      int32 // that the start consists of
	done        int32 // chunks that have been dealt with
	finished    bool  // it is complete, or the rest is not worth its room
	required    bool  // it is pinned or forced, so the pacer does not hold it back
	fetched     bool  // at least one chunk has been fetched
	applianceID string
	priority    float32
}

// disk is where a filler's chunks go.
type disk interface {
	// holds reports whether a chunk is there already.
	holds(*request) bool
	// store makes room for a chunk, and reports whether it is worth that room.
	store(*request) bool
}

func newFiller(r *row) filler {
	return filler{row: r, model: score.NewModel(), completed: map[int32]int32{}, owners: map[int32]string{}}
}

// beginDay plans the night from what the filler holds, as 'advisor run' would from its
// reports.
func (f *filler) beginDay(d *siteDay) error {
	outlook, err := f.site.outlook(d.night, Ours)
	if err != nil {
		return err
	}
	const keptSamples = score.UpstreamDays * score.SamplesPerDay
	f.misses = slices.Delete(f.misses, 0, max(len(f.misses)-keptSamples, 0))
	if f.site.pop.Role != catalog.Shield {
		// Appliances report only what viewers ask for, so a shield's traffic is not known.
		f.upstream = score.UpstreamOf(f.misses)
	}
	state := planning.State{
		Inventory: map[string][]catalog.RenditionID{}, Starts: map[catalog.RenditionID]int64{},
		Upstream: f.upstream, Prices: f.site.Prices,
	}
	for rendition, chunks := range f.completed {
		r := &f.site.renditions[rendition]
		chunking := &f.site.layout.chunking[rendition]
		owner := f.owners[rendition]
		state.Inventory[owner] = append(state.Inventory[owner], r.ID)
		if chunks < chunking.count {
			state.Starts[r.ID] = int64(chunking.shareBefore(chunks) * float64(r.SizeBytes))
		}
	}
	if f.site.pop.Role == catalog.Shield {
		state.EdgeFills = f.toFill
		f.toFill = nil
	}
	f.next = outlook.Plan(state, f.scale)
	return nil
}

// receivePlan replaces the queue with the plan in f.next. bytesToFill returns how much
// of a rendition's planned start to fill, or 0 to leave the rendition out.
func (f *filler) receivePlan(forecast catalog.Forecast, bytesToFill func(e catalog.Expected, start, size int64) int64) {
	expected := make(map[catalog.RenditionID]catalog.Expected, len(forecast.Renditions))
	for _, e := range forecast.Renditions {
		expected[e.RenditionID] = e
	}
	f.queue = f.queue[:0]
	for _, a := range f.next.Appliances {
		for i, id := range a.Renditions {
			rendition := f.site.index[id]
			size := f.site.renditions[rendition].SizeBytes
			start, partial := f.next.Starts[id]
			if !partial {
				start = size
			}
			start = bytesToFill(expected[id], start, size)
			if start == 0 {
				continue
			}
			w := plannedFill{
				rendition: rendition, start: start, chunks: f.site.layout.chunksInStart(rendition, start),
				required: expected[id].Required, applianceID: a.ApplianceID, priority: a.Priorities[i],
			}
			w.finished = f.completed[rendition] >= w.chunks
			f.queue = append(f.queue, w)
			if f.shielded && !w.finished {
				f.toFill = append(f.toFill, id)
			}
		}
	}
	if len(f.next.Appliances) > 1 {
		slices.SortStableFunc(f.queue, func(a, b plannedFill) int { return cmp.Compare(b.priority, a.priority) })
	}
	f.starts = f.starts[:0]
	for _, w := range f.queue {
		r := &f.site.renditions[w.rendition]
		f.starts = append(f.starts, score.Start{Item: score.ItemID(r.ID), Size: r.SizeBytes, Planned: w.start})
	}
	f.cursor = len(f.queue)
	f.pacer.SetLevel(f.upstream)
	f.next = nil
}

// observeFleetPlays tells the model what the fleet played in a sample that has just ended.
func (f *filler) observeFleetPlays(s *sample) {
	f.model.Advance(time.Unix(s.start+sampleSeconds, 0))
	if plays := f.site.plays[s.start]; plays != nil {
		f.model.PlayedInFleet(plays)
	}
}

// fillSample makes as many fills as the pacer and the rate limit allow in one sample.
func (f *filler) fillSample(d *siteDay, s *sample, to disk) {
	f.misses = append(f.misses, f.sample.missed)
	if !s.open || len(f.queue) == 0 {
		return
	}
	f.pacer.Missed(f.sample.missed, s.lastSecond())
	for len(f.queue) > 0 {
		if f.cursor == len(f.queue) {
			f.dropFinished()
			roundBytes := f.pacer.RoundBytes() / d.weight
			f.model.NextRound(f.starts, roundBytes, score.Turnover(f.capacity(), f.upstream))
			f.cursor = 0
			continue
		}
		start := &f.starts[f.cursor]
		if start.Target > start.Done {
			reached := f.fillRendition(d, s, &f.queue[f.cursor], start.Target, to)
			if !reached {
				return
			}
		}
		start.Done = start.Target
		f.cursor++
	}
}

func (f *filler) dropFinished() {
	kept := 0
	for i, w := range f.queue {
		if !w.finished {
			f.queue[kept] = w
			f.starts[kept] = f.starts[i]
			kept++
		}
	}
	f.queue = f.queue[:kept]
	f.starts = f.starts[:kept]
}

// fillRendition fills a rendition up to target bytes. It reports false if the rest has to wait for the next sample.
func (f *filler) fillRendition(d *siteDay, s *sample, w *plannedFill, target int64, to disk) bool {
	now := s.lastSecond()
	rateLimit := float64(f.site.pop.FillBytesPerSecond * sampleSeconds)
	end := f.site.layout.chunksInStart(w.rendition, target)
	for ; w.done < end; w.done++ {
		r := f.site.numbers.request(chunk{rendition: w.rendition, index: w.done}, now.Unix())
		if to.holds(&r) {
			continue
		}
		bytes := float64(r.size) * d.weight
		if rateLimit > 0 && f.sample.filled/d.weight >= rateLimit {
			return false
		}
		if !w.required && f.pacer.Wait(bytes, now) > 0 {
			return false
		}
		if !to.store(&r) {
			// Later chunks score lower still, so they are not tried.
			w.finished = true
			return true
		}
		f.pacer.Filled(bytes, now)
		f.fill(d, r)
		if d.fillsScored && !w.fetched {
			f.newRenditions++
		}
		w.fetched = true
	}
	if w.done == w.chunks {
		w.finished = true
		f.completed[w.rendition] = w.chunks
		f.owners[w.rendition] = w.applianceID
	}
	return true
}
