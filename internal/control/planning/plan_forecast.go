package planning

import (
	"cmp"
	"slices"

	"cacheadvisor/fillplan"
	"cacheadvisor/internal/shared/catalog"
	"cacheadvisor/internal/shared/score"
)

// minRunnersUp is the least number of renditions outside the plan whose forecast
// goes to the appliances. A larger plan takes half as many as it holds.
const minRunnersUp = 200

// Forecast returns the forecast that goes with the plan to its appliances. It
// covers what is planned and the best of the rest, so that the appliances can tell
// which misses to keep.
func (p *Plan) Forecast() catalog.Forecast {
	var planned []catalog.Expected
	var rest score.Histogram
	for i, verdict := range p.made.Verdicts {
		if verdict.In() {
			planned = append(planned, p.expected(i))
		} else {
			rest.Add(float64(p.expected(i).Plays), 1)
		}
	}
	// What is left out because it is cheaper on demand would have been planned.
	wanted := max(minRunnersUp, len(planned)/2) + p.cut.deferred
	floor := float32(rest.Best(float64(wanted)).Least)
	return catalog.Forecast{Reach: p.outlook.Reach(), Renditions: append(planned, p.runnersUp(wanted, floor)...)}
}

func (p *Plan) expected(i int) catalog.Expected {
	item := &p.outlook.items[i]
	verdict := p.made.Verdicts[i]
	demand := item.Demand
	if verdict == fillplan.PlacedEarly {
		demand = item.Later
	}
	return catalog.Expected{
		RenditionID: catalog.RenditionID(item.Key),
		Plays:       float32(demand / float64(max(item.Size, 1))),
		Planned:     verdict.In(),
		Required:    verdict.In() && item.Class == fillplan.Forced,
	}
}

// runnersUp returns, in order, the n renditions outside the plan that expect the most
// plays. Sorting a whole catalogue is slow, so it sorts only those that reach a floor.
func (p *Plan) runnersUp(n int, floor float32) []catalog.Expected {
	var best []catalog.Expected
	for i, verdict := range p.made.Verdicts {
		if e := p.expected(i); e.Plays >= floor && e.Plays > 0 && !verdict.In() {
			best = append(best, e)
		}
	}
	slices.SortFunc(best, func(a, b catalog.Expected) int {
		if a.Plays != b.Plays {
			return cmp.Compare(b.Plays, a.Plays)
		}
		return cmp.Compare(a.RenditionID, b.RenditionID)
	})
	return best[:min(len(best), n)]
}
