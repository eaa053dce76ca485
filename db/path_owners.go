package db

import (
	"context"
	"fmt"

	"github.com/jackc/pgx/v5"

	"cacheadvisor/internal/shared/catalog"
	"cacheadvisor/internal/sqlstore"
)

// OtherOwners returns those of the paths that the catalogue lists under any
// episode but the given one, each with that title and episode. Files that were
// only inferred from access logs have no owner.
func (d *DB) OtherOwners(ctx context.Context, titleID, episodeID string, paths []string) (map[string]catalog.RenditionKey, error) {
	rows, _ := d.pool.Query(ctx, `
		SELECT s.path, r.title_id, r.episode_id FROM cdn_segment s JOIN rendition r USING (rendition_id)
		JOIN title t ON t.title_id = r.title_id
		WHERE s.path = ANY($3) AND (r.title_id, r.episode_id) <> ($1, $2) AND NOT t.attributes ? $4`,
		titleID, episodeID, paths, inferredAttribute)
	owners := map[string]catalog.RenditionKey{}
	type ownedPath struct{ Path, TitleID, EpisodeID string }
	err := sqlstore.ForEachNamed(rows, func(p *ownedPath) error {
		owners[p.Path] = catalog.RenditionKey{TitleID: p.TitleID, EpisodeID: p.EpisodeID}
		return nil
	})
	if err != nil {
		return nil, fmt.Errorf("look the paths up: %w", err)
	}
	return owners, nil
}

// EpisodesWithFiles lists the films and episodes whose files have been imported,
// and not just inferred from access logs. Only TitleID and EpisodeID are set.
func (d *DB) EpisodesWithFiles(ctx context.Context) ([]catalog.RenditionKey, error) {
	episodes, err := collect(ctx, d.pool, pgx.RowToStructByNameLax[catalog.RenditionKey], `
		SELECT DISTINCT title_id, episode_id FROM rendition JOIN title USING (title_id)
		WHERE file_count > 0 AND NOT retired AND NOT attributes ? $1`, inferredAttribute)
	if err != nil {
		return nil, fmt.Errorf("list the episodes that have files: %w", err)
	}
	return episodes, nil
}
