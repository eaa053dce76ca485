package db

import (
	"context"
	"fmt"
	"time"

	"github.com/jackc/pgx/v5"

	"cacheadvisor/internal/shared/catalog"
	"cacheadvisor/internal/shared/window"
	"cacheadvisor/internal/sqlstore"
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

// fillWindowColumns selects a fillWindowRow from the PoP "p".
const fillWindowColumns = `extract(epoch FROM p.fill_start)::int / 60 AS fill_start_minute,
	extract(epoch FROM p.fill_end)::int / 60 AS fill_end_minute`

// fillWindowRow is the part of a row that holds a PoP's fill window.
type fillWindowRow struct{ FillStartMinute, FillEndMinute int }

func (r fillWindowRow) fillWindow() window.Window {
	return window.Window{Start: r.FillStartMinute, End: r.FillEndMinute}
}

func readSites(ctx context.Context, q querier, popIDs []string) ([]Site, error) {
	type siteRow struct {
		Site
		fillWindowRow
	}
	rows, err := collect(ctx, q, pgx.RowToStructByNameLax[siteRow], `
		SELECT pop_id AS id, region, timezone, role, capacity_bytes, `+fillWindowColumns+`, fill_bytes_per_second, canary, replicas,
			(SELECT jsonb_agg(jsonb_build_object('ID', appliance_id, 'PoPID', pop_id, 'CapacityBytes', capacity_bytes, 'Draining', draining)
				ORDER BY appliance_id COLLATE "C") FROM appliance a WHERE a.pop_id = p.pop_id) AS appliances
		FROM pop p WHERE coalesce(cardinality($1::text[]), 0) = 0 OR pop_id = ANY($1) ORDER BY pop_id COLLATE "C"`, popIDs)
	if err != nil {
		return nil, fmt.Errorf("read the PoPs: %w", err)
	}
	sites := make([]Site, len(rows))
	for i, row := range rows {
		row.FillWindow = row.fillWindow()
		sites[i] = row.Site
	}
	return sites, nil
}

// Renditions holds the renditions that may be planned, which are those neither retired
// nor purged.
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

// readRenditions returns the renditions that are not retired, and the ids of those among
// them that are purged. It adds each row to sum.
func readRenditions(ctx context.Context, q querier, now time.Time, sum *digest) ([]catalog.Rendition, []catalog.RenditionID, error) {
	type rendition struct {
		catalog.Rendition
		IsPurged bool
	}
	all := []catalog.Rendition{}
	var purged []catalog.RenditionID
	rows, _ := q.Query(ctx, `
		SELECT `+renditionColumns+`, r.rendition_id IN (SELECT rendition_id FROM purged_renditions($1)) AS is_purged
		FROM rendition r WHERE NOT retired`, now)
	err := sqlstore.ForEachNamed(rows, func(r *rendition) error {
		sum.add(rows.RawValues())
		all = append(all, r.Rendition)
		if r.IsPurged {
			purged = append(purged, r.ID)
		}
		return nil
	})
	if err != nil {
		return nil, nil, fmt.Errorf("read the renditions: %w", err)
	}
	return all, purged, nil
}
