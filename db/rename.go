package db

import (
	"context"
	"fmt"

	"github.com/jackc/pgx/v5"

	"cacheadvisor/internal/shared/catalog"
)

// popTables lists every table that has a pop_id, apart from pop itself. A test compares
// the list with the schema. The list is not read from the schema, because that may also
// hold the operator's own tables. The tables of the night's cache are left out, because
// the cache notices that the views have changed and rebuilds itself.
var popTables = []string{
	"appliance", "expected_traffic", "fetched_day", "outbox", "pin", "plan", "pop_cache_entry", "pop_fill_queue", "pop_traffic", "run", "signal",
	"view_daily", "view_event", "view_pending", "view_pending_batch", "watch_through_daily", "watch_through_pending",
}

// mergeHistories resolves the rows that exist under both ids, as happens if logs with
// the new id were imported first. Views are added up. In the other tables, the new id's
// row wins. $1 is the old id, and $2 the new.
var mergeHistories = []string{
	`WITH doubled AS (
		DELETE FROM view_daily old USING view_daily new
		WHERE (old.pop_id, new.pop_id) = ($1, $2)
			AND (old.day, old.title_id, old.episode_id, old.bitrate_kbps) = (new.day, new.title_id, new.episode_id, new.bitrate_kbps)
		RETURNING old.*)
	UPDATE view_daily v SET (views, bytes, event_views, event_bytes) =
		(v.views + d.views, v.bytes + d.bytes, v.event_views + d.event_views, v.event_bytes + d.event_bytes)
	FROM doubled d WHERE (v.day, v.pop_id, v.title_id, v.episode_id, v.bitrate_kbps) = (d.day, $2, d.title_id, d.episode_id, d.bitrate_kbps)`,
	`DELETE FROM signal WHERE pop_id = $1 AND (day, title_id, kind, region) IN (SELECT day, title_id, kind, region FROM signal WHERE pop_id = $2)`,
	`DELETE FROM pop_traffic WHERE pop_id = $1 AND minute IN (SELECT minute FROM pop_traffic WHERE pop_id = $2)`,
	`DELETE FROM fetched_day WHERE pop_id = $1 AND day IN (SELECT day FROM fetched_day WHERE pop_id = $2)`,
	`DELETE FROM watch_through_daily WHERE pop_id = $1 AND day IN (SELECT day FROM watch_through_daily WHERE pop_id = $2)`,
}

// RenamePoP gives a PoP a new id, with its views, plans and inventory, in one
// transaction. Its appliances keep their ids, and so their credentials and their disks.
// So does the implicit appliance of a PoP that lists none, although it is named after
// the old id.
func (d *DB) RenamePoP(ctx context.Context, oldID, newID string) error {
	oldID = storable(oldID)
	newID, err := catalog.CleanID(newID)
	if err != nil {
		return fmt.Errorf("the new id: %w", err)
	}
	return d.inTx(ctx, func(tx pgx.Tx) error {
		for _, lock := range []string{catalogLock, demandLock} {
			if err := lockUntilCommit(ctx, tx, lock); err != nil {
				return err
			}
		}
		applianceIDs, err := collect(ctx, tx, pgx.RowTo[string], `SELECT appliance_id FROM appliance WHERE pop_id = $1`, oldID)
		if err != nil {
			return fmt.Errorf("list the PoP's appliances: %w", err)
		}
		if err := lockPlans(ctx, tx, applianceIDs); err != nil {
			return err
		}
		if err := copyPoP(ctx, tx, oldID, newID); err != nil {
			return err
		}
		// This also defers the appliances' reports of fills, which would add rows under the old id.
		if err := announceActivePlans(ctx, tx, applianceIDs); err != nil {
			return err
		}
		var statements pgx.Batch
		for _, merge := range mergeHistories {
			statements.Queue(merge, oldID, newID)
		}
		statements.Queue(`
			UPDATE outbox SET payload = jsonb_set(payload::jsonb, '{pop_id}', to_jsonb($2::text))::text WHERE pop_id = $1`, oldID, newID)
		for _, table := range popTables {
			statements.Queue(`UPDATE `+table+` SET pop_id = $2 WHERE pop_id = $1`, oldID, newID)
		}
		statements.Queue(`DELETE FROM pop WHERE pop_id = $1`, oldID)
		// Any payload but a span of time makes every advisor drop its cached demand.
		statements.Queue(`SELECT pg_notify('late_views', 'all')`)
		if err := tx.SendBatch(ctx, &statements).Close(); err != nil {
			return fmt.Errorf("rename the PoP: %w", err)
		}
		return nil
	})
}

// copyPoP adds the PoP's row under the new id, so that the other tables' foreign keys
// can be moved to it.
func copyPoP(ctx context.Context, tx pgx.Tx, oldID, newID string) error {
	type idsInUse struct{ OldID, NewID bool }
	inUse, err := collectOne(ctx, tx, pgx.RowToStructByName[idsInUse], `
		SELECT EXISTS (SELECT FROM pop WHERE pop_id = $1) AS old_id, EXISTS (SELECT FROM pop WHERE pop_id = $2) AS new_id`, oldID, newID)
	switch {
	case err != nil:
		return fmt.Errorf("look up the PoP: %w", err)
	case !inUse.OldID:
		return notFound(pgx.ErrNoRows, "PoP", oldID)
	case inUse.NewID:
		return fmt.Errorf("there is already a PoP %q", newID)
	}
	_, err = tx.Exec(ctx, `
		INSERT INTO pop SELECT renamed.* FROM pop, jsonb_populate_record(pop, jsonb_build_object('pop_id', $2::text)) renamed
		WHERE pop.pop_id = $1`, oldID, newID)
	if err != nil {
		return fmt.Errorf("add the PoP under its new id: %w", err)
	}
	return nil
}
