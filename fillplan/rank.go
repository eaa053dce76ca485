package fillplan

import (
	"math"
	"slices"
	"sync"
)

const (
	// maxAdvantage bounds what being held adds to an item's score, as a multiple of that score.
	maxAdvantage = 2
	// spareRoomWeight is so small that a coming release takes only room that nothing else wants.
	spareRoomWeight = 1e-6
)

// ranking is the items in the order in which they get their chance.
type ranking struct {
	items    []Item
	site     Site
	held     holders
	capacity int64 // the lesser of the site's and its appliances'
	largest  int64 // of the appliances
	replicas int
	early    []bool // for each item, whether it is ranked by its later demand

	essentialOf []int32 // for each item, an essential of its group; -1 if it has none

	members []int32
	units   []unit
	// smallest has the size of each unit's smallest item. It is kept apart from the
	// units so that it fits in the processor's cache; see needsTurn.
	smallest []int64
	order    []int32 // indices of units, best first
	sorter   sorter

	cutOff       float32 // value of the last unit that fits
	weakest      float32 // lowest score among the units that fit
	firstLeftOut int32   // -1 if all fit
	largestUnit  int64   // up to that one
}

// spareRankings saves allocating and collecting about 70 bytes for each item of each site.
var spareRankings = sync.Pool{New: func() any { return new(ranking) }}

// release lets a later ranking reuse this one's memory.
func (r *ranking) release() {
	r.items = nil
	r.site = Site{}
	spareRankings.Put(r)
}

// resized returns a list of length n, in the given list's memory if that is large enough.
func resized[T any](list []T, n int) []T { return slices.Grow(list[:0], n)[:n] }

func rank(items []Item, site Site) *ranking {
	r, _ := spareRankings.Get().(*ranking)
	*r = ranking{
		items: items, site: site, held: newHolders(len(items), site.Held),
		replicas:    max(1, min(site.Replicas, len(site.Appliances))),
		early:       make([]bool, len(items)),
		members:     slices.Grow(r.members[:0], len(items)),
		essentialOf: resized(r.essentialOf, len(items)),
		units:       slices.Grow(r.units[:0], len(items)),
		smallest:    slices.Grow(r.smallest[:0], len(items)),
		sorter:      r.sorter,
	}
	for _, a := range site.Appliances {
		r.capacity = min(site.Capacity, r.capacity+a.Capacity)
		r.largest = max(r.largest, a.Capacity)
	}
	r.sort()
	if r.startReleasesEarly() {
		r.sort()
	}
	return r
}

// worth returns the bytes that an item counts as serving, without and with
// the advantage of being held.
func (r *ranking) worth(i int32) (plain, withHeld float64) {
	it := &r.items[i]
	plain = max(it.Demand, it.Later*spareRoomWeight)
	if r.early[i] {
		plain = max(it.Demand, it.Later)
	}
	if !r.held.any(i) {
		return plain, plain
	}
	return plain, plain + min(maxAdvantage*plain, r.site.FillPrice*float64(it.Size))
}

// maxScore leaves room for a class to lift a priority without overflow.
const maxScore = math.MaxFloat32 / 16

func perByte(demand float64, size int64) float32 {
	return float32(min(demand/float64(max(size, 1)), maxScore))
}

// sort makes the units, and puts them in order.
func (r *ranking) sort() {
	r.members = r.members[:0]
	r.units = r.units[:0]
	r.smallest = r.smallest[:0]
	var extras []extra
	for from, to := range groups(r.items) {
		extras = r.addGroup(from, to, extras[:0])
	}
	r.order = r.sorter.descending(len(r.units), func(u int) (Class, float32) { return r.units[u].class, r.units[u].value })
	r.findCutOff()
}

// findCutOff fills the site in order, as if it were one disk.
func (r *ranking) findCutOff() {
	room := r.capacity / int64(r.replicas)
	r.cutOff = 0
	r.weakest = math.MaxFloat32
	r.firstLeftOut = -1
	var last float32
	for _, i := range r.order {
		u := &r.units[i]
		neverFits := u.size > r.capacity || u.to-u.from == 1 && u.size > r.largest
		if neverFits {
			continue
		}
		r.largestUnit = max(r.largestUnit, u.size)
		switch {
		case u.size > room && u.class == Ranked:
			r.cutOff = max(last, u.value)
			r.firstLeftOut = i
			return
		case u.size > room: // A forced or preferred unit that overflows sets no cut-off.
		case u.class == Ranked:
			room -= u.size
			last = u.value
			r.weakest = min(r.weakest, u.score)
		default:
			room -= u.size
		}
	}
}
