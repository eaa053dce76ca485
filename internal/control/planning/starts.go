package planning

import (
	"math"
	"slices"

	"cacheadvisor/fillplan"
	"cacheadvisor/internal/shared/catalog"
	"cacheadvisor/internal/shared/score"
)

// cut is an outlook's items, each cut down to the start that is worth its room.
//
// Most viewers stop early, so the first tenth of a middling title may serve more
// than the last tenth of a popular one. Every rendition is therefore taken as
// catalog.WatchParts parts with scores of their own. The best parts that fit on
// the disks set a boundary, and each rendition is cut where its parts fall below
// it. The planner then places these starts as it would whole renditions.
type cut struct {
	outlook *Outlook
	items   []fillplan.Item
	// density is each part's traffic as a multiple of the rendition's mean.
	density [catalog.WatchParts]float64
	before  [catalog.WatchParts]float64 // the sum of the densities before each part
	// held has each item's bytes that the PoP holds, and copies how many times.
	held   []int64
	copies []int32
	// fillPrice is fillplan.Site.FillPrice.
	fillPrice float64
	// minScore is what a part that is not held must score for its fill to save money.
	minScore float64
	boundary score.Boundary

	growth   int64 // the bytes by which held starts grow
	deferred int   // items that have earned room, but are cheaper on demand
}

// Reach returns how far the PoP's viewers are expected to get. The simple lists
// that the backtest compares with know nothing of that, and hold whole renditions.
func (o *Outlook) Reach() catalog.Reach {
	if o.given {
		return catalog.ReachOf(catalog.WatchThrough{})
	}
	return catalog.ReachOf(o.WatchThrough(o.site.ID))
}

func (o *Outlook) cutStarts(state State, site fillplan.Site) *cut {
	c := &cut{
		outlook: o, items: o.items, fillPrice: site.FillPrice,
		held: make([]int64, len(o.items)), copies: make([]int32, len(o.items)),
		// This is the inverse of catalog.ChanceOfUse.
		minScore: -math.Log1p(-state.Prices.breakEven(state.Upstream)),
	}
	reach := o.Reach()
	mayCut := !reach.Flat() || c.minScore > 0
	if mayCut || len(state.EdgeFills) > 0 {
		c.items = slices.Clone(o.items) // The outlook may be planned again.
	}
	for _, i := range o.itemsOf(state.EdgeFills) {
		c.items[i].Class = max(c.items[i].Class, fillplan.Preferred)
	}
	for _, held := range site.Held {
		item := &o.items[held.Item]
		c.held[held.Item] = item.Size
		c.copies[held.Item]++
		if start, partial := state.Starts[catalog.RenditionID(item.Key)]; partial {
			c.held[held.Item] = min(start, item.Size)
		}
	}
	mean := reach.Mean()
	for part := range c.density {
		c.density[part] = reach[part] / mean
		if part > 0 {
			c.before[part] = c.before[part-1] + c.density[part-1]
		}
	}
	if !reach.Flat() {
		c.boundary = c.findBoundary(site)
	}
	for i := range c.items {
		if mayCut {
			c.cutItem(i)
		}
		c.growth += c.growthOf(i)
	}
	return c
}

// divisible reports whether the plan may hold less than all of an item.
func (c *cut) divisible(i int) bool {
	return c.items[i].Class != fillplan.Forced && c.outlook.briefs[c.outlook.indices[i]].divisible
}

// score is the requests a day that the average byte of an item expects.
func (c *cut) score(i int) float64 {
	item := &c.outlook.items[i]
	return item.Demand / float64(max(item.Size, 1))
}

// heldParts is how many parts of an item the PoP holds.
func (c *cut) heldParts(i int) int {
	share := float64(c.held[i]) / float64(max(c.outlook.items[i].Size, 1))
	return int(math.Round(share * catalog.WatchParts))
}

// value is a part's score, with the advantage that the planner gives to what is held.
func (c *cut) value(score float64, held bool) float64 {
	if held {
		const maxAdvantage = 2 // times the score; see fillplan.Site.FillPrice
		return score + min(maxAdvantage*score, c.fillPrice)
	}
	return score
}

// findBoundary finds the value of the worst parts that fit on the disks.
func (c *cut) findBoundary(site fillplan.Site) score.Boundary {
	var parts score.Histogram
	replicas := max(min(site.Replicas, len(site.Appliances)), 1)
	room := float64(site.Capacity) / float64(replicas)
	for i := range c.items {
		size := float64(c.items[i].Size)
		mean := c.score(i)
		switch {
		case c.items[i].Class == fillplan.Forced:
			room -= size
		case !c.divisible(i):
			parts.Add(c.value(mean, c.held[i] > 0), size)
		default:
			held := c.heldParts(i)
			for part, density := range c.density {
				parts.Add(c.value(mean*density, part < held), size/catalog.WatchParts)
			}
		}
	}
	return parts.Best(room)
}

// cutItem shortens an item to its parts that fit on the disks and are worth
// filling. It keeps one part at least, so that the planner still ranks the item.
func (c *cut) cutItem(i int) {
	item := &c.items[i]
	score := c.score(i)
	if c.isDeferred(i) {
		item.Demand = 0
		item.Later = 0
		item.Class = fillplan.Ranked
		if score*c.density[0] >= c.boundary.Least {
			c.deferred++
		}
		return
	}
	if !c.divisible(i) {
		return
	}
	if item.Later > item.Demand {
		score = item.Later / float64(item.Size) // A coming release is cut for its opening day.
	}
	held := c.heldParts(i)
	parts := 0
	for ; parts < catalog.WatchParts; parts++ {
		partScore := score * c.density[parts]
		worthFilling := parts < held || partScore >= c.minScore
		if !worthFilling || !c.boundary.Take(c.value(partScore, parts < held), float64(item.Size)/catalog.WatchParts) {
			break
		}
	}
	share := float64(max(parts, 1)) / catalog.WatchParts
	if files := float64(c.outlook.renditions[c.outlook.indices[i]].FileCount); files > 0 {
		share = math.Ceil(share*files) / files // An appliance holds whole files.
	}
	if share < 1 {
		item.Size = int64(share * float64(item.Size))
		served := c.shareServed(share)
		item.Demand *= served
		item.Later *= served
	}
}

// shareServed is the share of a rendition's traffic that falls in the given share of its start.
func (c *cut) shareServed(start float64) float64 {
	whole, fraction := math.Modf(start * catalog.WatchParts)
	return (c.before[int(whole)] + fraction*c.density[int(whole)]) / catalog.WatchParts
}

// isDeferred reports whether an item is left to be fetched at its first request.
func (c *cut) isDeferred(i int) bool {
	item := &c.outlook.items[i]
	if c.minScore == 0 || c.held[i] > 0 || item.Class == fillplan.Forced {
		return false
	}
	best := max(item.Demand, item.Later) / float64(max(item.Size, 1))
	if c.divisible(i) {
		best *= c.density[0]
	}
	return best > 0 && best < c.minScore
}

// growthOf returns the bytes that must be filled to lengthen an item that is held.
func (c *cut) growthOf(i int) int64 {
	if c.copies[i] == 0 {
		return 0
	}
	return max(c.items[i].Size-c.held[i], 0) * int64(c.copies[i])
}

// LeavesOnDemand reports whether the prices make a rendition cheaper to fetch at its first request than to fill.
func (p *Plan) LeavesOnDemand(id catalog.RenditionID) bool {
	i, known := p.outlook.item(id)
	return known && p.cut.isDeferred(i)
}
