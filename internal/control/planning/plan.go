package planning

import (
	"cmp"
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

// appliancePlans takes the lists of the appliances that are not draining.
func (o *Outlook) appliancePlans(lists [][]fillplan.Fill) (plans []AppliancePlan) {
	for _, a := range o.site.appliances {
		ap := AppliancePlan{ApplianceID: a.ID}
		if !a.Draining {
			ap.Renditions = make([]catalog.RenditionID, len(lists[0]))
			ap.Priorities = make([]float32, len(lists[0]))
			for i, f := range lists[0] {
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

// runnersUp is the least number of renditions outside the plan whose forecast
// goes to the appliances. A larger plan takes half as many as it holds.
const runnersUp = 200

// Forecast returns the forecast that goes with the plan to its appliances. It
// covers what is planned and the best of the rest, so that the appliances can tell
// which misses to keep.
func (p *Plan) Forecast() catalog.Forecast {
	f := catalog.Forecast{Reach: p.outlook.Reach()}
	rest := make([]catalog.Expected, 0, len(p.outlook.items))
	for i, item := range p.outlook.items {
		expected := catalog.Expected{
			RenditionID: catalog.RenditionID(item.Key), Plays: float32(item.Demand / float64(max(item.Size, 1))),
		}
		verdict := p.made.Verdicts[i]
		if verdict == fillplan.PlacedEarly {
			expected.Plays = float32(item.Later / float64(max(item.Size, 1)))
		}
		if verdict.In() {
			expected.Planned = true
			expected.Required = item.Class == fillplan.Forced
			f.Renditions = append(f.Renditions, expected)
		} else if expected.Plays > 0 {
			rest = append(rest, expected)
		}
	}
	// What is left out because it is cheaper on demand would have been planned.
	wanted := max(runnersUp, len(f.Renditions)/2) + p.cut.deferred
	f.Renditions = append(f.Renditions, mostPlayed(rest, wanted)...)
	return f
}

// mostPlayed returns the n entries with the most plays, in order. It reuses the list.
func mostPlayed(list []catalog.Expected, n int) []catalog.Expected {
	// Sorting a whole catalogue is slow, so most of it is first ruled out by its
	// leading bits, which are in the same order as the numbers.
	const shift = 20
	var counts [1 << (32 - shift)]int
	for _, e := range list {
		counts[math.Float32bits(e.Plays)>>shift]++
	}
	lowest := uint32(len(counts))
	for found := 0; found < n && lowest > 0; found += counts[lowest] {
		lowest--
	}
	list = slices.DeleteFunc(list, func(e catalog.Expected) bool { return math.Float32bits(e.Plays)>>shift < lowest })
	slices.SortFunc(list, func(a, b catalog.Expected) int {
		if a.Plays != b.Plays {
			return cmp.Compare(b.Plays, a.Plays)
		}
		return cmp.Compare(a.RenditionID, b.RenditionID)
	})
	return list[:min(len(list), n)]
}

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
