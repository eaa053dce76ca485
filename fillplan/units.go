package fillplan

import (
	"iter"
	"math"
	"slices"
)

// unit is what is placed in one step: a group's essentials with the extras
// that make them worth their room, or one other item.
//
// Take a film whose lowest bitrate is essential but seldom watched, and whose highest
// is popular. Alone, the lowest would rank too low to be placed, and the highest
// could not be played without it. As one unit they share a score, and go in together.
type unit struct {
	from, to   int32 // its items are ranking.members[from:to]
	size       int64
	score      float32
	value      float32 // the score, with the advantage of what is held
	essentials int32   // how many of its first items are essential
	class      Class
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

// extra is an item that is not essential. Its score and value are those of a unit of its own.
type extra struct {
	item         int32
	score, value float32
	class        Class
}

func (e extra) beats(class Class, value float32) bool {
	if e.class != class {
		return e.class > class
	}
	return e.value > value
}

// bestExtra returns the index of the first of the best extras. A group is a ladder
// of a few rungs, so searching it for each one is quicker than sorting it.
func bestExtra(extras []extra) (best int) {
	for i, e := range extras {
		if e.beats(extras[best].class, extras[best].value) {
			best = i
		}
	}
	return best
}

// bundle adds up the items that join a group's essentials.
type bundle struct {
	size, smallest  int64
	plain, withHeld float64 // see ranking.worth
	class           Class
}

func (r *ranking) join(b *bundle, i int32) {
	plain, withHeld := r.worth(i)
	r.members = append(r.members, i)
	b.size += r.items[i].Size
	b.smallest = min(b.smallest, r.items[i].Size)
	b.plain += plain
	b.withHeld += withHeld
	b.class = max(b.class, r.items[i].Class)
}

// addGroup makes the units of the items from `from` up to `to`. It uses extras as
// scratch space, and returns it for the next group.
func (r *ranking) addGroup(from, to int32, extras []extra) []extra {
	first := len(r.members)
	b := bundle{smallest: math.MaxInt64}
	for i := from; i < to; i++ {
		it := &r.items[i]
		if it.Essential {
			r.join(&b, i)
			continue
		}
		plain, withHeld := r.worth(i)
		if plain > 0 || it.Class > Ranked {
			extras = append(extras, extra{item: i, score: perByte(plain, it.Size), value: perByte(withHeld, it.Size), class: it.Class})
		}
	}
	essential := int32(-1)
	if len(r.members) > first {
		essential = r.members[first]
		extras = r.addBundle(&b, first, extras)
	}
	for i := from; i < to; i++ {
		r.essentialOf[i] = essential
	}
	for _, e := range extras {
		size := r.items[e.item].Size
		r.members = append(r.members, e.item)
		u := r.addUnit(len(r.members)-1, size, size)
		u.score = e.score
		u.value = e.value
		u.class = e.class
	}
	return extras
}

// addBundle makes a unit of the essentials, which are the members from `first` on. The
// best extras join them for as long as each raises their value. It returns the other
// extras. Those rank below the bundle, so by their turn the essentials have had theirs.
func (r *ranking) addBundle(b *bundle, first int, extras []extra) []extra {
	essentials := len(r.members) - first
	for len(extras) > 0 {
		best := bestExtra(extras)
		if !extras[best].beats(b.class, perByte(b.withHeld, b.size)) {
			break
		}
		r.join(b, extras[best].item)
		extras = slices.Delete(extras, best, best+1)
	}
	if b.plain > 0 || b.class > Ranked {
		u := r.addUnit(first, b.size, b.smallest)
		u.score = perByte(b.plain, b.size)
		u.value = perByte(b.withHeld, b.size)
		u.essentials = int32(essentials)
		u.class = b.class
	}
	return extras
}

// addUnit adds a unit of the members from `first` on, for the caller to complete.
// Filling it in place is much faster than copying a finished one.
func (r *ranking) addUnit(first int, size, smallest int64) *unit {
	r.smallest = append(r.smallest, smallest)
	r.units = append(r.units, unit{})
	u := &r.units[len(r.units)-1]
	u.from = int32(first)
	u.to = int32(len(r.members))
	u.size = size
	return u
}
