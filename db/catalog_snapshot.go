package db

import (
	"context"
	"fmt"
	"slices"

	"github.com/jackc/pgx/v5"

	"cacheadvisor/internal/shared/catalog"
	"cacheadvisor/internal/sqlstore"
)

// CatalogVersion identifies the state of the catalogue that a reader has a copy of. The
// zero value stands for an empty copy.
type CatalogVersion struct {
	// Digest differs whenever any rendition or file does.
	Digest string
	stamps map[catalog.RenditionID]int64
}

// Has reports whether the catalogue lists a rendition.
func (v CatalogVersion) Has(id catalog.RenditionID) bool {
	_, listed := v.stamps[id]
	return listed
}

// renditionStamp is a hash that changes whenever an import rewrites the row of the
// rendition "r", which it does for any change to its files. rendition_version alone
// would not change if the files were only put in a new order.
const renditionStamp = `hashtextextended(r.rendition_version || r.xmin::text, r.rendition_id)`

// CatalogChanges calls changed for each rendition that is new or different since the
// known version, and returns the present version. versionKey is the key by which
// Holdings.HeldVersions would list that rendition.
func (d *DB) CatalogChanges(ctx context.Context, known CatalogVersion,
	changed func(r catalog.Rendition, versionKey int64, files []catalog.File),
) (CatalogVersion, error) {
	const renditionsAtOnce = 200
	present := CatalogVersion{stamps: map[catalog.RenditionID]int64{}}
	err := d.inSnapshot(ctx, func(tx pgx.Tx) error {
		err := tx.QueryRow(ctx, `SELECT coalesce(sum(`+renditionStamp+`), 0)::text FROM rendition r WHERE NOT retired`).Scan(&present.Digest)
		if err != nil || present.Digest == known.Digest {
			present = known
			return err
		}
		type stamped struct {
			RenditionID catalog.RenditionID
			Stamp       int64
		}
		var stale []int64
		rows, _ := tx.Query(ctx, `SELECT rendition_id, `+renditionStamp+` AS stamp FROM rendition r WHERE NOT retired`)
		err = sqlstore.ForEachNamed(rows, func(r *stamped) error {
			present.stamps[r.RenditionID] = r.Stamp
			if known.stamps[r.RenditionID] != r.Stamp {
				stale = append(stale, int64(r.RenditionID))
			}
			return nil
		})
		if err != nil {
			return err
		}
		for ids := range slices.Chunk(stale, renditionsAtOnce) {
			if err := readRenditionFiles(ctx, tx, ids, changed); err != nil {
				return err
			}
		}
		return nil
	})
	if err != nil {
		return known, fmt.Errorf("read the catalogue's changes: %w", err)
	}
	return present, nil
}

func readRenditionFiles(ctx context.Context, q querier, ids []int64, use func(catalog.Rendition, int64, []catalog.File)) error {
	files := map[catalog.RenditionID][]catalog.File{}
	type file struct {
		RenditionID catalog.RenditionID
		catalog.File
	}
	rows, _ := q.Query(ctx, `
		SELECT rendition_id, path, size_bytes, sequence, sha256, md5 FROM cdn_segment
		WHERE rendition_id = ANY($1) ORDER BY rendition_id, sequence, path`, ids)
	err := sqlstore.ForEachNamed(rows, func(f *file) error {
		files[f.RenditionID] = append(files[f.RenditionID], f.File)
		return nil
	})
	if err != nil {
		return err
	}
	type rendition struct {
		catalog.Rendition
		VersionKey int64
	}
	rows, _ = q.Query(ctx, `
		SELECT `+renditionColumns+`, hashtextextended(r.rendition_version, r.rendition_id) AS version_key
		FROM rendition r WHERE rendition_id = ANY($1)`, ids)
	return sqlstore.ForEachNamed(rows, func(r *rendition) error {
		use(r.Rendition, r.VersionKey, append([]catalog.File{}, files[r.ID]...))
		return nil
	})
}

// Holdings is what an appliance should hold and what it holds, each in ascending order.
type Holdings struct {
	Planned []int64 // ids of renditions
	// HeldVersions has a key for each rendition that the appliance holds. The key is a
	// hash of the rendition's id and the version that is held, so the list need not be
	// read again when the catalogue changes.
	HeldVersions []int64
}

// ApplianceHoldings returns the holdings of the given appliances.
func (d *DB) ApplianceHoldings(ctx context.Context, applianceIDs []string) (map[string]Holdings, error) {
	all := map[string]Holdings{}
	type appliance struct {
		ApplianceID string
		Holdings
	}
	rows, _ := d.pool.Query(ctx, `
		SELECT a.appliance_id,
			coalesce((SELECT pa.rendition_ids FROM plan p JOIN plan_appliance pa USING (plan_id)
				WHERE p.pop_id = a.pop_id AND p.state = 'active' AND pa.appliance_id = a.appliance_id), '{}') AS planned,
			ARRAY(SELECT hashtextextended(rendition_version, rendition_id)
				FROM pop_cache_entry e WHERE e.appliance_id = a.appliance_id) AS held_versions
		FROM appliance a WHERE a.appliance_id = ANY($1)`, applianceIDs)
	err := sqlstore.ForEachNamed(rows, func(a *appliance) error {
		slices.Sort(a.Planned)
		slices.Sort(a.HeldVersions)
		all[a.ApplianceID] = a.Holdings
		return nil
	})
	if err != nil {
		return nil, fmt.Errorf("read what appliances hold: %w", err)
	}
	return all, nil
}
