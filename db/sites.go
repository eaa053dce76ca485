package db

import (
	"context"
	"fmt"
	"time"

	"github.com/jackc/pgx/v5"

	"cacheadvisor/internal/shared/catalog"
)

// Site is a PoP as far as planning needs it, with its appliances in order of id.
type Site struct {
	catalog.PoP
	Appliances []catalog.Appliance
}

// Sites returns the given PoPs or, if none is given, all, in order of id.
func (d *DB) Sites(ctx context.Context, popIDs ...string) ([]Site, error) {
	for _, id := range popIDs {
		if err := d.checkNames(ctx, id, ""); err != nil {
			return nil, err
		}
	}
	return readSites(ctx, d.pool, popIDs)
}

func readSites(ctx context.Context, q querier, popIDs []string) ([]Site, error) {
	sites, err := collect(ctx, q, func(row pgx.CollectableRow) (s Site, err error) {
		err = row.Scan(&s.ID, &s.Region, &s.Timezone, &s.Role, &s.CapacityBytes, &s.FillWindow.Start, &s.FillWindow.End,
			&s.FillBytesPerSecond, &s.Canary, &s.Replicas, &s.Appliances)
		return s, err
	}, `
		SELECT pop_id, region, timezone, role, capacity_bytes,
			extract(epoch FROM fill_start)::int / 60, extract(epoch FROM fill_end)::int / 60, fill_bytes_per_second, canary, replicas,
			(SELECT jsonb_agg(jsonb_build_object('ID', appliance_id, 'PoPID', pop_id, 'CapacityBytes', capacity_bytes, 'Draining', draining)
				ORDER BY appliance_id COLLATE "C") FROM appliance a WHERE a.pop_id = pop.pop_id)
		FROM pop WHERE coalesce(cardinality($1::text[]), 0) = 0 OR pop_id = ANY($1) ORDER BY pop_id COLLATE "C"`, popIDs)
	if err != nil {
		return nil, fmt.Errorf("read the PoPs: %w", err)
	}
	return sites, nil
}

// Renditions is those of the catalogue's renditions that may be planned: neither retired nor purged.
type Renditions map[catalog.RenditionID]*catalog.Rendition

// Plannable returns the renditions that may be planned at a given time.
func (d *DB) Plannable(ctx context.Context, now time.Time) (Renditions, error) {
	all, purged, err := readRenditions(ctx, d.pool, now, new(digest))
	return plannable(all, purged), err
}

func plannable(all []catalog.Rendition, purged []catalog.RenditionID) Renditions {
	renditions := make(Renditions, len(all))
	for i := range all {
		renditions[all[i].ID] = &all[i]
	}
	for _, id := range purged {
		delete(renditions, id)
	}
	return renditions
}

func readRenditions(ctx context.Context, q querier, now time.Time, sum *digest) ([]catalog.Rendition, []catalog.RenditionID, error) {
	var r catalog.Rendition
	var isPurged bool
	var purged []catalog.RenditionID
	fields := append(renditionFields(&r), &isPurged)
	all, err := collect(ctx, q, digested(sum, func(row pgx.CollectableRow) (catalog.Rendition, error) {
		err := row.Scan(fields...)
		if isPurged {
			purged = append(purged, r.ID)
		}
		return r, err
	}), `
		SELECT `+renditionColumns+`, r.rendition_id IN (SELECT rendition_id FROM purged_renditions($1))
		FROM rendition r WHERE NOT retired`, now)
	if err != nil {
		return nil, nil, fmt.Errorf("read the renditions: %w", err)
	}
	return all, purged, nil
}
