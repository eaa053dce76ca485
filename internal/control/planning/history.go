package planning

import (
	"cmp"
	"math"
	"math/bits"
	"slices"

	"cacheadvisor/forecast"
	"cacheadvisor/internal/shared/catalog"
)

// row is a row of history in eight bytes. It counts whole plays, so that a
// title's demand does not depend on its size.
type row struct {
	target target
	plays  float32
}

type dayRows struct {
	day          catalog.Day
	rows         []row // nil in a Stored, which reads them when it needs them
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

// at returns a day, which it adds if need be.
func (h *history) at(day catalog.Day) *dayRows {
	if h.last >= len(h.days) || h.days[h.last].day != day {
		var found bool
		h.last, found = h.search(day)
		if !found {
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
	const week = 7
	days := h.recent(from, day, week)
	for _, d := range days {
		bytes += float64(d.bytes) / float64(len(days))
		other += float64(d.other) / float64(len(days))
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
	kbps := int32(min(v.BitrateKbps, math.MaxInt32))
	s := p.scopeOf(v.TitleID, v.EpisodeID)
	p.addRow(p.lastSite.history.at(v.Day), &s, kbps, v.Views, v.Bytes)
}

// addRow adds a row of history to a day.
func (r *resolver) addRow(d *dayRows, s *scope, kbps int32, views, bytes int64) {
	if s.title < 0 {
		d.other += max(bytes, 0)
		return
	}
	t := r.resolveIn(s, kbps)
	plays := r.plays(t, views, bytes)
	d.rows = append(d.rows, row{target: t, plays: float32(plays)})
	d.bytes += int64(plays * r.playBytes[t])
}

// plays converts a row's bytes to whole plays of its target. Without bytes, each view is one.
func (r *resolver) plays(t target, views, bytes int64) float64 {
	if bytes > 0 {
		return float64(bytes) / r.playBytes[t]
	}
	return float64(views)
}

// summable rounds x to a multiple of 2^-20. Sums of such numbers are exact, so
// a plan does not depend on the order in which the rows came.
func summable(x float64) float64 {
	const shift = 1 << 32 // A float64 of this size has 20 bits left for its fraction.
	return float64(float64(x)+shift) - shift
}

// sumByTitle sums rows by title, in order of title.
func (r *resolver) sumByTitle(rows []row) []forecast.Views {
	plays := r.titlePlays
	seen := r.titleSeen // a bit for each title
	for _, row := range rows {
		if t := r.countedTitle[row.target]; t >= 0 {
			plays[t] += summable(float64(row.plays))
			seen[t>>6] |= 1 << (t & 63)
		}
	}
	count := 0
	for _, word := range seen {
		count += bits.OnesCount64(word)
	}
	views := make([]forecast.Views, 0, count)
	for i, word := range seen {
		for ; word != 0; word &= word - 1 {
			t := i<<6 + bits.TrailingZeros64(word)
			views = append(views, forecast.Views{Title: int32(t), Views: float32(plays[t])})
			plays[t] = 0
		}
	}
	clear(seen)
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
		return p.spread(loads, t, p.plays(t, v.Views, v.Bytes))
	}
	return loads
}

// spread appends the loads of a target's plays, which its renditions share equally.
func (r *resolver) spread(loads []Load, t target, plays float64) []Load {
	renditions := []int32{t}
	if m := r.matchOf(t); m != nil {
		renditions = m.renditions
	}
	for _, i := range renditions {
		loads = append(loads, Load{Rendition: i, Bytes: plays * r.playBytes[i] / float64(len(renditions))})
	}
	return loads
}
