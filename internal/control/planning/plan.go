package planning

import (
	"cmp"
	"math"

	"cacheadvisor/fillplan"
	"cacheadvisor/internal/shared/catalog"
)

// These make up fillplan.Site.FillPrice: by how much a new rendition's score must
// exceed that of one that is held, in bytes served a day per byte.
const (
	// A fill must save its own bytes within a week.
	paybackPrice = 1.0 / 7
	// It must also gain a margin, which is a share of what an average byte of the fleet's
	// disks serves. That is the same for all PoPs, so fills go where they serve the most.
	// A margin costs some hits. It is therefore larger only where the model has a lead
	// over repeating the last day, and it uses up only part of that lead.
	minMargin     = 0.01
	maxMargin     = 0.04
	marginPerLead = 0.6
)

// State is how a PoP stands before its night.
type State struct {
	// Inventory has what each appliance holds, in the catalogue's present version.
	Inventory map[string][]catalog.RenditionID
	// Starts has the bytes held of those renditions that are not held whole.
	Starts map[catalog.RenditionID]int64
	// EdgeFills is, for a shield, what its edges fill tonight. It goes ahead of
	// the rest, so that the origin sends it once.
	EdgeFills []catalog.RenditionID
	// Upstream and Prices decide which fills save money.
	Upstream catalog.Upstream
	Prices   Prices
}

// AppliancePlan is all that an appliance should hold, in the order in which to fill it.
type AppliancePlan struct {
	ApplianceID string
	Renditions  []catalog.RenditionID
	Priorities  []float32 // finite; higher goes first
	Sizes       []int64   // of the whole renditions
}

// Plan is the desired state of one PoP. It keeps what it needs to explain itself.
type Plan struct {
	PoPID      string
	Day        catalog.Day
	Policy     Policy
	Appliances []AppliancePlan // by ID; a draining one has nothing
	// Starts has the bytes to hold of those renditions that are not planned whole.
	Starts map[catalog.RenditionID]int64

	PlannedBytes    int64 // every copy counts
	FillBytes       int64 // the part that is not held yet
	ExpectedHitRate float64
	// CutOff is the score that a newcomer had to beat, in expected bytes served
	// per byte stored; 0 if there was room for all.
	CutOff float64

	// Overflow has the forced and pinned renditions that did not fit.
	Overflow      []catalog.RenditionID
	OverflowBytes int64

	outlook *Outlook
	cut     *cut
	made    *fillplan.Plan
}

// Plan plans the PoP with `scale` times its disks; 1 is as it is.
func (o *Outlook) Plan(state State, scale float64) *Plan {
	site := o.fillSite(state, scale)
	cut := o.cutStarts(state, site)
	if site.FillBudget > 0 {
		// The planner counts an item that is held as free, even if its start grows.
		site.FillBudget = max(site.FillBudget-cut.growth, 1)
	}
	made := fillplan.Make(cut.items, site)
	plan := &Plan{
		PoPID: o.site.ID, Day: o.day, Policy: o.options.Policy, outlook: o, cut: cut, made: made,
		PlannedBytes: made.StoredBytes, FillBytes: made.FillBytes, CutOff: made.CutOff,
		Appliances: o.appliancePlans(made.Lists), Starts: map[catalog.RenditionID]int64{},
	}
	for i := range cut.items {
		plan.count(i)
	}
	plan.ExpectedHitRate = min(plan.ExpectedHitRate, 1)
	return plan
}

// Release releases the plan's outlook; see Outlook.Release.
func (p *Plan) Release() { p.outlook.Release() }

// appliancePlans takes the lists of the appliances that are not draining.
func (o *Outlook) appliancePlans(lists [][]fillplan.Fill) (plans []AppliancePlan) {
	for _, a := range o.site.appliances {
		ap := AppliancePlan{ApplianceID: a.ID}
		if !a.Draining {
			ap.Renditions = make([]catalog.RenditionID, len(lists[0]))
			ap.Priorities = make([]float32, len(lists[0]))
			ap.Sizes = make([]int64, len(lists[0]))
			for i, f := range lists[0] {
				ap.Sizes[i] = o.items[f.Item].Size
				ap.Renditions[i] = catalog.RenditionID(o.items[f.Item].Key)
				ap.Priorities[i] = f.Priority
			}
			lists = lists[1:]
		}
		plans = append(plans, ap)
	}
	return plans
}

// count adds an item to the plan's totals.
func (p *Plan) count(i int) {
	item := &p.cut.items[i]
	id := catalog.RenditionID(item.Key)
	if !p.made.Verdicts[i].In() {
		if item.Class == fillplan.Forced {
			p.Overflow = append(p.Overflow, id)
			p.OverflowBytes += item.Size
		}
		return
	}
	if item.Demand > 0 {
		p.ExpectedHitRate += item.Demand / p.outlook.demand
	}
	if item.Size < p.outlook.items[i].Size {
		p.Starts[id] = item.Size
	}
	p.FillBytes += p.cut.growthOf(i)
}

// fillSite describes the PoP to the planner, without its draining appliances.
func (o *Outlook) fillSite(state State, scale float64) fillplan.Site {
	site := fillplan.Site{
		Capacity:   times(o.site.CapacityBytes, scale),
		FillBudget: times(o.site.FillBytesPerSecond, o.site.FillWindow.Length().Seconds()),
		Replicas:   cmp.Or(o.site.Replicas, o.options.Replicas),
	}
	if !o.given {
		margin := min(max(marginPerLead*o.forecast.Lead(), minMargin), maxMargin)
		site.FillPrice = paybackPrice + margin*o.meanScore/scale
	}
	for _, a := range o.site.appliances {
		if a.Draining {
			continue
		}
		for _, i := range o.itemsOf(state.Inventory[a.ID]) {
			site.Held = append(site.Held, fillplan.Copy{Item: int(i), Appliance: len(site.Appliances)})
		}
		site.Appliances = append(site.Appliances, fillplan.Appliance{ID: a.ID, Capacity: times(a.CapacityBytes, scale)})
	}
	return site
}

// times multiplies bytes, and keeps the result small enough to be added to.
func times(bytes int64, factor float64) int64 {
	const most = math.MaxInt64 >> 2
	if factor == 1 {
		return min(bytes, most)
	}
	return int64(min(math.Round(float64(bytes)*factor), most))
}
