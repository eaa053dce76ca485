package db

import (
	"context"
	"fmt"

	"github.com/jackc/pgx/v5"

	"cacheadvisor/internal/shared/catalog"
)

// OtherOwners returns those of the paths that the catalogue lists under any
// episode but the given one, each with that title and episode.
func (d *DB) OtherOwners(ctx context.Context, titleID, episodeID string, paths []string) (map[string]catalog.RenditionKey, error) {
	rows, _ := d.pool.Query(ctx, `
		SELECT s.path, r.title_id, r.episode_id FROM cdn_segment s JOIN rendition r USING (rendition_id)
		WHERE s.path = ANY($3) AND (r.title_id, r.episode_id) <> ($1, $2)`, titleID, episodeID, paths)
	owners := map[string]catalog.RenditionKey{}
	var path string
	var owner catalog.RenditionKey
	_, err := pgx.ForEachRow(rows, []any{&path, &owner.TitleID, &owner.EpisodeID}, func() error {
		owners[path] = owner
		return nil
	})
	if err != nil {
		return nil, fmt.Errorf("look the paths up: %w", err)
	}
	return owners, nil
}
