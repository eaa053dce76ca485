package forecast

import (
	"cmp"
	"iter"
	"maps"
	"math/bits"
	"slices"
	"sync"
)

// world is Data indexed for forecasting. Its places are the PoPs, then the
// regions, then the fleet.
type world struct {
	titles       int
	pops         int
	places       []series
	statedRegion []int // for each PoP, its region's place
	regionOf     []int // the same, but the fleet's where the region adds nothing to the PoP or the fleet
	fleet        int

	values   [][]int32 // for each title, its attribute values that another title shares
	columnOf []int     // for each value
	columns  int

	releases []*release   // by day
	ofTitle  [][]*release // by day

	kinds   []string
	signals map[placeDay][]signal // where each was stated; the fleet's are those for everywhere

	scratch sync.Pool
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
	index int // in world.releases
}

func newWorld(data Data) *world {
	w := &world{titles: len(data.Titles), pops: len(data.PoPs)}
	regions := w.addPlaces(data.PoPs)
	w.addAttributes(data.Titles)
	w.addReleases(data.Releases)
	w.addSignals(data.Signals, regions)
	w.scratch.New = func() any { return newScene(w) }
	return w
}

// addPlaces returns the place of each region.
func (w *world) addPlaces(pops []PoP) map[string]int {
	members := map[string][]int{}
	for i, p := range pops {
		w.places = append(w.places, newSeries(p.Region, p.Days))
		members[p.Region] = append(members[p.Region], i)
	}
	regions := map[string]int{}
	var parts []int
	for _, name := range slices.Sorted(maps.Keys(members)) {
		regions[name] = len(w.places)
		parts = append(parts, len(w.places))
		w.places = append(w.places, w.sum(name, members[name]))
	}
	w.fleet = len(w.places)
	w.places = append(w.places, w.sum("", parts))
	for _, p := range pops {
		place := regions[p.Region]
		w.statedRegion = append(w.statedRegion, place)
		if n := len(members[p.Region]); p.Region == "" || n == 1 || n == len(pops) {
			place = w.fleet
		}
		w.regionOf = append(w.regionOf, place)
	}
	return regions
}

// sum adds up places day by day.
func (w *world) sum(region string, places []int) series {
	if len(places) == 1 {
		return series{region, w.places[places[0]].days}
	}
	parts := map[int32][][]Views{}
	for _, p := range places {
		for _, d := range w.places[p].days {
			parts[d.day] = append(parts[d.day], d.views)
		}
	}
	var days []Day
	total, seen := make([]float32, w.titles), newTitleSet(w.titles)
	for _, day := range slices.Sorted(maps.Keys(parts)) {
		for _, part := range parts[day] {
			for _, v := range part {
				total[v.Title] += v.Views
				seen.add(v.Title)
			}
		}
		d := Day{Day: day}
		for t := range seen.all() {
			d.Views, total[t] = append(d.Views, Views{t, total[t]}), 0
		}
		clear(seen)
		days = append(days, d)
	}
	return newSeries(region, days)
}

func (w *world) addAttributes(titles []Title) {
	type value struct{ column, text string }
	holders := map[value][]int{}
	for i, t := range titles {
		for column, texts := range t.Attributes {
			for _, text := range texts {
				if v := (value{column, text}); text != "" && !slices.Contains(lastOf(holders[v]), i) {
					holders[v] = append(holders[v], i)
				}
			}
		}
	}
	maps.DeleteFunc(holders, func(_ value, h []int) bool { return len(h) < 2 })
	w.values = make([][]int32, len(titles))
	sorted := slices.SortedFunc(maps.Keys(holders), func(a, b value) int {
		return cmp.Or(cmp.Compare(a.column, b.column), cmp.Compare(a.text, b.text))
	})
	for id, v := range sorted {
		if id == 0 || v.column != sorted[id-1].column {
			w.columns++
		}
		w.columnOf = append(w.columnOf, w.columns-1)
		for _, t := range holders[v] {
			w.values[t] = append(w.values[t], int32(id))
		}
	}
}

// lastOf returns a list's last element, if it has one, as a list.
func lastOf[T any](list []T) []T { return list[max(len(list)-1, 0):] }

// addReleases merges the entries for one title, day and region, such as a season's episodes.
func (w *world) addReleases(releases []Release) {
	sorted := slices.SortedFunc(slices.Values(releases), func(a, b Release) int {
		return cmp.Or(cmp.Compare(a.Day, b.Day), cmp.Compare(a.Title, b.Title),
			cmp.Compare(a.Region, b.Region), cmp.Compare(a.ExpectedViews, b.ExpectedViews))
	})
	w.ofTitle = make([][]*release, w.titles)
	var last *release
	for _, r := range sorted {
		if last != nil && last.Day == r.Day && last.Title == r.Title && last.Region == r.Region {
			last.ExpectedViews += r.ExpectedViews
			continue
		}
		last = &release{r, len(w.releases)}
		w.releases, w.ofTitle[r.Title] = append(w.releases, last), append(w.ofTitle[r.Title], last)
	}
}

func (w *world) addSignals(signals []Signal, regions map[string]int) {
	kinds := map[string]int32{}
	for _, s := range signals {
		kinds[s.Kind] = 0
	}
	w.kinds = slices.Sorted(maps.Keys(kinds))
	for i, name := range w.kinds {
		kinds[name] = int32(i)
	}
	w.signals = map[placeDay][]signal{}
	for _, s := range signals {
		place, known := int(s.PoP), true
		if s.PoP < 0 && s.Region == "" {
			place = w.fleet
		} else if s.PoP < 0 {
			place, known = regions[s.Region]
		}
		if at := (placeDay{place, s.Day}); known && s.Value > -maxSignal && s.Value < maxSignal {
			w.signals[at] = append(w.signals[at], signal{s.Title, kinds[s.Kind], float32(s.Value)})
		}
	}
	// Sums of floats depend on their order, and the order of the input must not matter.
	for _, list := range w.signals {
		slices.SortFunc(list, func(a, b signal) int {
			return cmp.Or(cmp.Compare(a.title, b.title), cmp.Compare(a.kind, b.kind), cmp.Compare(a.value, b.value))
		})
	}
}

// maxSignal keeps sums of signals finite.
const maxSignal = 1e18

// releasesBetween returns the releases after the day `after`, up to and including `until`.
func (w *world) releasesBetween(after, until int32) []*release {
	search := func(day int32) int {
		i, _ := slices.BinarySearchFunc(w.releases, day+1, func(r *release, d int32) int { return cmp.Compare(r.Day, d) })
		return i
	}
	return w.releases[search(after):search(max(after, until))]
}

// applies reports whether a release is for a place. Every release is for the fleet.
func (w *world) applies(r *release, place int) bool {
	return r.Region == "" || place == w.fleet || r.Region == w.places[place].region
}

// latestRelease returns a title's last release in a PoP up to and including day, or nil.
func (w *world) latestRelease(title int32, pop int, day int32) *release {
	for _, r := range slices.Backward(w.ofTitle[title]) {
		if r.Day <= day && w.applies(r, pop) {
			return r
		}
	}
	return nil
}

// titleSet is a bit for each title.
type titleSet []uint64

func newTitleSet(titles int) titleSet { return make(titleSet, (titles+63)/64) }

func (s titleSet) add(title int32) { s[title>>6] |= 1 << (title & 63) }

func (s titleSet) addAll(other titleSet) {
	for i, word := range other {
		s[i] |= word
	}
}

// all yields the titles in order.
func (s titleSet) all() iter.Seq[int32] {
	return func(yield func(int32) bool) {
		for i, word := range s {
			for ; word != 0; word &= word - 1 {
				if !yield(int32(i<<6 + bits.TrailingZeros64(word))) {
					return
				}
			}
		}
	}
}
