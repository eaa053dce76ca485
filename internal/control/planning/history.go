package planning

import (
	"cmp"
	"math/bits"
	"runtime"
	"slices"
	"sync"

	"cacheadvisor/forecast"
	"cacheadvisor/internal/shared/catalog"
)

// row is a row of history in eight bytes. It counts whole plays, so that a
// title's demand does not depend on its size.
type row struct {
	target int32
	plays  float32
}

type dayRows struct {
	day          catalog.Day
	rows         []row
	bytes, other int64 // of the rows, and of what is not in the catalogue
}

// history is one PoP's days, oldest first.
type history struct {
	days []dayRows
	last int // the index last asked for
}

func (h *history) search(day catalog.Day) (int, bool) {
	return slices.BinarySearchFunc(h.days, day, func(d dayRows, day catalog.Day) int { return cmp.Compare(d.day, day) })
}

func (h *history) at(day catalog.Day) *dayRows {
	if h.last >= len(h.days) || h.days[h.last].day != day {
		var found bool
		if h.last, found = h.search(day); !found {
			// Days are much alike, and a slice that grows leaves garbage.
			var size int
			if h.last > 0 {
				size = len(h.days[h.last-1].rows)
			}
			h.days = slices.Insert(h.days, h.last, dayRows{day: day, rows: make([]row, 0, size+size/16)})
		}
	}
	return &h.days[h.last]
}

// recent returns at most the last n days from `from` on and before `day`.
func (h *history) recent(from, day catalog.Day, n int) []dayRows {
	first, _ := h.search(from)
	end, _ := h.search(day)
	return h.days[min(max(first, end-n), end):end]
}

// usualBytes returns the bytes of a mean recent day, in and outside the catalogue.
func (h *history) usualBytes(from, day catalog.Day) (bytes, other float64) {
	days := h.recent(from, day, 7)
	for _, d := range days {
		bytes, other = bytes+float64(d.bytes)/float64(len(days)), other+float64(d.other)/float64(len(days))
	}
	return bytes, other
}

// AddViews adds a row of history. Rows may come in any order, and their
// strings are not kept. Bytes are the demand where they are known. A shield's
// own rows are ignored: they are its edges' misses, which the edges have counted.
func (p *Planner) AddViews(v catalog.DailyViews) {
	if p.lastSite == nil || p.lastSite.ID != v.PoPID {
		p.lastSite = p.sites[v.PoPID]
	}
	if p.lastSite == nil || p.lastSite.index < 0 || v.Views <= 0 && v.Bytes <= 0 {
		return
	}
	d := p.lastSite.history.at(v.Day)
	t, ok := p.resolve(&v.Watched)
	if !ok {
		d.other += max(v.Bytes, 0)
		return
	}
	plays := t.plays(v.Views, v.Bytes)
	d.rows, d.bytes = append(d.rows, row{t.target, float32(plays)}), d.bytes+int64(plays*t.playBytes)
}

func (t knownTarget) plays(views, bytes int64) float64 {
	if bytes > 0 {
		return float64(bytes) / t.playBytes
	}
	return float64(views)
}

// summable rounds x to a multiple of 2^-20. Sums of such numbers are exact, so
// a plan does not depend on the order in which the rows came.
func summable(x float64) float64 {
	const shift = 1 << 32
	return float64(float64(x)+shift) - shift
}

// titleViews sums each edge's days by title.
func (p *Planner) titleViews() []forecast.PoP {
	titleOf := make([]int32, len(p.targets))
	for i, t := range p.targets {
		if titleOf[i] = t.title; t.beside {
			titleOf[i] = -1
		}
	}
	pops, workers := make([]forecast.PoP, len(p.edges)), runtime.GOMAXPROCS(0)
	var wg sync.WaitGroup
	for first := range workers {
		wg.Go(func() {
			sums, seen := make([]float64, len(p.titles)), make([]uint64, len(p.titles)/64+1)
			for i := first; i < len(pops); i += workers {
				pops[i].Region = p.edges[i].Region
				for _, d := range p.edges[i].history.days {
					pops[i].Days = append(pops[i].Days, forecast.Day{Day: int32(d.day), Views: byTitle(d.rows, titleOf, sums, seen)})
				}
			}
		})
	}
	wg.Wait()
	return pops
}

// byTitle sums rows by title, in order. It needs sums and the bits of seen clear, and leaves them so.
func byTitle(rows []row, titleOf []int32, sums []float64, seen []uint64) []forecast.Views {
	for _, r := range rows {
		if t := titleOf[r.target]; t >= 0 {
			sums[t] += summable(float64(r.plays))
			seen[t>>6] |= 1 << (t & 63)
		}
	}
	count := 0
	for _, word := range seen {
		count += bits.OnesCount64(word)
	}
	views := make([]forecast.Views, 0, count)
	for i, word := range seen {
		for seen[i] = 0; word != 0; word &= word - 1 {
			t := i<<6 + bits.TrailingZeros64(word)
			views, sums[t] = append(views, forecast.Views{Title: int32(t), Views: float32(sums[t])}), 0
		}
	}
	return views
}

// Load is bytes asked of a rendition, which is given by its index in Renditions.
type Load struct {
	Rendition int32
	Bytes     float64
}

// Watched returns what a PoP's viewers asked for on a day, and the bytes of
// titles that are not in the catalogue. A rendition may come more than once.
func (p *Planner) Watched(popID string, day catalog.Day) (loads []Load, other int64) {
	if s := p.sites[popID]; s != nil {
		for _, d := range s.history.recent(day, day+1, 1) {
			for _, r := range d.rows {
				loads = p.spread(loads, r.target, float64(r.plays))
			}
			other = d.other
		}
	}
	return loads, other
}

// SumLoads returns the total of each rendition, in order.
func SumLoads(loads []Load) []Load {
	loads = slices.Clone(loads)
	slices.SortFunc(loads, func(a, b Load) int { return cmp.Compare(a.Rendition, b.Rendition) })
	sums := loads[:0]
	for _, load := range loads {
		if last := len(sums) - 1; last >= 0 && sums[last].Rendition == load.Rendition {
			sums[last].Bytes += load.Bytes
		} else {
			sums = append(sums, load)
		}
	}
	return sums
}

// Split appends to loads what some views asked for, which is nothing if their
// title is not in the catalogue. Like AddViews, it is not safe for concurrent use.
func (p *Planner) Split(loads []Load, v catalog.Demand) []Load {
	if t, ok := p.resolve(&v.Watched); ok {
		return p.spread(loads, t.target, t.plays(v.Views, v.Bytes))
	}
	return loads
}

func (l *library) spread(loads []Load, target int32, plays float64) []Load {
	renditions := l.targets[target].renditions
	for _, r := range renditions {
		loads = append(loads, Load{r, plays * float64(max(l.parts[r].size, 1)) / float64(len(renditions))})
	}
	return loads
}
