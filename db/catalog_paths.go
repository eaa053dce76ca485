package db

import (
	"context"
	"fmt"

	"github.com/jackc/pgx/v5"

	"cacheadvisor/internal/shared/catalog"
)

// TitleIDs lists the catalogue's titles, and reports whether every one of them was
// inferred from access logs.
func (d *DB) TitleIDs(ctx context.Context) (ids []string, allInferred bool, err error) {
	err = d.pool.QueryRow(ctx, `SELECT coalesce(array_agg(title_id), '{}'), coalesce(bool_and(attributes ? $1), true) FROM title`,
		inferredAttribute).Scan(&ids, &allInferred)
	if err != nil {
		return nil, false, fmt.Errorf("list titles: %w", err)
	}
	return ids, allInferred, nil
}

// ForEachSegment calls use with each file that is or was in the catalogue, without
// its checksums. Files that were replaced come first, so that in a map they lose.
// stated is false for those, and for files that were inferred from logs.
func (d *DB) ForEachSegment(ctx context.Context, use func(s catalog.Segment, stated bool)) error {
	// Renditions are read apart, because a join would send their names with every file.
	// One snapshot makes sure that each file's rendition is among them.
	options := pgx.TxOptions{IsoLevel: pgx.RepeatableRead, AccessMode: pgx.ReadOnly}
	err := pgx.BeginTxFunc(ctx, d.pool, options, func(tx pgx.Tx) error {
		type rendition struct {
			key        catalog.RenditionKey
			isInferred bool
		}
		renditions := map[int64]rendition{}
		var id int64
		var r rendition
		rows, _ := tx.Query(ctx, `
			SELECT rendition_id, title_id, episode_id, kind, track, bitrate_kbps, attributes ? $1
			FROM rendition JOIN title USING (title_id)`, inferredAttribute)
		_, err := pgx.ForEachRow(rows, []any{&id, &r.key.TitleID, &r.key.EpisodeID, &r.key.Kind, &r.key.Track, &r.key.BitrateKbps, &r.isInferred},
			func() error {
				renditions[id] = r
				return nil
			})
		if err != nil {
			return err
		}
		for _, from := range []string{"(SELECT *, 0 AS sequence FROM retired_segment) retired", "cdn_segment"} {
			var file catalog.File
			rows, _ := tx.Query(ctx, `SELECT rendition_id, path, size_bytes, sequence FROM `+from)
			_, err := pgx.ForEachRow(rows, []any{&id, &file.Path, &file.SizeBytes, &file.Sequence}, func() error {
				r := renditions[id]
				use(catalog.Segment{RenditionKey: r.key, File: file}, from == "cdn_segment" && !r.isInferred)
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
