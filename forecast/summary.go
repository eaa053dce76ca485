package forecast

import (
	"maps"
	"slices"
)

// Place is a PoP, a region or the fleet.
type Place struct {
	PoP    int    // -1 for all those of Region
	Region string // empty for the fleet
}

// Summary is what every forecast needs to know of a place's day, however long ago
// that day was. The views of each title are needed only for recent days.
type Summary struct {
	Place    Place
	Day      int32
	Total    float32 // views
	Titles   int32   // how many were watched
	Openings []Views // of the titles released there on that day, in order of index
}

// addHistory takes in days whose views all stay in memory.
func (d *dataset) addHistory(pops []PoP) {
	byDay := map[int32][][]Views{}
	for pop := range pops {
		for _, day := range pops[pop].Days {
			if byDay[day.Day] == nil {
				byDay[day.Day] = make([][]Views, len(pops))
			}
			byDay[day.Day][pop] = day.Views
		}
	}
	for _, day := range slices.Sorted(maps.Keys(byDay)) {
		d.summarize(day, func(pop int) []Views { return byDay[day][pop] }, d.addDay)
	}
}

// addDay appends a day to its place's history. views may be nil.
func (d *dataset) addDay(s Summary, views []Views) {
	if place, known := d.placeIndex(s.Place); known {
		d.history[place] = append(d.history[place], knownDay{day: s.Day, total: s.Total, titles: s.Titles, openings: s.Openings, views: views})
		d.lastWindow = nil
	}
}

// summarize adds up one day by region and for the fleet, and reports each place that had views.
func (d *dataset) summarize(day int32, viewsOf func(pop int) []Views, report func(Summary, []Views)) {
	reportPlace := func(place int, views []Views) {
		if s := d.summary(place, day, views); s.Total > 0 {
			report(s, views)
		}
	}
	region := newViewSum(d.titles)
	fleet := newViewSum(d.titles)
	for _, pops := range d.members {
		for _, pop := range pops {
			views := viewsOf(pop)
			reportPlace(pop, views)
			region.add(views)
		}
		views := region.take()
		if place, named := d.regions[d.places[pops[0]].Region]; named {
			reportPlace(place, views)
		}
		fleet.add(views)
	}
	reportPlace(d.fleet, fleet.take())
}

func (d *dataset) summary(place int, day int32, views []Views) Summary {
	var total float64
	for _, v := range views {
		total += float64(v.Views)
	}
	s := Summary{Place: d.places[place], Day: day, Total: float32(total), Titles: int32(len(views))}
	for _, r := range d.releasesBetween(day-1, day) {
		opened := Views{Title: r.Title, Views: viewsIn(views, r.Title)}
		if opened.Views > 0 && d.applies(r, place) {
			s.Openings = append(s.Openings, opened)
		}
	}
	s.Openings = slices.Compact(s.Openings) // a title may be released both everywhere and in the region
	return s
}

// viewSum adds up lists of views by title.
type viewSum struct {
	views []float32
	seen  titleSet
	lists int
	first []Views // the sum of one list is that list, which saves a copy
}

func newViewSum(titles int) *viewSum {
	return &viewSum{views: make([]float32, titles), seen: newTitleSet(titles)}
}

func (s *viewSum) add(list []Views) {
	if len(list) == 0 {
		return
	}
	s.lists++
	if s.lists == 1 {
		s.first = list
	}
	for _, v := range list {
		s.views[v.Title] += v.Views
		s.seen.add(v.Title)
	}
}

// take returns the sum in order of title, and starts a new one.
func (s *viewSum) take() []Views {
	sum := s.first
	if s.lists > 1 {
		sum = make([]Views, 0, s.seen.count())
	}
	for t := range s.seen.all() {
		if s.lists > 1 {
			sum = append(sum, Views{Title: t, Views: s.views[t]})
		}
		s.views[t] = 0
	}
	clear(s.seen)
	s.lists = 0
	s.first = nil
	return sum
}
