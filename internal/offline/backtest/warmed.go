package backtest

import (
	"maps"
	"slices"

	"cacheadvisor/internal/shared/catalog"
	"cacheadvisor/internal/shared/score"
)

// warmed replays 'filler warm' with its defaults, beside an LRU cache whose log it
// follows.
type warmed struct {
	filler
	lru *lru
}

func newWarmed(r *row) *warmed {
	return &warmed{filler: newFiller(r), lru: newLRU(&r.site.numbers, r.capacity())}
}

func (w *warmed) serve(r *request) outcome { return w.lru.serve(r) }

func (w *warmed) endSample(d *siteDay, index int) {
	s := &d.samples[index]
	w.observeFleetPlays(s)
	if index == d.planAt {
		forecast := w.next.Forecast()
		threshold := score.WarmingThreshold(w.capacity(), w.upstream)
		w.receivePlan(forecast, func(e catalog.Expected, start, size int64) int64 {
			return min(start, score.WorthWarming(&forecast.Reach, size, e, threshold))
		})
		w.model.SetForecast(forecast, score.Siblings{})
		w.forgetUnwanted()
	}
	w.fillSample(d, s, w)
	if s.minute == score.CheckMinute {
		w.checkWarmedChunks()
	}
}

// forgetUnwanted stops checking the chunks that the new plan does not want. They stay in
// the cache until it evicts them.
func (w *warmed) forgetUnwanted() {
	before := w.completed
	w.completed = make(map[int32]int32, len(before))
	for _, next := range w.queue {
		if chunks, held := before[next.rendition]; held {
			w.completed[next.rendition] = min(chunks, next.chunks)
		}
	}
}

// checkWarmedChunks is the daily check that the cache still has each warmed chunk.
// Asking for a chunk also makes it the most recently used. A rendition that has lost any
// chunk is warmed again by the next plan.
func (w *warmed) checkWarmedChunks() {
	for _, rendition := range slices.Sorted(maps.Keys(w.completed)) {
		for index := range w.completed[rendition] {
			r := w.site.numbers.request(chunk{rendition: rendition, index: index}, 0)
			if !w.holds(&r) {
				delete(w.completed, rendition)
			}
		}
	}
}

// holds counts as a use of the chunk, as a request to a real cache would.
func (w *warmed) holds(r *request) bool { return w.lru.has(r.number) && w.serve(r) == hit }

func (w *warmed) store(r *request) bool { return w.serve(r) == kept }
