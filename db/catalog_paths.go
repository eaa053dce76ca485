package db

import (
	"context"
	"fmt"

	"github.com/jackc/pgx/v5"

	"cacheadvisor/internal/shared/catalog"
	"cacheadvisor/internal/sqlstore"
)

// TitleIDs lists the catalogue's titles, and reports whether every one of them was
// inferred from access logs.
func (d *DB) TitleIDs(ctx context.Context) (ids []string, allInferred bool, err error) {
	type titles struct {
		IDs         []string
		AllInferred bool
	}
	found, err := collectOne(ctx, d.pool, pgx.RowToStructByName[titles], `
		SELECT coalesce(array_agg(title_id), '{}') AS ids, coalesce(bool_and(attributes ? $1), true) AS all_inferred
		FROM title`, inferredAttribute)
	if err != nil {
		return nil, false, fmt.Errorf("list titles: %w", err)
	}
	return found.IDs, found.AllInferred, nil
}

// ForEachSegment calls use with each file that is or was in the catalogue, without its
// checksums. Files that have been replaced come first, so that a caller who keys a map
// by path ends up with the current ones. stated is true only for current files that were
// imported, and not inferred from access logs.
func (d *DB) ForEachSegment(ctx context.Context, use func(s catalog.Segment, stated bool)) error {
	// Renditions are read on their own, because a join would send their names with every file.
	// One snapshot makes sure that each file's rendition is among them.
	type rendition struct {
		RenditionID int64
		catalog.RenditionKey
		IsInferred bool
	}
	type file struct {
		RenditionID int64
		Path        string
		SizeBytes   int64
		Sequence    int
	}
	err := d.inSnapshot(ctx, func(tx pgx.Tx) error {
		renditions := map[int64]rendition{}
		rows, _ := tx.Query(ctx, `
			SELECT rendition_id, title_id, episode_id, kind, track, bitrate_kbps, attributes ? $1 AS is_inferred
			FROM rendition JOIN title USING (title_id)`, inferredAttribute)
		err := sqlstore.ForEachNamed(rows, func(r *rendition) error {
			renditions[r.RenditionID] = *r
			return nil
		})
		if err != nil {
			return err
		}
		for _, table := range []string{"(SELECT *, 0 AS sequence FROM retired_segment) retired", "cdn_segment"} {
			isCurrent := table == "cdn_segment"
			rows, _ := tx.Query(ctx, `SELECT rendition_id, path, size_bytes, sequence FROM `+table)
			err := sqlstore.ForEachNamed(rows, func(f *file) error {
				r := renditions[f.RenditionID]
				segment := catalog.Segment{
					RenditionKey: r.RenditionKey,
					File:         catalog.File{Path: f.Path, SizeBytes: f.SizeBytes, Sequence: f.Sequence},
				}
				use(segment, isCurrent && !r.IsInferred)
				return nil
			})
			if err != nil {
				return err
			}
		}
		return nil
	})
	if err != nil {
		return fmt.Errorf("read the catalogue's files: %w", err)
	}
	return nil
}
