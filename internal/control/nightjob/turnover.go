package nightjob

import (
	"context"

	"cacheadvisor/db"
	"cacheadvisor/forecast"
	"cacheadvisor/internal/control/activation"
	"cacheadvisor/internal/control/guard"
	"cacheadvisor/internal/shared/catalog"
)

// turnover measures what a draft takes out of the active plan.
//
// Each byte counts by the chance that it would be used. On long-tail demand, much
// of a disk holds titles that were watched once, and those change places every night
// without any fault in the logs. A rendition whose start becomes shorter is not lost.
//
// It leaves out the losses that the operator has asked for: by a purge, an exclusion,
// new prices, less disk, or the room taken by pins and by the calendar's releases.
func (in *inputs) turnover(ctx context.Context, tx *db.PoPTx, site db.Site, active db.Plan, d draft) (guard.Turnover, error) {
	placements, err := tx.Placements(ctx, active)
	if err != nil {
		return guard.Turnover{}, err
	}
	expected, err := tx.Internal().Forecast(ctx, site.ID, active.NightNumber)
	if err != nil {
		return guard.Turnover{}, err
	}
	before := plannedBytes(activation.Contents{Placements: placements, Renditions: in.Plannable})
	after := plannedBytes(d.Contents)
	overrides := in.overrides(site)

	var total, lost float64
	lostTitles := map[string]bool{}
	for _, e := range expected.Renditions {
		weight := float64(before[e.RenditionID]) * catalog.ChanceOfUse(float64(e.Plays))
		total += weight
		if weight == 0 || after[e.RenditionID] > 0 {
			continue
		}
		title := in.Plannable[e.RenditionID].TitleID
		if overrides[title] != db.Excluded && !d.LeavesOnDemand(e.RenditionID) {
			lost += weight
			lostTitles[title] = true
		}
	}

	// The planner gives up its least likely bytes for these, so taking them at full weight errs on the side of no hold.
	lost -= float64(max(0, active.PlannedBytes-usableBytes(site)))
	released := in.releasedSince(active.Day)
	for id, bytes := range after {
		growth := bytes - before[id]
		if growth <= 0 {
			continue
		}
		title := in.Plannable[id].TitleID
		if released[title] || overrides[title] == db.Pinned {
			lost -= float64(growth)
		}
	}
	return guard.Turnover{DaysApart: int(in.day - active.Day), PlanBytes: int64(total), LostBytes: int64(lost), LostTitles: len(lostTitles)}, nil
}

// releasedSince returns the titles that the calendar brings out from a day up to the forecast's horizon.
func (in *inputs) releasedSince(day catalog.Day) map[string]bool {
	released := map[string]bool{}
	for _, r := range in.Releases {
		if r.Day >= day && r.Day <= in.day+forecast.Horizon {
			released[r.TitleID] = true
		}
	}
	return released
}

// plannedBytes returns the room that each rendition takes in a PoP, counting every copy.
func plannedBytes(c activation.Contents) map[catalog.RenditionID]int64 {
	count := 0
	for _, p := range c.Placements {
		count += len(p.Renditions)
	}
	bytes := make(map[catalog.RenditionID]int64, count)
	for _, p := range c.Placements {
		for i, id := range p.Renditions {
			bytes[id] += c.BytesAt(p, i)
		}
	}
	return bytes
}

func usableBytes(site db.Site) (bytes int64) {
	for _, a := range site.Appliances {
		if !a.Draining {
			bytes += a.CapacityBytes
		}
	}
	return min(bytes, site.CapacityBytes)
}
