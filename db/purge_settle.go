package db

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/jackc/pgx/v5"

	"cacheadvisor/internal/shared/purge"
)

// noteCatalogChange is called in the transaction of an import of files. It takes
// no lock that a purge needs; SettlePurges does the rest after the commit.
func noteCatalogChange(ctx context.Context, tx pgx.Tx) error {
	_, err := tx.Exec(ctx, `UPDATE catalog_generation SET generation = generation + 1`)
	return err
}

// SettlePurges does the work that is left over because purges, plans and imports
// never wait for each other:
//   - A takedown is extended to the files that were imported after it.
//   - A re-encode stops covering the files that its new version still needs.
//   - Fills of purged or retired renditions are taken out of the queue.
//
// An import calls it after its commit, and 'advisor serve' every few seconds.
func (d *DB) SettlePurges(ctx context.Context, now time.Time) error {
	var err error
	more := true
	for more && err == nil {
		err = d.changePurges(ctx, func(c *purgeChange) (err error) {
			more, err = c.relistFiles(ctx, now)
			return err
		})
	}
	if err := errors.Join(err, closeVoidFills(ctx, d.pool, now)); err != nil {
		return fmt.Errorf("bring purges up to date with the catalogue: %w", err)
	}
	return nil
}

// relistFiles amends some of the purges whose files were listed from an older
// catalogue, and reports whether there may be more.
func (c *purgeChange) relistFiles(ctx context.Context, now time.Time) (more bool, err error) {
	const atOnce = 100
	stale, err := collect(ctx, c, pgx.RowToStructByNameLax[purge.Directive], `
		UPDATE cache_purge_directive d SET catalog_generation = (SELECT generation FROM catalog_generation)
		WHERE purge_id = ANY(ARRAY(
			SELECT purge_id FROM cache_purge_directive
			WHERE catalog_generation < (SELECT generation FROM catalog_generation)
				AND revoked_at IS NULL AND (expires_at IS NULL OR expires_at > $1)
			LIMIT $2 FOR NO KEY UPDATE SKIP LOCKED))
		RETURNING `+directiveColumns, now, atOnce)
	if err != nil {
		return false, err
	}
	for _, p := range stale {
		var changed bool
		if p.Reason == purge.Reencode {
			changed, err = releaseUnchanged(ctx, c, p)
		} else {
			changed, err = coverPurge(ctx, c, p, now)
		}
		if err != nil {
			return false, err
		}
		if changed {
			c.restated = append(c.restated, p.ID)
		}
	}
	return len(stale) == atOnce, nil
}

// closeVoidFills takes out of the queue what is under a purge, or no longer in
// the catalogue. No appliance would ever report on those rows.
func closeVoidFills(ctx context.Context, q querier, now time.Time) error {
	var statements pgx.Batch
	statements.Queue(closePurgedFills, now)
	statements.Queue(closeRegionalFills, now)
	statements.Queue(closeRetiredFills)
	return q.SendBatch(ctx, &statements).Close()
}

// These statements skip the rows that a plan or a report has locked, and the next
// SettlePurges closes those. Meanwhile no appliance is told to fill them, because
// AppliancePlan leaves them out.
const (
	closePurgedFills = `
		UPDATE pop_fill_queue SET status = 'purged', cause = '' WHERE queue_id = ANY(ARRAY(
			SELECT queue_id FROM pop_fill_queue WHERE ` + openFill + ` AND (title_id, rendition_id) IN (
				SELECT title_id, rendition_id FROM purged_renditions($1) JOIN rendition USING (rendition_id))
			FOR UPDATE SKIP LOCKED))`
	// This is closePurgedFills for the purges in $2 alone, so that accepting a
	// purge costs the same however many are in force.
	closeFillsOfNewPurges = `
		WITH added AS MATERIALIZED (
			SELECT * FROM purges_in_force($1) WHERE purge_id = ANY($2) AND reason <> 'embargo' AND region = ''),
		purged AS (
			SELECT r.title_id, r.rendition_id FROM added JOIN rendition r USING (title_id) WHERE reason <> 'reencode'
			UNION
			SELECT r.title_id, r.rendition_id
			FROM added JOIN purge_rendition USING (purge_id) JOIN rendition r USING (rendition_id, rendition_version))
		UPDATE pop_fill_queue SET status = 'purged', cause = '' WHERE queue_id = ANY(ARRAY(
			SELECT queue_id FROM pop_fill_queue WHERE ` + openFill + ` AND (title_id, rendition_id) IN (SELECT * FROM purged)
			FOR UPDATE SKIP LOCKED))`
	// A title that is taken down in one region is still filled in the others.
	closeRegionalFills = `
		UPDATE pop_fill_queue SET status = 'purged', cause = '' WHERE queue_id = ANY(ARRAY(
			SELECT queue_id FROM pop_fill_queue WHERE ` + openFill + ` AND (title_id, pop_id) IN (
				SELECT d.title_id, p.pop_id FROM purges_in_force($1) d JOIN pop p ON d.region = coalesce(nullif(p.region, ''), '-')
				WHERE d.reason IN ('takedown', 'abuse'))
			FOR UPDATE SKIP LOCKED))`
	closeRetiredFills = `
		UPDATE pop_fill_queue SET status = 'superseded', cause = '' WHERE queue_id = ANY(ARRAY(
			SELECT queue_id FROM pop_fill_queue WHERE ` + openFill + ` AND (title_id, rendition_id) IN (
				SELECT title_id, rendition_id FROM rendition WHERE retired)
			FOR UPDATE SKIP LOCKED))`
)
