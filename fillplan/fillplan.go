// Package fillplan decides what each appliance of one PoP holds: demand,
// inventory and budgets go in, and a desired state comes out. It does no I/O
// and reads no clock, and the same input always gives the same plan.
//
// Items are ranked by score, the bytes that they are expected to serve per
// byte stored, and placed in that order wherever they still fit.
//
// Take a 10 GB site that holds film A, and has three candidates:
//
//	A  6 GB, score 2.0, held
//	B  6 GB, score 2.1
//	C  4 GB, score 1.5
//
// B is a little better than A, but swapping them would fetch 6 GB to serve 0.6 GB
// more. So a held item ranks as if its score were higher by [Site.FillPrice]. With a
// price of 0.2, A goes first and stays. B no longer fits, and is [NotWorthFill]. The
// pass does not stop there, and C takes the last 4 GB.
//
// Start at [Make]. It groups the items into units (units.go), puts those in order
// (rank.go), and gives each its turn on the appliances (place.go).
package fillplan

// Class puts an item ahead of all those of a lower class, whatever their scores.
type Class uint8

// Preferred items give way silently when there is no room; a Forced item that
// does not fit is an overflow that the caller should report.
const (
	Ranked Class = iota
	Preferred
	Forced
)

// Item is something that an appliance holds whole or not at all.
type Item struct {
	Key    uint64  // stable from night to night; chooses the appliance
	Size   int64   // bytes
	Demand float64 // bytes that it is expected to serve on the planned day

	// Later is the Demand expected on a coming release day, which has Nights
	// more nights before it after this one. Both are 0 without such a day.
	Later  float64
	Nights uint8

	// Neighbours in the list with the same Group are played together: none of
	// them is placed unless all the Essential ones are.
	Group     int32
	Essential bool
	Class     Class
}

// Appliance is a server that may be given content.
type Appliance struct {
	ID       string
	Capacity int64
}

// Copy is an item on an appliance, each given by its index.
type Copy struct{ Item, Appliance int }

// Site is a PoP as it stands before the night.
type Site struct {
	Capacity   int64 // of the whole site, besides each appliance's own; every copy counts
	FillBudget int64 // bytes that the night can carry; 0 is no limit
	Appliances []Appliance
	Held       []Copy

	// Replicas is the number of copies of every placed item, as far as there
	// are appliances for them; 0 means 1. The hottest items get more.
	Replicas int

	// FillPrice is by how much a new item's score must beat that of an item
	// already held. An item's advantage never exceeds twice its own score, so that
	// what nobody watches always gives way.
	FillPrice float64
}

// Verdict says what became of an item.
type Verdict uint8

// The verdicts up to PlacedEarly mean that the item is in the plan.
const (
	Placed       Verdict = iota
	PlacedEarly          // for a release that its own night could not carry
	BelowCutOff          // better items fill the site
	NotWorthFill         // beats an item that is held, but by less than FillPrice
	NoRoom               // good enough, but larger than the room that was left
	NoBudget             // the night cannot carry it
	NoDemand
)

// In reports whether the item is in the plan.
func (v Verdict) In() bool { return v <= PlacedEarly }

// Fill is an entry of an appliance's list.
type Fill struct {
	Item     int
	Priority float32 // higher goes first; the score, raised for the higher classes
}

// Plan is the desired state of a site.
type Plan struct {
	Lists    [][]Fill  // for each appliance, all that it should hold, in fill order
	Verdicts []Verdict // for each item
	Scores   []float32 // for each item; those that stand or fall together share one

	// CutOff is the score that a new item had to beat; 0 if there was room for all.
	CutOff      float64
	StoredBytes int64
	FillBytes   int64 // the part of StoredBytes that is not held yet
}

// Make plans one site for one night.
func Make(items []Item, site Site) *Plan {
	r := rank(items, site)
	defer r.release()
	best := place(r, nil)
	// Taking items in order is optimal except for the room that is left over. That
	// matters only where items are large, and two other orders are then tried. The item
	// that just missed may be worth more than those before it, and what is held may
	// pack better than what would replace it.
	const largeItemsPerSite = 100
	hasLargeItems := r.largestUnit > r.capacity/largeItemsPerSite
	if best.siteRoom > 0 && hasLargeItems {
		justMissed := func(u int32) bool { return u == r.firstLeftOut }
		for _, ahead := range []func(int32) bool{justMissed, r.isHeld} {
			other := place(r, ahead)
			if other.value > best.value {
				best = other
			}
		}
	}
	best.addSpareCopies()
	return best.plan()
}
