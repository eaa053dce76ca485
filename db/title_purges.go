package db

import (
	"context"
	"time"

	"github.com/jackc/pgx/v5"

	"cacheadvisor/internal/shared/purge"
)

// TitleWithPurges returns a title, and the purges that block any of its current files or
// will. They come oldest first, and without their lists of files.
func (d *DB) TitleWithPurges(ctx context.Context, id string, now time.Time) (title TitleSummary, purges []purge.Directive, err error) {
	type titleRow struct {
		TitleSummary
		Purges []purge.Directive
	}
	// Apart from purge_id, a purge's columns have the names of its fields in JSON.
	row, err := collectOne(ctx, d.pool, pgx.RowToStructByName[titleRow], `
		SELECT summary.*, (
			SELECT coalesce(jsonb_agg(to_jsonb(d) || jsonb_build_object('id', purge_id) ORDER BY seq), '[]')
			FROM purges_standing($2) d
			WHERE d.title_id = $1 AND reason <> 'reencode' OR purge_id IN (
				SELECT f.purge_id FROM rendition r JOIN cdn_segment s USING (rendition_id) JOIN purge_file f USING (path)
				WHERE r.title_id = $1 AND f.tag IN ('', file_tag(s.sha256, s.md5, s.size_bytes)))) AS purges
		FROM (`+selectTitleSummaries(`SELECT * FROM title WHERE title_id = $1`)+`) summary`, storable(id), now)
	return row.TitleSummary, row.Purges, notFound(err, "title", id)
}
