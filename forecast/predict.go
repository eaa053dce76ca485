package forecast

import (
	"cmp"
	"slices"
)

const noTitle = -1

// predict forecasts a PoP, and gives the drivers of the title `explain` unless that is noTitle.
func (f *Forecast) predict(pop int, explain int32) (demand []Demand, drivers []Driver) {
	in, _ := f.scratch.Get().(*popInputs)
	defer f.scratch.Put(in)
	in.compute(f.dayInputs, pop)
	if f.model == nil {
		demand, drivers = f.classic(in, explain)
	} else {
		demand, drivers = f.learned(in, explain)
	}
	// The releases are taken from the farthest to the nearest, so that a title's nearest one wins.
	var added []Demand
	for _, r := range slices.Backward(f.releasesBetween(f.day-1, f.day+Horizon)) {
		if !f.applies(r, pop) {
			continue
		}
		d := findOrAdd(demand, &added, r.Title)
		if r.Day > f.day {
			d.LaterViews = f.openingViews(in, r)
			d.DaysAhead = int(r.Day - f.day)
			continue
		}
		stated := f.expected[r]
		if stated == nil {
			continue
		}
		// A new episode's views come on top of its show's.
		running := float64(in.own.titles[r.Title].fast) * in.usual
		d.Views = stated[pop] + running
		if r.Title == explain {
			drivers = []Driver{{Name: statedViews, Views: stated[pop]}, {Name: recentViews, Views: running}}
		}
	}
	return mergeByTitle(demand, added), drivers
}

// mergeByTitle adds a few titles to a long list that is in order of title.
func mergeByTitle(sorted, added []Demand) []Demand {
	if len(added) == 0 {
		return sorted
	}
	slices.SortFunc(added, func(a, b Demand) int { return cmp.Compare(a.Title, b.Title) })
	merged := make([]Demand, 0, len(sorted)+len(added))
	for _, d := range added {
		at, _ := findTitle(sorted, d.Title)
		merged = append(merged, sorted[:at]...)
		merged = append(merged, d)
		sorted = sorted[at:]
	}
	return append(merged, sorted...)
}

func findTitle(sorted []Demand, title int32) (index int, found bool) {
	return slices.BinarySearchFunc(sorted, title, func(d Demand, t int32) int { return cmp.Compare(d.Title, t) })
}

// findOrAdd finds a title in sorted or in added, and appends it to added if it is in neither.
func findOrAdd(sorted []Demand, added *[]Demand, title int32) *Demand {
	i, found := findTitle(sorted, title)
	if found {
		return &sorted[i]
	}
	i = slices.IndexFunc(*added, func(d Demand) bool { return d.Title == title })
	if i < 0 {
		i = len(*added)
		*added = append(*added, Demand{Title: title})
	}
	return &(*added)[i]
}

// openingViews is what a release can expect on its first day, without the model.
func (f *Forecast) openingViews(in *popInputs, r *release) float64 {
	if stated := f.expected[r]; stated != nil {
		return stated[in.pop]
	}
	return in.coldViews(r)
}
