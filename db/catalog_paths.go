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
	var s catalog.Segment
	var inferred bool
	for _, from := range []string{"(SELECT *, 0 AS sequence FROM retired_segment)", "cdn_segment"} {
		rows, _ := d.pool.Query(ctx, `
			SELECT r.title_id, episode_id, kind, track, bitrate_kbps, path, s.size_bytes, sequence, t.attributes ? $1
			FROM `+from+` s JOIN rendition r USING (rendition_id) JOIN title t ON t.title_id = r.title_id`, inferredAttribute)
		_, err := pgx.ForEachRow(rows, []any{&s.TitleID, &s.EpisodeID, &s.Kind, &s.Track, &s.BitrateKbps, &s.Path, &s.SizeBytes, &s.Sequence, &inferred},
			func() error {
				use(s, from == "cdn_segment" && !inferred)
				return nil
			})
		if err != nil {
			return fmt.Errorf("read the catalogue's files: %w", err)
		}
	}
	return nil
}
