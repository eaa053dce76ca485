package fillplan

import (
	"math"
	"slices"

	"cacheadvisor/internal/shared/rendezvous"
)

// moveBudgetShare is how much of the night may go to handing content to a new
// appliance, which serves no more bytes than before.
const moveBudgetShare = 0.5

// placed is a copy in the plan.
type placed struct {
	item, appliance int32
	unit            int32
	fill            bool // it is not held there yet
	move            bool // it is filled only to give a new appliance its share
}

// placement is one pass over a ranking.
type placement struct {
	*ranking
	owners  *rendezvous.Set
	isNew   []bool // for each appliance; nil if none is new
	hotLoad float64

	// What is left, in bytes.
	room                []int64 // for each appliance
	siteRoom, budget    int64
	moveBudget, hotRoom int64

	overBudget bool // some item has been refused for lack of budget
	copies     []placed
	verdicts   []Verdict
	value      float64  // the bytes that the copies will serve, by which passes are compared
	wantSpares []placed // first copies of hot items that are short of copies
}

// place gives each unit its turn. Those for which ahead is true, if it is
// set, go before the other ranked ones.
func place(r *ranking, ahead func(unit int32) bool) *placement {
	p := newPlacement(r)
	for _, u := range r.order {
		if p.needsTurn(u) && (ahead == nil || r.units[u].class > Ranked || ahead(u)) {
			p.placeUnit(u)
		}
	}
	if ahead == nil {
		return p
	}
	for _, u := range r.order {
		if p.needsTurn(u) && r.units[u].class == Ranked {
			p.placeUnit(u)
		}
	}
	return p
}

// needsTurn reports whether a unit's turn could change any verdict. Most of a catalogue
// comes after the site is full. Skipping those units avoids reading their items, which
// in order of rank are scattered all over memory.
func (p *placement) needsTurn(u int32) bool {
	// An item that does not fit still takes the verdict NoBudget from its group's essentials.
	return p.smallest[u] <= p.siteRoom || p.overBudget
}

func (r *ranking) isHeld(u int32) bool { return r.held.any(r.members[r.units[u].from]) }

func newPlacement(r *ranking) *placement {
	p := &placement{
		ranking: r, siteRoom: r.capacity, budget: math.MaxInt64,
		hotRoom:  int64(float64(r.capacity) * hotRoomShare),
		verdicts: r.refuseAll(),
		isNew:    r.newAppliances(), hotLoad: r.hotLoad(),
	}
	if r.site.FillBudget > 0 {
		p.budget = r.site.FillBudget
	}
	p.moveBudget = int64(float64(p.budget) * moveBudgetShare)
	nodes := make([]rendezvous.Node, len(r.site.Appliances))
	for i, a := range r.site.Appliances {
		nodes[i] = rendezvous.Node{ID: a.ID, Weight: float64(a.Capacity)}
		p.room = append(p.room, a.Capacity)
	}
	p.owners = rendezvous.New(nodes)
	return p
}

// refuseAll returns the verdict that each item keeps unless it is placed.
func (r *ranking) refuseAll() []Verdict {
	verdicts := slices.Repeat([]Verdict{NoDemand}, len(r.items))
	for u := range r.units {
		verdict := r.refusal(int32(u))
		for _, i := range r.members[r.units[u].from:r.units[u].to] {
			verdicts[i] = verdict
		}
	}
	return verdicts
}

// placeUnit places a unit's essentials, all or none, and then each of its other items that fits.
func (p *placement) placeUnit(u int32) {
	members := p.members[p.units[u].from:p.units[u].to]
	essentials := int(p.units[u].essentials)
	if essentials > 0 && !p.placeAll(members[:essentials], u) {
		for _, i := range members[essentials:] {
			p.verdicts[i] = p.verdicts[members[0]]
		}
		return
	}
	for k := essentials; k < len(members); k++ {
		v := p.essentialsVerdict(members[k])
		switch {
		case v.In():
			p.placeAll(members[k:k+1], u)
		case v == NoBudget:
			p.verdicts[members[k]] = v
		default:
			p.verdicts[members[k]] = p.refusal(u)
		}
	}
}

// essentialsVerdict returns what became of the essentials of an item's group.
func (p *placement) essentialsVerdict(i int32) Verdict {
	if e := p.essentialOf[i]; e >= 0 {
		return p.verdicts[e]
	}
	return Placed
}

// placeAll places all of the items or none, and reports which.
func (p *placement) placeAll(items []int32, u int32) bool {
	if p.verdicts[items[0]].In() {
		return true
	}
	before := len(p.copies)
	for _, i := range items {
		if v := p.placeItem(i, u); v != Placed {
			p.undo(before)
			for _, j := range items {
				p.verdicts[j] = v
			}
			return false
		}
	}
	for _, i := range items {
		_, value := p.worth(i)
		p.value += value
		p.verdicts[i] = Placed
		if p.early[i] {
			p.verdicts[i] = PlacedEarly
		}
		p.addHotCopies(i, u, before)
	}
	return true
}

// placeItem places an item's replicas. If it fails, the caller undoes those it made.
func (p *placement) placeItem(i, u int32) Verdict {
	first := len(p.copies)
	size := p.items[i].Size
	if size > p.siteRoom {
		return p.refusal(u)
	}
	// An item that ranks this high only because it is held is not worth fetching onto another appliance.
	mayFill := !p.held.any(i) || p.units[u].class > Ranked || p.units[u].score >= p.weakest
	for n := range p.replicas {
		if p.addCopy(i, u, first, mayFill) {
			continue
		}
		// Fewer replicas will do if the rest are not worth a fill, if the night cannot
		// add to a copy that is held, or if no other appliance could ever take one.
		lacksBudget := size > p.budget
		switch {
		case n > 0 && (!mayFill || lacksBudget && !p.copies[first].fill || n >= p.largeEnough(size)):
			return Placed
		case mayFill && lacksBudget && p.units[u].value >= p.cutOff:
			p.overBudget = true
			return NoBudget
		default:
			return p.refusal(u)
		}
	}
	return Placed
}

// largeEnough counts the appliances that could hold an item of the given size.
func (p *placement) largeEnough(size int64) (n int) {
	for _, a := range p.site.Appliances {
		if a.Capacity >= size {
			n++
		}
	}
	return n
}

// refusal says why a unit found no room.
func (r *ranking) refusal(u int32) Verdict {
	refused := &r.units[u]
	switch {
	case refused.class > Ranked || r.firstLeftOut < 0 || refused.value > r.units[r.firstLeftOut].value:
		return NoRoom
	case refused.score > r.weakest:
		return NotWorthFill
	default:
		return BelowCutOff
	}
}

// plan turns the copies into each appliance's list.
func (p *placement) plan() *Plan {
	plan := &Plan{
		Lists: make([][]Fill, len(p.room)), Verdicts: p.verdicts, Scores: make([]float32, len(p.items)),
		CutOff: float64(p.cutOff),
	}
	top := float32(1)
	for _, u := range p.units {
		top = max(top, u.score)
		for _, i := range p.members[u.from:u.to] {
			plan.Scores[i] = u.score
		}
	}
	byPriority := p.sorter.descending(len(p.copies), func(c int) (Class, float32) {
		u := &p.units[p.copies[c].unit]
		return u.class, u.score
	})
	for _, k := range byPriority {
		c := p.copies[k]
		u := &p.units[c.unit]
		size := p.items[c.item].Size
		// Each class lifts its items above every score of the class below.
		priority := u.score + 2*top*float32(u.class)
		plan.Lists[c.appliance] = append(plan.Lists[c.appliance], Fill{Item: int(c.item), Priority: priority})
		plan.StoredBytes += size
		if c.fill {
			plan.FillBytes += size
		}
	}
	return plan
}
