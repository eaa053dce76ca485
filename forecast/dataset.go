package forecast

import (
	"cmp"
	"maps"
	"slices"
	"sync"
)

// dataset is Data indexed for forecasting. A place is a PoP, a region or the
// fleet, and they are numbered in that order.
type dataset struct {
	titles  int
	pops    int
	places  []Place
	regions map[string]int // the place of each named region
	fleet   int
	// members has the PoPs of each region in order of name, with those of no region first.
	members [][]int
	// widerPlace is, for each PoP, the place from which it borrows. That is its
	// region, or the fleet if the region adds nothing to the PoP or to the fleet.
	widerPlace []int
	history    []series // for each place

	*attributes
	releases []*release   // by day
	ofTitle  [][]*release // by day

	kinds   []string
	signals map[placeDay][]signal // where each was stated; the fleet's are those for everywhere

	lastWindow *window    // what since returned last
	scratch    *sync.Pool // of *popInputs
}

type placeDay struct {
	place int
	day   int32
}

type signal struct {
	title, kind int32
	value       float32
}

type release struct {
	Release
	index int // in dataset.releases
}

// newDataset indexes everything but the PoPs' days.
func newDataset(data Data) *dataset {
	d := &dataset{titles: len(data.Titles), pops: len(data.PoPs), attributes: newAttributes(data.Titles)}
	d.addPlaces(data.PoPs)
	d.addReleases(data.Releases)
	d.addSignals(data.Signals)
	d.scratch = &sync.Pool{New: func() any { return newPoPInputs(d) }}
	return d
}

func (d *dataset) addPlaces(pops []PoP) {
	members := map[string][]int{}
	for i, p := range pops {
		d.places = append(d.places, Place{PoP: i, Region: p.Region})
		members[p.Region] = append(members[p.Region], i)
	}
	d.regions = map[string]int{}
	for _, name := range slices.Sorted(maps.Keys(members)) {
		d.members = append(d.members, members[name])
		if name != "" {
			d.regions[name] = len(d.places)
			d.places = append(d.places, Place{PoP: -1, Region: name})
		}
	}
	d.fleet = len(d.places)
	d.places = append(d.places, Place{PoP: -1})
	for _, p := range pops {
		size := len(members[p.Region])
		if p.Region == "" || size == 1 || size == len(pops) {
			d.widerPlace = append(d.widerPlace, d.fleet)
		} else {
			d.widerPlace = append(d.widerPlace, d.regions[p.Region])
		}
	}
	d.history = make([]series, len(d.places))
}

func (d *dataset) placeIndex(p Place) (index int, known bool) {
	switch {
	case p.PoP >= 0:
		return p.PoP, p.PoP < d.pops
	case p.Region == "":
		return d.fleet, true
	}
	index, known = d.regions[p.Region]
	return index, known
}

// enclosing returns a PoP and the places that it is part of.
func (d *dataset) enclosing(pop int) []int {
	if region, named := d.regions[d.places[pop].Region]; named {
		return []int{pop, region, d.fleet}
	}
	return []int{pop, d.fleet}
}

// addReleases merges the entries for one title, day and region, such as a season's episodes.
func (d *dataset) addReleases(releases []Release) {
	sorted := slices.SortedFunc(slices.Values(releases), func(a, b Release) int {
		return cmp.Or(cmp.Compare(a.Day, b.Day), cmp.Compare(a.Title, b.Title),
			cmp.Compare(a.Region, b.Region), cmp.Compare(a.ExpectedViews, b.ExpectedViews))
	})
	d.ofTitle = make([][]*release, d.titles)
	var last *release
	for _, r := range sorted {
		if last != nil && last.Day == r.Day && last.Title == r.Title && last.Region == r.Region {
			last.ExpectedViews += r.ExpectedViews
			continue
		}
		last = &release{Release: r, index: len(d.releases)}
		d.releases = append(d.releases, last)
		d.ofTitle[r.Title] = append(d.ofTitle[r.Title], last)
	}
}

func (d *dataset) addSignals(signals []Signal) {
	kinds := map[string]int32{}
	for _, s := range signals {
		kinds[s.Kind] = 0
	}
	d.kinds = slices.Sorted(maps.Keys(kinds))
	for i, name := range d.kinds {
		kinds[name] = int32(i)
	}
	d.signals = map[placeDay][]signal{}
	for _, s := range signals {
		place, known := d.placeIndex(Place{PoP: int(s.PoP), Region: s.Region})
		if known && s.Value > -maxSignal && s.Value < maxSignal {
			at := placeDay{place: place, day: s.Day}
			d.signals[at] = append(d.signals[at], signal{title: s.Title, kind: kinds[s.Kind], value: float32(s.Value)})
		}
	}
	// Sums of floats depend on their order, and the order of the input must not matter.
	for _, list := range d.signals {
		slices.SortFunc(list, func(a, b signal) int {
			return cmp.Or(cmp.Compare(a.title, b.title), cmp.Compare(a.kind, b.kind), cmp.Compare(a.value, b.value))
		})
	}
}

// maxSignal keeps sums of signals finite.
const maxSignal = 1e18

// releasesBetween returns the releases after the day `after`, up to and including `until`.
func (d *dataset) releasesBetween(after, until int32) []*release {
	search := func(day int32) int {
		i, _ := slices.BinarySearchFunc(d.releases, day+1, func(r *release, day int32) int { return cmp.Compare(r.Day, day) })
		return i
	}
	return d.releases[search(after):search(max(after, until))]
}

// releasesAround returns the releases from the day before `day` up to the Horizon after it.
func (d *dataset) releasesAround(day int32) []*release { return d.releasesBetween(day-2, day+Horizon) }

// applies reports whether a release is for a place. Every release is for the fleet.
func (d *dataset) applies(r *release, place int) bool {
	return r.Region == "" || place == d.fleet || r.Region == d.places[place].Region
}

// latestRelease returns a title's last release in a PoP up to and including day, or nil.
func (d *dataset) latestRelease(title int32, pop int, day int32) *release {
	for _, r := range slices.Backward(d.ofTitle[title]) {
		if r.Day <= day && d.applies(r, pop) {
			return r
		}
	}
	return nil
}
