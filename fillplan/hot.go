package fillplan

import "math"

const (
	// An item is hot if it alone would be hotLoadShare of an appliance's fair
	// load. It gets one more copy for each such share.
	hotLoadShare = 0.25
	hotOverMean  = 2
	// hotRoomShare is the share of the site in which those copies may displace other items.
	hotRoomShare = 0.05
)

// hotLoad is the demand that one copy should carry at most. Among a handful of items
// each is a large share, so a hot item must also have hotOverMean times the mean demand.
func (r *ranking) hotLoad() float64 {
	var total, wanted float64
	for i := range r.items {
		if d := r.items[i].Demand; d > 0 {
			total += d
			wanted++
		}
	}
	if total == 0 || len(r.site.Appliances) == 0 {
		return math.Inf(1)
	}
	return max(total*hotLoadShare/float64(len(r.site.Appliances)), hotOverMean*total/wanted)
}

// missingCopies is how many more copies an item's load calls for. Its copies so far are among p.copies[from:].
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

// addHotCopies adds the copies that an item's load calls for. Those that do not fit
// in the hot share of the site wait for addSpareCopies.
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
