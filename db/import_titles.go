package db

import (
	"context"
	"fmt"
	"iter"

	"github.com/jackc/pgx/v5"

	"cacheadvisor/internal/shared/catalog"
)

// ImportTitles adds titles and replaces those with the same id. It removes none.
// A size replaces the files that were inferred from logs.
func (d *DB) ImportTitles(ctx context.Context, titles iter.Seq2[catalog.Title, error]) (Imported, error) {
	return loader[catalog.Title]{
		table:   "title",
		columns: []string{"title_id", "name", "size_bytes", "attributes"},
		values: func(t catalog.Title) []any {
			if t.Attributes == nil {
				t.Attributes = map[string][]string{}
			}
			return []any{t.ID, t.Name, t.SizeBytes, t.Attributes}
		},
		lock:   catalogLock,
		before: settleInferredTitles,
		merge:  upsert("title", "title_id", "name, size_bytes, attributes"),
		after: func(ctx context.Context, tx pgx.Tx) error {
			_, err := tx.Exec(ctx, syncFileless)
			return err
		},
	}.load(ctx, d, titles)
}

// ImportReleases adds to the calendar, and replaces the entries for the same
// title, episode and region.
func (d *DB) ImportReleases(ctx context.Context, releases iter.Seq2[catalog.Release, error]) (Imported, error) {
	return loader[catalog.Release]{
		table:   "release",
		columns: []string{"title_id", "episode_id", "region", "release_date", "force", "expected_views"},
		values: func(r catalog.Release) []any {
			return []any{r.TitleID, r.EpisodeID, r.Region, r.Day.Time(), r.Force, r.ExpectedViews}
		},
		lock:  catalogLock,
		merge: upsert("release", "title_id, episode_id, region", "release_date, force, expected_views"),
	}.load(ctx, d, releases)
}

// syncFileless lets a title with a size and no files be planned, by giving it one rendition
// of that size. It retires that rendition once the title has another, or has no size.
//
// Straight after a first import, Postgres still takes the tables to be nearly empty.
// It would then compare every title with every other, which takes many minutes.
const syncFileless = `
	SET LOCAL enable_nestloop = off;
	WITH wanted AS (
		SELECT title_id, size_bytes FROM title t
		WHERE size_bytes > 0 AND NOT EXISTS (
			SELECT FROM rendition r WHERE r.title_id = t.title_id AND NOT retired
			AND (episode_id, kind, track, bitrate_kbps, file_count) <> ('', 'video', '', 0, 0))),
	no_longer AS (
		UPDATE rendition r SET retired = true
		WHERE NOT retired AND (episode_id, kind, track, bitrate_kbps, file_count) = ('', 'video', '', 0, 0)
		AND NOT EXISTS (SELECT FROM wanted w WHERE w.title_id = r.title_id))
	INSERT INTO rendition AS old (rendition_id, title_id, kind, size_bytes)
	SELECT rendition_id_of(title_id, '', 'video', '', 0), title_id, 'video', size_bytes FROM wanted w
	WHERE NOT EXISTS (SELECT FROM rendition r WHERE r.title_id = w.title_id AND r.size_bytes = w.size_bytes AND NOT retired)
	ON CONFLICT (title_id, episode_id, kind, track, bitrate_kbps) DO UPDATE SET size_bytes = excluded.size_bytes, retired = false;
	SET LOCAL enable_nestloop TO DEFAULT;`

// SyncCatalog derives what an import would have from rows that users wrote to
// pop, appliance and title themselves: the appliance of a PoP that lists none,
// and the rendition of a title with no files. Call it before planning.
func (d *DB) SyncCatalog(ctx context.Context) error {
	return d.inTx(ctx, func(tx pgx.Tx) error {
		if err := lockUntilCommit(ctx, tx, catalogLock); err != nil {
			return err
		}
		if _, err := tx.Exec(ctx, syncAppliances+syncFileless); err != nil {
			return fmt.Errorf("derive appliances and renditions: %w", err)
		}
		return nil
	})
}
