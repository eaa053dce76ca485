package backtest

import (
	"cmp"
	"slices"
	"time"

	"cacheadvisor/internal/control/planning"
	"cacheadvisor/internal/shared/catalog"
	"cacheadvisor/internal/shared/score"
)

// filler is what the rows Appliance and Warmed share. Like the real program, it
// works through each plan once, in order, inside the window and at the pacer's
// pace. The next plan is made from what it has completed.
//
// A PoP's appliances are replayed as one disk, since each fetches from its siblings.
type filler struct {
	*row
	model  *score.Model
	pacer  score.Pacer
	misses []float64 // in each recent sample

	next     *planning.Plan // until it reaches the appliance
	upstream catalog.Upstream
	// queue has what is left of the plan, and starts how far each entry has got.
	queue  []wanted
	starts []score.Start
	cursor int // the entry of the round under way that is being filled
	// completed has the number of chunks of each rendition whose planned start is held.
	completed map[int32]int32
	owners    map[int32]string // the appliance that each of those was planned on
}

// wanted is the start of a rendition, and how far its fill has got.
type wanted struct {
	rendition    int32
	start        int64 // the planned bytes
	chunks, done int32
	settled      bool // it is complete, or not worth its room
	required     bool
	fetched      bool
	applianceID  string
	priority     float32
}

// disk is where a filler's chunks go.
type disk interface {
	// holds reports whether a chunk is there already.
	holds(*request) bool
	// take makes room for a chunk, and reports whether it is worth that room.
	take(*request) bool
}

func newFiller(r *row) filler {
	return filler{row: r, model: score.NewModel(), completed: map[int32]int32{}, owners: map[int32]string{}}
}

func (f *filler) beginDay(d *siteDay) error {
	outlook, err := f.site.outlook(d.eve, Ours)
	if err != nil {
		return err
	}
	f.misses = slices.Delete(f.misses, 0, max(len(f.misses)-score.UpstreamDays*score.SamplesPerDay, 0))
	if f.site.pop.Role != catalog.Shield {
		// Appliances report only what viewers ask for, so a shield's traffic is not known.
		f.upstream = score.UpstreamOf(f.misses)
	}
	state := planning.State{
		Inventory: map[string][]catalog.RenditionID{}, Starts: map[catalog.RenditionID]int64{},
		Upstream: f.upstream, Prices: f.site.Prices,
	}
	for rendition, chunks := range f.completed {
		r, cuts := &f.site.renditions[rendition], &f.site.layout.cuts[rendition]
		state.Inventory[f.owners[rendition]] = append(state.Inventory[f.owners[rendition]], r.ID)
		if chunks < cuts.count {
			state.Starts[r.ID] = int64(float64(cuts.offset(chunks)) / float64(cuts.bytes) * float64(r.SizeBytes))
		}
	}
	if f.site.pop.Role == catalog.Shield {
		state.EdgeFills = f.toFill
		f.toFill = nil
	}
	f.next = outlook.Plan(state, f.scale)
	return nil
}

// receivePlan replaces the queue. bytesOf returns how much of a rendition's planned start to fill.
func (f *filler) receivePlan(forecast catalog.Forecast, bytesOf func(catalog.Expected, int64, int64) int64) {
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
			start = bytesOf(expected[id], start, size)
			if start == 0 {
				continue
			}
			w := wanted{
				rendition: rendition, start: start, chunks: f.site.layout.planned(rendition, start),
				required: expected[id].Required, applianceID: a.ApplianceID, priority: a.Priorities[i],
			}
			w.settled = f.completed[rendition] >= w.chunks
			f.queue = append(f.queue, w)
			if f.shielded && !w.settled {
				f.toFill = append(f.toFill, id)
			}
		}
	}
	if len(f.next.Appliances) > 1 {
		slices.SortStableFunc(f.queue, func(a, b wanted) int { return cmp.Compare(b.priority, a.priority) })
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

// hearFleet tells the model what the fleet played in a sample that has just ended.
func (f *filler) hearFleet(s *sample) {
	f.model.Advance(time.Unix(s.start+sampleSeconds, 0))
	if plays := f.site.plays[s.start]; plays != nil {
		f.model.PlayedInFleet(plays)
	}
}

// fillSample makes the fills that a sample has room for.
func (f *filler) fillSample(d *siteDay, s *sample, to disk) {
	f.misses = append(f.misses, f.sample.missed)
	if !s.open || len(f.queue) == 0 {
		return
	}
	f.pacer.Missed(f.sample.missed, s.lastSecond())
	for len(f.queue) > 0 {
		if f.cursor == len(f.queue) {
			f.dropSettled()
			f.model.NextRound(f.starts, f.pacer.RoundBytes()/d.weight, score.Turnover(f.capacity(), f.upstream))
			f.cursor = 0
			continue
		}
		start := &f.starts[f.cursor]
		if start.Target > start.Done && !f.fillRendition(d, s, &f.queue[f.cursor], start.Target, to) {
			return
		}
		start.Done = start.Target
		f.cursor++
	}
}

func (f *filler) dropSettled() {
	kept := 0
	for i, w := range f.queue {
		if !w.settled {
			f.queue[kept] = w
			f.starts[kept] = f.starts[i]
			kept++
		}
	}
	f.queue = f.queue[:kept]
	f.starts = f.starts[:kept]
}

// fillRendition fills a rendition up to target bytes. It reports false if the rest has to wait for the next sample.
func (f *filler) fillRendition(d *siteDay, s *sample, w *wanted, target int64, to disk) bool {
	now := s.lastSecond()
	rateLimit := float64(f.site.pop.FillBytesPerSecond * sampleSeconds)
	for end := f.site.layout.planned(w.rendition, target); w.done < end; w.done++ {
		r := f.site.numbers.request(chunk{w.rendition, w.done}, now.Unix())
		if to.holds(&r) {
			continue
		}
		bytes := float64(r.size) * d.weight
		if rateLimit > 0 && f.sample.filled/d.weight >= rateLimit || !w.required && f.pacer.Wait(bytes, now) > 0 {
			return false
		}
		if !to.take(&r) {
			w.settled = true // The rest scores lower still.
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
		w.settled = true
		f.completed[w.rendition] = w.chunks
		f.owners[w.rendition] = w.applianceID
	}
	return true
}
