package db

import (
	"context"
	"fmt"
	"iter"

	"github.com/jackc/pgx/v5"

	"cacheadvisor/internal/shared/catalog"
)

// inferredAttribute marks the titles whose files are known only from access logs.
const inferredAttribute = "inferred_from"

// ImportInferredSegments adds files that access logs have shown, and marks the
// titles that are new as inferred.
func (d *DB) ImportInferredSegments(ctx context.Context, segments iter.Seq2[catalog.Segment, error]) (Imported, error) {
	return d.importSegments(ctx, segments, ReplaceFiles, func(ctx context.Context, tx pgx.Tx) error {
		_, err := tx.Exec(ctx, `
			INSERT INTO title (title_id, attributes)
			SELECT DISTINCT title_id, jsonb_build_object($1::text, ARRAY['logs']) FROM staged_segment
			ON CONFLICT DO NOTHING`, inferredAttribute)
		if err != nil {
			return fmt.Errorf("add inferred titles: %w", err)
		}
		return nil
	})
}

// settleInferredTitles comes before staged titles are merged. An inferred title that
// gets a size loses its inferred files. One that gets only a name or attributes stays
// inferred, because its size is known only from those files.
func settleInferredTitles(ctx context.Context, tx pgx.Tx) error {
	if err := retireInferred(ctx, tx, `SELECT title_id FROM staged_title WHERE size_bytes > 0`); err != nil {
		return err
	}
	_, err := tx.Exec(ctx, `
		UPDATE staged_title s SET attributes = s.attributes || jsonb_build_object($1::text, t.attributes -> $1::text)
		FROM title t WHERE t.title_id = s.title_id AND t.attributes ? $1`, inferredAttribute)
	if err != nil {
		return fmt.Errorf("keep inferred titles: %w", err)
	}
	return nil
}

// retireInferred removes the inferred files, and inferredAttribute, from the titles that
// a query selects. A log shows only the files that were asked for, at sizes that may
// count headers, so those must not be mixed with what the operator states.
func retireInferred(ctx context.Context, tx pgx.Tx, titles string) error {
	_, err := tx.Exec(ctx, `
		WITH stated AS (
			UPDATE title SET attributes = attributes - $1::text
			WHERE attributes ? $1 AND title_id IN (`+titles+`) RETURNING title_id),
		emptied AS (
			UPDATE rendition SET (size_bytes, file_count, rendition_version, retired) = (0, 0, '', true)
			WHERE title_id IN (SELECT * FROM stated) RETURNING rendition_id),
		gone AS (DELETE FROM cdn_segment WHERE rendition_id IN (SELECT * FROM emptied) RETURNING *)
		INSERT INTO retired_segment (path, rendition_id, rendition_version, title_id, size_bytes, sha256, md5)
		SELECT g.path, rendition_id, r.rendition_version, g.title_id, g.size_bytes, g.sha256, g.md5
		FROM gone g JOIN rendition r USING (rendition_id)
		ON CONFLICT DO NOTHING`, inferredAttribute)
	if err != nil {
		return fmt.Errorf("retire inferred files: %w", err)
	}
	return nil
}

// moveInferredHistory makes views follow their files, before staged segments are merged.
//
// Say that logs come first, and /vod/otter/ is inferred to be the title "otter". A
// manifest then lists the same files under tt200. If the views stayed with "otter",
// the night would find a popular title with no files, and tt200 with no viewers.
//
// Views are kept by episode and bitrate, and not by file. So an inferred episode's
// views all go to the episode that takes over half of its bytes, and each bitrate
// becomes the one that most of its files now have.
func moveInferredHistory(ctx context.Context, tx pgx.Tx) error {
	var moves []byte // as JSON, for the statements that follow
	err := tx.QueryRow(ctx, `
		WITH inferred AS (
			SELECT r.* FROM rendition r JOIN title t USING (title_id) WHERE t.attributes ? $1 AND NOT r.retired),
		taken AS (
			SELECT r.title_id AS old_title, r.episode_id AS old_episode, r.bitrate_kbps AS old_kbps, c.size_bytes,
				s.title_id AS new_title, s.episode_id AS new_episode, s.bitrate_kbps AS new_kbps,
				r.kind = 'video' AND s.kind IN ('video', '') AS is_video
			FROM inferred r JOIN cdn_segment c USING (rendition_id) JOIN staged_segment s USING (path)),
		whole AS (SELECT title_id AS old_title, episode_id AS old_episode, sum(size_bytes) AS size_bytes FROM inferred GROUP BY 1, 2),
		episode AS (
			SELECT old_title, old_episode, new_title, new_episode FROM taken JOIN whole USING (old_title, old_episode)
			GROUP BY 1, 2, 3, 4 HAVING 2 * sum(taken.size_bytes) > min(whole.size_bytes)),
		bitrate AS (
			SELECT old_title, old_episode, old_kbps, mode() WITHIN GROUP (ORDER BY new_kbps) AS new_kbps
			FROM taken WHERE is_video AND old_kbps > 0 GROUP BY 1, 2, 3),
		move AS (
			SELECT old_title, old_episode, new_title, new_episode,
				jsonb_object_agg(old_kbps, new_kbps) FILTER (WHERE old_kbps <> new_kbps) AS new_kbps
			FROM episode LEFT JOIN bitrate USING (old_title, old_episode) GROUP BY 1, 2, 3, 4)
		SELECT jsonb_agg(move) FROM move WHERE (old_title, old_episode) <> (new_title, new_episode) OR new_kbps IS NOT NULL`,
		inferredAttribute).Scan(&moves)
	if err != nil {
		return fmt.Errorf("find the views of inferred titles: %w", err)
	}
	if moves == nil {
		return nil
	}
	if err := lockUntilCommit(ctx, tx, demandLock); err != nil {
		return err
	}
	if err := moveViews(ctx, tx, moves); err != nil {
		return fmt.Errorf("move the views of inferred titles: %w", err)
	}
	return nil
}

// moveViews gives views their new title, episode and bitrate, in every table that holds them.
func moveViews(ctx context.Context, tx pgx.Tx, moves []byte) error {
	const (
		move    = `jsonb_to_recordset($1) AS move (old_title text, old_episode text, new_title text, new_episode text, new_kbps jsonb)`
		newKey  = `new_title, new_episode, coalesce((new_kbps ->> bitrate_kbps::text)::integer, bitrate_kbps)`
		isMoved = `title_id = old_title AND coalesce(episode_id, '') = old_episode`
	)
	// Daily rows are all removed before any is added, since one may move onto the key of another that moves.
	if _, err := tx.Exec(ctx, `CREATE TEMP TABLE moved_daily (LIKE view_daily) ON COMMIT DROP`); err != nil {
		return err
	}
	// Events in a batch cannot be updated one by one, so their batch becomes single rows.
	_, err := tx.Exec(ctx, `
		WITH batch AS (
			DELETE FROM view_pending_batch WHERE EXISTS (SELECT FROM unnest(title_id) t WHERE t IN (SELECT old_title FROM `+move+`)) RETURNING *)
		INSERT INTO view_pending (viewed_at, pop_id, title_id, episode_id, bitrate_kbps, bytes, views, is_sum)
		SELECT `+eventsOfBatch+` FROM batch`, moves)
	if err != nil {
		return err
	}
	_, err = tx.Exec(ctx, `
		WITH events AS (UPDATE view_event SET (title_id, episode_id, bitrate_kbps) = (`+newKey+`) FROM `+move+` WHERE `+isMoved+`),
		pending AS (UPDATE view_pending SET (title_id, episode_id, bitrate_kbps) = (`+newKey+`) FROM `+move+` WHERE `+isMoved+`),
		gone AS (
			DELETE FROM view_daily USING `+move+` WHERE `+isMoved+`
			RETURNING day, pop_id, `+newKey+`, views, bytes, event_views, event_bytes)
		INSERT INTO moved_daily (day, pop_id, title_id, episode_id, bitrate_kbps, views, bytes, event_views, event_bytes)
		SELECT * FROM gone`, moves)
	if err != nil {
		return err
	}
	_, err = tx.Exec(ctx, `
		INSERT INTO view_daily AS old (day, pop_id, title_id, episode_id, bitrate_kbps, views, bytes, event_views, event_bytes)
		SELECT day, pop_id, title_id, episode_id, bitrate_kbps,
			capped(sum(views)), capped(sum(bytes)), capped(sum(event_views)), capped(sum(event_bytes))
		FROM moved_daily GROUP BY 1, 2, 3, 4, 5
		ON CONFLICT (day, pop_id, title_id, episode_id, bitrate_kbps) DO UPDATE SET
			views = capped(old.views::numeric + excluded.views),
			bytes = capped(old.bytes::numeric + excluded.bytes),
			event_views = capped(old.event_views::numeric + excluded.event_views),
			event_bytes = capped(old.event_bytes::numeric + excluded.event_bytes)`)
	return err
}
