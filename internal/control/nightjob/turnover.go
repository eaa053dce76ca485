package nightjob

import (
	"cmp"
	"context"

	"cacheadvisor/db"
	"cacheadvisor/forecast"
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
	rooms := compareRoom(placements, d)
	overrides := in.overrides(site)

	var total, lost float64
	lostTitles := map[string]bool{}
	for _, e := range expected.Renditions {
		room := rooms[e.RenditionID]
		weight := float64(room.before) * catalog.ChanceOfUse(float64(e.Plays))
		total += weight
		if weight == 0 || room.after > 0 {
			continue
		}
		title := in.Plannable[e.RenditionID].TitleID
		if overrides[title] != db.Excluded && !d.LeavesOnDemand(e.RenditionID) {
			lost += weight
			lostTitles[title] = true
		}
	}

	// Less disk, pins and releases push out the bytes that are least likely to be used. They
	// are subtracted at full weight, which makes a hold less likely than an exact figure would.
	lost -= float64(max(0, active.PlannedBytes-usableBytes(site)))
	released := in.releasedSince(active.Day)
	for id, room := range rooms {
		growth := room.after - room.before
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

// room is the bytes that two plans give to a rendition, counting every copy.
type room struct {
	before, after int64
	size          int64 // of the whole rendition
}

// compareRoom returns the room of each rendition that is in an earlier plan or in a draft.
func compareRoom(earlier []db.Placement, d draft) map[catalog.RenditionID]room {
	count := 0
	for _, a := range d.Appliances {
		count += len(a.Renditions)
	}
	rooms := make(map[catalog.RenditionID]room, count)
	for n, a := range d.Appliances {
		for i, id := range a.Renditions {
			r := rooms[id]
			r.size = a.Sizes[i]
			r.after += cmp.Or(d.Placements[n].Start(i), r.size)
			rooms[id] = r
		}
	}
	for _, p := range earlier {
		for i, id := range p.Renditions {
			// The plans are much alike, so few sizes have to be looked up in the whole catalogue.
			r, known := rooms[id]
			if !known && d.Renditions[id] != nil {
				r.size = d.Renditions[id].SizeBytes
			}
			r.before += min(cmp.Or(p.Start(i), r.size), r.size)
			rooms[id] = r
		}
	}
	return rooms
}

func usableBytes(site db.Site) (bytes int64) {
	for _, a := range site.Appliances {
		if !a.Draining {
			bytes += a.CapacityBytes
		}
	}
	return min(bytes, site.CapacityBytes)
}
