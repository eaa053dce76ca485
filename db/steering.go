package db

import (
	"context"
	"fmt"
	"time"

	"github.com/jackc/pgx/v5"

	"cacheadvisor/internal/shared/catalog"
	"cacheadvisor/internal/shared/purge"
	"cacheadvisor/internal/sqlstore"
)

// Changes is a cheap summary that tells a reader with a copy in memory which
// part of it to load again.
type Changes struct {
	Catalog   string           // differs when any rendition's files do
	Inventory map[string]int64 // by appliance; differs when it may hold something else
}

// Changes returns the present summary.
func (d *DB) Changes(ctx context.Context) (Changes, error) {
	c := Changes{Inventory: map[string]int64{}}
	err := d.pool.QueryRow(ctx, `
		SELECT coalesce(sum(hashtextextended(rendition_version, rendition_id)), 0)::text
		FROM rendition WHERE NOT retired AND file_count > 0`).Scan(&c.Catalog)
	if err != nil {
		return c, fmt.Errorf("look for changes: %w", err)
	}
	rows, _ := d.pool.Query(ctx, `
		SELECT appliance_id, coalesce(inventory_seq, 0) AS inventory_seq FROM appliance LEFT JOIN appliance_health USING (appliance_id)`)
	type appliance struct {
		ApplianceID  string
		InventorySeq int64
	}
	err = sqlstore.ForEachNamed(rows, func(a *appliance) error {
		c.Inventory[a.ApplianceID] = a.InventorySeq
		return nil
	})
	return c, err
}

// PathOwner is the rendition that a path belongs to.
type PathOwner struct {
	RenditionID catalog.RenditionID
	TitleID     string
}

// PathOwners indexes the catalogue by path. A folder whose files all belong to
// one rendition is a single entry, ending in a slash, which keeps the index far
// smaller than the list of segments.
func (d *DB) PathOwners(ctx context.Context) (map[string]PathOwner, error) {
	rows, _ := d.pool.Query(ctx, `
		WITH file AS NOT MATERIALIZED (
			SELECT path, left(path, 1 - strpos(reverse(path), '/') + length(path)) AS folder, rendition_id, title_id FROM cdn_segment),
		folder AS (
			SELECT folder, min(rendition_id) AS rendition_id, min(title_id) AS title_id, min(rendition_id) < max(rendition_id) AS mixed
			FROM file GROUP BY folder)
		SELECT folder AS path, rendition_id, title_id FROM folder WHERE NOT mixed
		UNION ALL
		SELECT path, rendition_id, title_id FROM file WHERE folder IN (SELECT folder FROM folder WHERE mixed)`)
	owners := map[string]PathOwner{}
	type ownedPath struct {
		Path string
		PathOwner
	}
	err := sqlstore.ForEachNamed(rows, func(p *ownedPath) error {
		owners[p.Path] = p.PathOwner
		return nil
	})
	if err != nil {
		return nil, fmt.Errorf("index the catalogue's paths: %w", err)
	}
	return owners, nil
}

// HeldRenditions returns, in ascending order, the renditions of which an
// appliance holds the current version.
func (d *DB) HeldRenditions(ctx context.Context, applianceID string) (ids []int64, err error) {
	err = d.pool.QueryRow(ctx, `
		SELECT ARRAY(SELECT rendition_id FROM pop_cache_entry JOIN rendition USING (rendition_id, rendition_version)
			WHERE appliance_id = $1 ORDER BY rendition_id)`, applianceID).Scan(&ids)
	return ids, err
}

// PurgeSeq returns the number of the latest statement about any purge.
func (d *DB) PurgeSeq(ctx context.Context) (seq int64, err error) {
	err = d.pool.QueryRow(ctx, `SELECT seq FROM purge_counter`).Scan(&seq)
	return seq, err
}

// PurgesByPath returns the purges that stand, in any region, for a reader that knows a path's
// title but not its version: a re-encode lists only the paths that have no new
// version yet, and a title's takedown those that are no longer the title's.
func (d *DB) PurgesByPath(ctx context.Context, now time.Time) ([]purge.Directive, error) {
	type purgeRow struct {
		purge.Directive
		Paths []string
	}
	rows, err := collect(ctx, d.pool, pgx.RowToStructByNameLax[purgeRow], `
		SELECT `+directiveColumns+`, ARRAY(
			SELECT f.path FROM purge_file f LEFT JOIN cdn_segment s USING (path)
			WHERE (d.reason = 'reencode' OR d.title_id <> '') AND f.purge_id = d.purge_id AND CASE
				WHEN d.reason = 'reencode' THEN s.path IS NULL OR file_tag(s.sha256, s.md5, s.size_bytes) = f.tag
				ELSE s.title_id IS DISTINCT FROM d.title_id END) AS paths
		FROM purges_standing($1) d`, now)
	if err != nil {
		return nil, err
	}
	purges := make([]purge.Directive, len(rows))
	for i, row := range rows {
		for _, path := range row.Paths {
			row.Files = append(row.Files, purge.File{Path: path})
		}
		row.FileCount = len(row.Paths)
		purges[i] = row.Directive
	}
	return purges, nil
}

// PoPLocations returns the PoPs with what places them: region, role, ASN and position.
func (d *DB) PoPLocations(ctx context.Context) ([]catalog.PoP, error) {
	type popRow struct {
		catalog.PoP
		Latitude, Longitude *float64
	}
	rows, err := collect(ctx, d.pool, pgx.RowToStructByNameLax[popRow],
		`SELECT pop_id AS id, region, role, asn, latitude, longitude FROM pop ORDER BY pop_id`)
	if err != nil {
		return nil, err
	}
	pops := make([]catalog.PoP, len(rows))
	for i, row := range rows {
		if row.Latitude != nil && row.Longitude != nil {
			row.Position = &catalog.Position{Latitude: *row.Latitude, Longitude: *row.Longitude}
		}
		pops[i] = row.PoP
	}
	return pops, nil
}
