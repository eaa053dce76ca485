package fillplan

import "slices"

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
	holders := p.held.of(i)
	switch {
	case len(holders) == 1 && free(int(holders[0])):
		holder = int(holders[0])
	case len(holders) > 1:
		holder = p.owners.First(it.Key, func(a int) bool { return p.held.on(i, a) && free(a) })
	}
	c := placed{item: i, unit: u, appliance: int32(holder)}
	switch {
	case it.Size > p.budget: // It can only stay where it is.
	case holder < 0 && mayFill:
		c.appliance = int32(p.owners.First(it.Key, free))
		c.fill = true
	case holder >= 0 && p.isNew != nil && !p.isNew[holder] && it.Size <= p.moveBudget:
		// Asking only the appliances with room would hand a new one more than its share.
		owner := p.owners.First(it.Key, func(int) bool { return true })
		if p.isNew[owner] && free(owner) {
			c = placed{item: i, unit: u, appliance: int32(owner), fill: true, move: true}
		}
	}
	if c.appliance < 0 {
		return false
	}
	p.copies = append(p.copies, c)
	p.charge(c, it.Size)
	return true
}

// charge takes a copy's bytes from the room and the budgets. A negative size gives them back.
func (p *placement) charge(c placed, size int64) {
	p.room[c.appliance] -= size
	p.siteRoom -= size
	if c.fill {
		p.budget -= size
	}
	if c.move {
		p.moveBudget -= size
	} else if c.fill && p.held.any(c.item) {
		// The item's value includes the advantage of being held, which this copy does not have.
		p.value -= p.site.FillPrice * float64(size)
	}
}

func (p *placement) undo(to int) {
	for _, c := range p.copies[to:] {
		p.charge(c, -p.items[c.item].Size)
	}
	p.copies = p.copies[:to]
}

// newAppliances marks the appliances that are less than half as full as the site.
// Content stays where it is held, except to give these their share.
func (r *ranking) newAppliances() (marks []bool) {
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
		// The shares used[i]/a.Capacity and siteUsed/siteCapacity are compared without dividing by zero.
		if 2*used[i]*siteCapacity < siteUsed*float64(a.Capacity) {
			if marks == nil {
				marks = make([]bool, len(used))
			}
			marks[i] = true
		}
	}
	return marks
}
