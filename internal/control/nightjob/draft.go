package nightjob

import (
	"cmp"
	"context"
	"time"

	"cacheadvisor/db"
	"cacheadvisor/internal/control/activation"
	"cacheadvisor/internal/control/planning"
	"cacheadvisor/internal/shared/catalog"
	"cacheadvisor/internal/shared/score"
	"cacheadvisor/internal/sqlstore"
)

// draft is a plan that has been made and not yet stored.
type draft struct {
	*planning.Plan
	activation.Contents
	outlook sqlstore.Outlook
}

// draft plans a PoP from what its appliances hold now, and from what it has lately missed.
func (in *inputs) draft(ctx context.Context, tx *db.PoPTx, site db.Site, prices planning.Prices) (draft, error) {
	inventory, err := tx.Internal().Inventory(ctx, site.ID, in.Plannable)
	if err != nil {
		return draft{}, err
	}
	state := planning.State{Inventory: inventory.Held, Starts: shortestStarts(inventory), Prices: prices}
	if site.Role == catalog.Shield {
		// Its edges' requests are not in its reports, so its upstream level is not known.
		state.EdgeFills, err = tx.EdgeFills(ctx)
	} else {
		state.Upstream, err = recentUpstream(ctx, tx, site.ID, in.now)
	}
	if err != nil {
		return draft{}, err
	}
	plan, err := in.night.Plan(ctx, tx.Internal(), site.ID, state)
	if err != nil {
		return draft{}, err
	}
	return draft{
		Plan:     plan,
		Contents: activation.Contents{Placements: placementsOf(plan), Inventory: inventory, Renditions: in.Plannable},
		outlook: sqlstore.Outlook{
			Forecast: plan.Forecast(),
			Terms:    sqlstore.Terms{Upstream: state.Upstream, PricePerMbps: prices.PerMbps, PricePerGB: prices.PerGB},
		},
	}, nil
}

// shortestStarts gives each rendition the start that every copy of it has, since
// the planner takes a PoP's copies to be alike.
func shortestStarts(inventory sqlstore.Inventory) map[catalog.RenditionID]int64 {
	shortest := map[catalog.RenditionID]int64{}
	for _, starts := range inventory.Starts {
		for id, bytes := range starts {
			shortest[id] = min(cmp.Or(shortest[id], bytes), bytes)
		}
	}
	return shortest
}

func recentUpstream(ctx context.Context, tx *db.PoPTx, popID string, now time.Time) (catalog.Upstream, error) {
	misses, err := tx.Internal().Misses(ctx, popID, now.Add(-score.UpstreamDays*24*time.Hour), now, score.Sample)
	return score.UpstreamOf(misses), err
}

func placementsOf(plan *planning.Plan) []db.Placement {
	placements := make([]db.Placement, len(plan.Appliances))
	for i, a := range plan.Appliances {
		starts := make([]int64, len(a.Renditions))
		for n, id := range a.Renditions {
			starts[n] = plan.Starts[id]
		}
		placements[i] = db.Placement{ApplianceID: a.ApplianceID, Renditions: a.Renditions, Priorities: a.Priorities, Starts: starts}
	}
	return placements
}
