package fillplan

import (
	"iter"
	"math"
	"slices"
)

const (
	// maxAdvantage bounds what being held adds to an item's score, as a multiple of that score.
	maxAdvantage = 2
	// spareRoomWeight is so small that a coming release takes only room that nothing else wants.
	spareRoomWeight = 1e-6
)

// unit is what is placed in one step: a group's essentials with the extras
// that make them worth their room, or one other item.
type unit struct {
	from, to int32 // its items are ranking.members[from:to]
	size     int64
	score    float32
	value    float32 // the score, with the advantage of what is held
	// essentials is how many of its first items are essential. Most units are refused,
	// and knowing this spares them a look at their items, which would miss the cache.
	essentials int32
	class      Class
}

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
	order   []int32 // indices of units, best first

	cutOff       float32 // value of the last unit that fits
	weakest      float32 // lowest score among the units that fit
	firstLeftOut int32   // -1 if all fit
	largestUnit  int64   // up to that one
}

func rank(items []Item, site Site) *ranking {
	r := &ranking{
		items: items, site: site, held: newHolders(len(items), site.Held),
		replicas:    max(1, min(site.Replicas, len(site.Appliances))),
		early:       make([]bool, len(items)),
		members:     make([]int32, 0, len(items)),
		essentialOf: make([]int32, len(items)),
		units:       make([]unit, 0, len(items)),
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

func perByte(demand float64, size int64) float32 {
	return float32(min(demand/float64(max(size, 1)), math.MaxFloat32/16))
}

func (r *ranking) sort() {
	r.members = r.members[:0]
	r.units = r.units[:0]
	var extras []extra
	for from, to := range groups(r.items) {
		extras = r.addGroup(from, to, extras[:0])
	}
	r.order = descending(len(r.units), func(u int) (Class, float32) { return r.units[u].class, r.units[u].value })
	r.findCutOff()
}

// groups yields the bounds of each run of items with one Group.
func groups(items []Item) iter.Seq2[int32, int32] {
	return func(yield func(from, to int32) bool) {
		for from, to := 0, 0; from < len(items); from = to {
			for to < len(items) && items[to].Group == items[from].Group {
				to++
			}
			if !yield(int32(from), int32(to)) {
				return
			}
		}
	}
}

// extra is an item that is not essential, as a unit of its own.
type extra struct {
	item         int32
	plain, value float64
	unit
}

// addGroup joins a group's best extras to its essentials for as long as each
// raises their score. The other extras then rank below that bundle, so by
// their turn the essentials have had theirs.
func (r *ranking) addGroup(from, to int32, extras []extra) []extra {
	bundle := unit{from: int32(len(r.members))}
	var plain, value float64
	join := func(i int32, itemPlain, itemValue float64) {
		r.members = append(r.members, i)
		plain += itemPlain
		value += itemValue
		bundle.size += r.items[i].Size
		bundle.to = int32(len(r.members))
		bundle.class = max(bundle.class, r.items[i].Class)
		bundle.score = perByte(plain, bundle.size)
		bundle.value = perByte(value, bundle.size)
	}
	for i := from; i < to; i++ {
		it := &r.items[i]
		itemPlain, itemValue := r.worth(i)
		if it.Essential {
			join(i, itemPlain, itemValue)
			bundle.essentials++
		} else if itemPlain > 0 || it.Class > Ranked {
			alone := unit{size: it.Size, class: it.Class, score: perByte(itemPlain, it.Size), value: perByte(itemValue, it.Size)}
			extras = append(extras, extra{item: i, plain: itemPlain, value: itemValue, unit: alone})
		}
	}
	rest := extras
	essential := int32(-1)
	if bundle.to > bundle.from {
		essential = r.members[bundle.from]
		for best := bestExtra(rest); best >= 0 && rest[best].beats(&bundle); best = bestExtra(rest) {
			join(rest[best].item, rest[best].plain, rest[best].value)
			rest = slices.Delete(rest, best, best+1)
		}
		if plain > 0 || bundle.class > Ranked {
			r.units = append(r.units, bundle)
		}
	}
	for i := from; i < to; i++ {
		r.essentialOf[i] = essential
	}
	for _, e := range rest {
		e.from = int32(len(r.members))
		e.to = int32(len(r.members) + 1)
		r.members = append(r.members, e.item)
		r.units = append(r.units, e.unit)
	}
	return extras
}

// bestExtra returns the index of the first of the best extras, or -1. A group is a
// ladder of a few rungs, so searching it for each one is quicker than sorting it.
func bestExtra(extras []extra) int {
	best := -1
	for i := range extras {
		if best < 0 || extras[i].beats(&extras[best].unit) {
			best = i
		}
	}
	return best
}

func (u *unit) beats(other *unit) bool {
	if u.class != other.class {
		return u.class > other.class
	}
	return u.value > other.value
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
