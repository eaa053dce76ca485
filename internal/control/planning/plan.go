package planning

import (
	"math"
	"slices"

	"cacheadvisor/fillplan"
	"cacheadvisor/internal/shared/catalog"
)

// What a newcomer must gain on something held, in bytes served a day per byte.
const (
	// A fill must save its own bytes within a week.
	paybackPrice = 1.0 / 7
	// And it must gain a margin: a share of what an average byte of the fleet's
	// disks serves. Being the same for all PoPs, it spends fills where they serve
	// the most. A margin costs hits, so it grows with the forecast's lead over
	// yesterday's list, and never gives that lead away.
	minMargin, maxMargin, marginPerLead = 0.01, 0.04, 0.6
)

// State is how a PoP stands before its night.
type State struct {
	// Inventory has what each appliance holds whole, in the catalogue's present version.
	Inventory map[string][]catalog.RenditionID
	// EdgeFills is, for a shield, what its edges fill tonight. It goes ahead of
	// the rest, so that the origin sends it once.
	EdgeFills []catalog.RenditionID
}

// AppliancePlan is all that an appliance should hold, in the order in which to fill it.
type AppliancePlan struct {
	ApplianceID string
	Renditions  []catalog.RenditionID
	Priorities  []float32 // finite; higher goes first
}

// Plan is the desired state of one PoP. It keeps what it needs to explain itself.
type Plan struct {
	PoPID      string
	Day        catalog.Day
	Policy     Policy
	Appliances []AppliancePlan // by ID; a draining one has nothing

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
	made    *fillplan.Plan
}

// Plan plans the PoP with `scale` times its disks; 1 is as it is.
func (o *Outlook) Plan(state State, scale float64) *Plan {
	items := o.items
	if len(state.EdgeFills) > 0 {
		items = slices.Clone(items)
		for _, id := range state.EdgeFills {
			if i, ok := o.item(id); ok {
				items[i].Class = max(items[i].Class, fillplan.Preferred)
			}
		}
	}
	made := fillplan.Make(items, o.fillSite(state, scale))
	plan := &Plan{
		PoPID: o.site.ID, Day: o.day, Policy: o.options.Policy, outlook: o, made: made,
		PlannedBytes: made.StoredBytes, FillBytes: made.FillBytes, CutOff: made.CutOff,
	}
	lists := made.Lists
	for _, a := range o.site.appliances {
		ap := AppliancePlan{ApplianceID: a.ID}
		if !a.Draining {
			ap.Renditions, ap.Priorities = make([]catalog.RenditionID, len(lists[0])), make([]float32, len(lists[0]))
			for i, f := range lists[0] {
				ap.Renditions[i], ap.Priorities[i] = catalog.RenditionID(items[f.Item].Key), f.Priority
			}
			lists = lists[1:]
		}
		plan.Appliances = append(plan.Appliances, ap)
	}
	for i := range items {
		if it := &items[i]; made.Verdicts[i].In() && it.Demand > 0 {
			plan.ExpectedHitRate += it.Demand / o.demand
		} else if !made.Verdicts[i].In() && it.Class == fillplan.Forced {
			plan.Overflow, plan.OverflowBytes = append(plan.Overflow, catalog.RenditionID(it.Key)), plan.OverflowBytes+it.Size
		}
	}
	plan.ExpectedHitRate = min(plan.ExpectedHitRate, 1)
	return plan
}

func (o *Outlook) fillSite(state State, scale float64) fillplan.Site {
	site := fillplan.Site{
		Capacity:   times(o.site.CapacityBytes, scale),
		FillBudget: times(o.site.FillBytesPerSecond, o.site.FillWindow.Length().Seconds()),
		Replicas:   o.options.Replicas,
	}
	if !o.given {
		margin := min(max(marginPerLead*o.forecast.Lead(), minMargin), maxMargin)
		site.FillPrice = paybackPrice + margin*o.meanScore/scale
	}
	for _, a := range o.site.appliances {
		if a.Draining {
			continue
		}
		for _, id := range state.Inventory[a.ID] {
			if i, ok := o.item(id); ok {
				site.Held = append(site.Held, fillplan.Copy{Item: i, Appliance: len(site.Appliances)})
			}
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
