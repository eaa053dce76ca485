package fillplan

import (
	"math"
	"slices"

	"cacheadvisor/internal/shared/rendezvous"
)

const (
	// An item is hot if it alone would be this much of an appliance's fair
	// load, and it gets a copy for each such share.
	hotLoadShare = 0.25
	// The share of the site in which copies of hot items may displace other items.
	hotRoomShare = 0.05
	// Handing content to a new appliance serves no more bytes, so it may take
	// only this much of the night.
	moveBudgetShare = 0.5
)

// placed is a copy in the plan.
type placed struct {
	item, appliance int32
	unit            int32
	fill, move      bool
}

// placement is one pass over a ranking.
type placement struct {
	*ranking
	owners   *rendezvous.Set
	newcomer []bool // for each appliance; nil if none is
	hotLoad  float64

	room                []int64
	siteRoom, budget    int64
	moveBudget, hotRoom int64
	copies              []placed
	verdicts            []Verdict
	value               float64
	wantSpares          []placed // first copies of hot items that are short of copies
}

// place gives each unit its turn. Those for which ahead is true, if it is
// set, go before the other ranked ones.
func place(r *ranking, ahead func(unit int32) bool) *placement {
	p := newPlacement(r)
	for _, u := range r.order {
		if ahead == nil || r.units[u].class > Ranked || ahead(u) {
			p.placeUnit(u)
		}
	}
	for _, u := range r.order {
		if ahead != nil && r.units[u].class == Ranked {
			p.placeUnit(u)
		}
	}
	return p
}

func (r *ranking) isHeld(u int32) bool { return r.held.any(r.members[r.units[u].from]) }

func newPlacement(r *ranking) *placement {
	p := &placement{
		ranking: r, siteRoom: r.capacity, budget: math.MaxInt64,
		hotRoom:  int64(float64(r.capacity) * hotRoomShare),
		verdicts: slices.Repeat([]Verdict{NoDemand}, len(r.items)),
		newcomer: r.newcomers(), hotLoad: r.hotLoad(),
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

// newcomers marks the appliances that are less than half as full as the site.
// Content stays where it is held, except to give these their share.
func (r *ranking) newcomers() (marks []bool) {
	used := make([]float64, len(r.site.Appliances))
	var siteUsed, siteCapacity float64
	for _, c := range r.site.Held {
		used[c.Appliance] += float64(r.items[c.Item].Size)
		siteUsed += float64(r.items[c.Item].Size)
	}
	for _, a := range r.site.Appliances {
		siteCapacity += float64(a.Capacity)
	}
	for i, a := range r.site.Appliances {
		if 2*used[i]*siteCapacity < siteUsed*float64(a.Capacity) {
			if marks == nil {
				marks = make([]bool, len(used))
			}
			marks[i] = true
		}
	}
	return marks
}

// hotLoad is the demand that one copy should carry at most. Among a handful
// of items each is a large share, so it must also stand out from the others.
func (r *ranking) hotLoad() float64 {
	var total, wanted float64
	for i := range r.items {
		if d := r.items[i].Demand; d > 0 {
			total, wanted = total+d, wanted+1
		}
	}
	if total == 0 || len(r.site.Appliances) == 0 {
		return math.Inf(1)
	}
	return max(total*hotLoadShare/float64(len(r.site.Appliances)), 2*total/wanted)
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
		if v := p.essentialsVerdict(members[k]); v.In() {
			p.placeAll(members[k:k+1], u)
		} else if v == NoBudget {
			p.verdicts[members[k]] = v
		} else {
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
		if p.verdicts[i] = Placed; p.early[i] {
			p.verdicts[i] = PlacedEarly
		}
		p.addHotCopies(i, u, before)
	}
	return true
}

// placeItem places an item's replicas. If it fails, the caller undoes those it made.
func (p *placement) placeItem(i, u int32) Verdict {
	first, size := len(p.copies), p.items[i].Size
	if size > p.siteRoom {
		return p.refusal(u)
	}
	// What owes its turn to being held is not worth fetching again elsewhere.
	mayFill := !p.held.any(i) || p.units[u].class > Ranked || p.units[u].score >= p.weakest
	for n := range p.replicas {
		switch {
		case p.addCopy(i, u, first, mayFill):
		case n > 0 && (!mayFill || size > p.budget && !p.copies[first].fill || n >= p.largeEnough(size)):
			return Placed
		case mayFill && size > p.budget && p.units[u].value >= p.cutOff:
			return NoBudget
		default:
			return p.refusal(u)
		}
	}
	return Placed
}

func (p *placement) largeEnough(size int64) (n int) {
	for _, a := range p.site.Appliances {
		if a.Capacity >= size {
			n++
		}
	}
	return n
}

// refusal says why a unit found no room.
func (p *placement) refusal(u int32) Verdict {
	switch un := &p.units[u]; {
	case un.class > Ranked || p.firstLeftOut < 0 || un.value > p.units[p.firstLeftOut].value:
		return NoRoom
	case un.score > p.weakest:
		return NotWorthFill
	default:
		return BelowCutOff
	}
}

// addCopy puts one more copy of an item where it is held or, failing that, on
// its first owner with room. Its copies so far are among p.copies[from:].
func (p *placement) addCopy(i, u int32, from int, mayFill bool) bool {
	it := &p.items[i]
	if it.Size > p.siteRoom {
		return false
	}
	free := func(a int) bool {
		return p.room[a] >= it.Size &&
			!slices.ContainsFunc(p.copies[from:], func(c placed) bool { return c.item == i && int(c.appliance) == a })
	}
	holder := -1
	switch holders := p.held.of(i); {
	case len(holders) == 1 && free(int(holders[0])):
		holder = int(holders[0])
	case len(holders) > 1:
		holder = p.owners.First(it.Key, func(a int) bool { return p.held.on(i, a) && free(a) })
	}
	c := placed{item: i, unit: u, appliance: int32(holder)}
	switch {
	case it.Size > p.budget:
	case holder < 0 && mayFill:
		c.appliance, c.fill = int32(p.owners.First(it.Key, free)), true
	case holder >= 0 && p.newcomer != nil && !p.newcomer[holder] && it.Size <= p.moveBudget:
		// Asking only the appliances with room would hand a newcomer more than its share.
		if owner := p.owners.First(it.Key, func(int) bool { return true }); p.newcomer[owner] && free(owner) {
			c.appliance, c.fill, c.move = int32(owner), true, true
		}
	}
	if c.appliance < 0 {
		return false
	}
	p.copies = append(p.copies, c)
	p.charge(c, it.Size)
	return true
}

func (p *placement) charge(c placed, size int64) {
	p.room[c.appliance] -= size
	p.siteRoom -= size
	if c.fill {
		p.budget -= size
	}
	if c.move {
		p.moveBudget -= size
	} else if c.fill && p.held.any(c.item) {
		p.value -= p.site.FillPrice * float64(size)
	}
}

func (p *placement) undo(to int) {
	for _, c := range p.copies[to:] {
		p.charge(c, -p.items[c.item].Size)
	}
	p.copies = p.copies[:to]
}

// missingCopies is how many more copies an item's load calls for.
func (p *placement) missingCopies(i int32, from int) int {
	if p.items[i].Demand <= p.hotLoad {
		return 0
	}
	n := min(p.replicas+int(p.items[i].Demand/p.hotLoad), len(p.room))
	for _, c := range p.copies[from:] {
		if c.item == i {
			n--
		}
	}
	return n
}

func (p *placement) addHotCopies(i, u int32, from int) {
	for n := p.missingCopies(i, from); n > 0; n-- {
		if p.items[i].Size > p.hotRoom || !p.addCopy(i, u, from, true) {
			p.wantSpares = append(p.wantSpares, placed{item: i, unit: u})
			return
		}
		p.hotRoom -= p.items[i].Size
	}
}

// addSpareCopies spends the room that is left on the hot items' missing copies.
func (p *placement) addSpareCopies() {
	for _, c := range p.wantSpares {
		for range p.missingCopies(c.item, 0) {
			p.addCopy(c.item, c.unit, 0, true)
		}
	}
}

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
	byPriority := descending(len(p.copies), func(c int) (Class, float32) {
		u := &p.units[p.copies[c].unit]
		return u.class, u.score
	})
	for _, k := range byPriority {
		c := p.copies[k]
		u, size := &p.units[c.unit], p.items[c.item].Size
		plan.Lists[c.appliance] = append(plan.Lists[c.appliance], Fill{int(c.item), u.score + 2*top*float32(u.class)})
		if plan.StoredBytes += size; c.fill {
			plan.FillBytes += size
		}
	}
	return plan
}
