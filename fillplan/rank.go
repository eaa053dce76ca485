package fillplan

import (
	"cmp"
	"math"
	"slices"
)

const (
	// What is held counts for at most this many times its score more.
	maxAdvantage = 2
	// A coming release takes room that nothing else wants.
	spareRoomWeight = 1e-6
	// The share of later nights that a release may count on; ordinary fills need the rest.
	releaseNightShare = 0.5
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
	r.members, r.units = r.members[:0], r.units[:0]
	var extras []extra
	for from, to := range groups(r.items) {
		extras = r.addGroup(from, to, extras[:0])
	}
	r.order = descending(len(r.units), func(u int) (Class, float32) { return r.units[u].class, r.units[u].value })
	r.findCutOff()
}

// groups yields the bounds of each run of items with one Group.
func groups(items []Item) func(func(from, to int32) bool) {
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
	join := func(i int32, p, v float64) {
		r.members = append(r.members, i)
		plain, value, bundle.size = plain+p, value+v, bundle.size+r.items[i].Size
		bundle.to, bundle.class = int32(len(r.members)), max(bundle.class, r.items[i].Class)
		bundle.score, bundle.value = perByte(plain, bundle.size), perByte(value, bundle.size)
	}
	for i := from; i < to; i++ {
		it := &r.items[i]
		if p, v := r.worth(i); it.Essential {
			join(i, p, v)
			bundle.essentials++
		} else if p > 0 || it.Class > Ranked {
			extras = append(extras, extra{i, p, v, unit{
				size: it.Size, class: it.Class, score: perByte(p, it.Size), value: perByte(v, it.Size),
			}})
		}
	}
	rest, essential := extras, int32(-1)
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
		e.from, e.to = int32(len(r.members)), int32(len(r.members)+1)
		r.members, r.units = append(r.members, e.item), append(r.units, e.unit)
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
	r.cutOff, r.weakest, r.firstLeftOut = 0, math.MaxFloat32, -1
	var last float32
	for _, i := range r.order {
		u := &r.units[i]
		if u.size > r.capacity || u.to-u.from == 1 && u.size > r.largest {
			continue
		}
		r.largestUnit = max(r.largestUnit, u.size)
		switch {
		case u.size > room && u.class == Ranked:
			r.cutOff, r.firstLeftOut = max(last, u.value), i
			return
		case u.size > room:
		case u.class == Ranked:
			room, last, r.weakest = room-u.size, u.value, min(r.weakest, u.score)
		default:
			room -= u.size
		}
	}
}

// startReleasesEarly ranks by its release day's demand as much of each coming
// release as the nights still to come cannot carry, and what earlier nights
// have brought. It reports whether there is any.
func (r *ranking) startReleasesEarly() (found bool) {
	if r.site.FillBudget <= 0 {
		return false
	}
	var due []int32
	for i := range r.items {
		if it := &r.items[i]; it.Later <= it.Demand || perByte(it.Later, it.Size) <= r.cutOff {
			continue
		}
		if r.held.any(int32(i)) {
			r.early[i], found = true, true
		} else {
			due = append(due, int32(i))
		}
	}
	slices.SortStableFunc(due, func(i, j int32) int {
		a, b := &r.items[i], &r.items[j]
		return cmp.Or(cmp.Compare(a.Nights, b.Nights), cmp.Compare(perByte(b.Later, b.Size), perByte(a.Later, a.Size)))
	})
	var total, tonight int64
	for _, i := range due {
		total = min(total+r.items[i].Size*int64(r.replicas), r.capacity)
		later := float64(r.items[i].Nights) * float64(r.site.FillBudget) * releaseNightShare
		tonight = max(tonight, total-int64(min(later, float64(total))))
	}
	for _, i := range due {
		if tonight <= 0 {
			break
		}
		r.early[i], found = true, true
		tonight -= r.items[i].Size * int64(r.replicas)
	}
	return found
}

// descending returns 0..n-1 by falling class, then falling value, then rising
// index. Values are not negative, so their bits sort as they do; a radix sort
// on them is several times faster than comparing.
func descending(n int, key func(int) (Class, float32)) []int32 {
	const indexBits, digitBits = 31, 11
	keys := make([]uint64, n)
	for i := range keys {
		class, value := key(i)
		keys[i] = ^(uint64(class)<<31|uint64(math.Float32bits(value)&math.MaxInt32))<<indexBits | uint64(i)
	}
	if n < 1<<(digitBits-2) {
		slices.Sort(keys)
	} else {
		spare := make([]uint64, n)
		for shift := indexBits; shift < 64; shift += digitBits {
			var next [1<<digitBits + 1]int32
			for _, k := range keys {
				next[k>>shift&(1<<digitBits-1)+1]++
			}
			for d := 1; d < len(next); d++ {
				next[d] += next[d-1]
			}
			for _, k := range keys {
				d := k >> shift & (1<<digitBits - 1)
				spare[next[d]] = k
				next[d]++
			}
			keys, spare = spare, keys
		}
	}
	order := make([]int32, n)
	for i, k := range keys {
		order[i] = int32(k & (1<<indexBits - 1))
	}
	return order
}

// holders lists the appliances that hold each item.
type holders struct{ start, appliances []int32 }

func newHolders(items int, copies []Copy) holders {
	h := holders{make([]int32, items+2), make([]int32, len(copies))}
	for _, c := range copies {
		h.start[c.Item+2]++
	}
	for i := 2; i < len(h.start); i++ {
		h.start[i] += h.start[i-1]
	}
	for _, c := range copies {
		h.appliances[h.start[c.Item+1]] = int32(c.Appliance)
		h.start[c.Item+1]++
	}
	return h
}

func (h holders) of(item int32) []int32 { return h.appliances[h.start[item]:h.start[item+1]] }
func (h holders) any(item int32) bool   { return h.start[item] < h.start[item+1] }
func (h holders) on(item int32, appliance int) bool {
	return slices.Contains(h.of(item), int32(appliance))
}
