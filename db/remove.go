package db

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/jackc/pgx/v5"

	"cacheadvisor/internal/shared/event"
)

// Removal describes what goes along with an appliance, a PoP or a title that is removed.
type Removal struct {
	Appliances []string `json:"appliances"`
	// StillReporting lists those of the appliances that reported in the last minute.
	StillReporting []string `json:"still_reporting"`
	// OwedAcknowledgements is how many the appliances owed. No purge waits for them any more.
	OwedAcknowledgements int64 `json:"owed_acknowledgements"`
	Credentials          int64 `json:"credentials"`
	Files                int64 `json:"files"` // of a title
	HeldBytes            int64 `json:"held_bytes"`
	QueuedFills          int64 `json:"queued_fills"`
}

// PreviewRemoval returns what Remove would return, and changes nothing.
func (d *DB) PreviewRemoval(ctx context.Context, kind, id string, now time.Time) (r Removal, err error) {
	err = d.inSnapshot(ctx, func(tx pgx.Tx) error {
		r, err = previewRemoval(ctx, tx, kind, storable(id), now)
		return err
	})
	return r, err
}

// Remove removes an appliance, a PoP or a title, in one transaction. kind is
// "appliance", "pop" or "title". The views of a PoP or a title stay, so importing it
// again brings its history back. Removing a title is not a takedown: appliances keep
// their copies until they need the room.
func (d *DB) Remove(ctx context.Context, kind, id string, now time.Time) (r Removal, err error) {
	id = storable(id)
	err = d.inTx(ctx, func(tx pgx.Tx) error {
		if err := lockUntilCommit(ctx, tx, catalogLock); err != nil {
			return err
		}
		r, err = previewRemoval(ctx, tx, kind, id, now)
		if err != nil {
			return err
		}
		if kind == "title" {
			return removeTitle(ctx, tx, id, now)
		}
		if err := removeAppliances(ctx, tx, r.Appliances); err != nil {
			return err
		}
		if kind == "pop" {
			return removePoP(ctx, tx, id)
		}
		return nil
	})
	return r, err
}

// checkRemovable returns an error if there is no such thing, or if it must stay.
func checkRemovable(ctx context.Context, tx pgx.Tx, kind, id string) error {
	type lookup struct{ Found, IsOnlyAppliance bool }
	target, err := collectOne(ctx, tx, pgx.RowToStructByName[lookup], `
		SELECT
			CASE $1::text
				WHEN 'appliance' THEN EXISTS (SELECT FROM appliance WHERE appliance_id = $2)
				WHEN 'pop' THEN EXISTS (SELECT FROM pop WHERE pop_id = $2)
				ELSE $1 = 'title' AND EXISTS (SELECT FROM title WHERE title_id = $2) END AS found,
			$1 = 'appliance' AND 1 = (SELECT count(*) FROM appliance a JOIN appliance USING (pop_id) WHERE a.appliance_id = $2)
				AS is_only_appliance`,
		kind, id)
	switch {
	case err != nil:
		return fmt.Errorf("look up the %s: %w", kind, err)
	case !target.Found:
		return notFound(pgx.ErrNoRows, kind, id)
	case target.IsOnlyAppliance:
		// A PoP with no appliance is given an implicit one, and every purge would then wait for that.
		return errors.New("it is its PoP's only appliance: import its successor first, or remove the PoP")
	}
	return nil
}

func previewRemoval(ctx context.Context, tx pgx.Tx, kind, id string, now time.Time) (Removal, error) {
	if err := checkRemovable(ctx, tx, kind, id); err != nil {
		return Removal{}, err
	}
	removal, err := collectOne(ctx, tx, pgx.RowToStructByName[Removal], `
		WITH going AS (
			SELECT appliance_id FROM appliance WHERE $1::text = 'appliance' AND appliance_id = $2 OR $1 = 'pop' AND pop_id = $2),
		title AS (SELECT $2 AS title_id WHERE $1 = 'title')
		SELECT
			ARRAY(SELECT appliance_id FROM going ORDER BY 1) AS appliances,
			ARRAY(SELECT appliance_id FROM going JOIN appliance_health USING (appliance_id)
				WHERE reported_at > $3::timestamptz - interval '1 minute' ORDER BY 1) AS still_reporting,
			(SELECT count(*) FROM going JOIN purge_ack USING (appliance_id) JOIN purges_in_force($3) USING (purge_id)
				WHERE acknowledged_at IS NULL) AS owed_acknowledgements,
			(SELECT count(*) FROM going JOIN credential USING (appliance_id)) AS credentials,
			(SELECT capped(coalesce(sum(file_count), 0)) FROM title JOIN rendition USING (title_id)) AS files,
			(SELECT capped(coalesce(sum(size_bytes), 0)) FROM pop_cache_entry
				WHERE appliance_id = ANY(ARRAY(TABLE going)) OR title_id = (TABLE title)) AS held_bytes,
			(SELECT count(*) FROM pop_fill_queue
				WHERE `+openFill+` AND (appliance_id = ANY(ARRAY(TABLE going)) OR title_id = (TABLE title))) AS queued_fills`,
		kind, id, now)
	if err != nil {
		return removal, fmt.Errorf("count what would be removed: %w", err)
	}
	return removal, nil
}

// lockPlans takes the locks of DB.LockPoP for the PoPs of some appliances, so that no
// run can plan them until the commit.
func lockPlans(ctx context.Context, tx pgx.Tx, applianceIDs []string) error {
	popIDs, err := collect(ctx, tx, pgx.RowTo[string],
		`SELECT DISTINCT pop_id FROM appliance WHERE appliance_id = ANY($1) ORDER BY 1`, applianceIDs)
	if err != nil {
		return fmt.Errorf("look up the PoPs: %w", err)
	}
	for _, popID := range popIDs {
		if err := lockUntilCommit(ctx, tx, "cacheadvisor plan "+popID); err != nil {
			return err
		}
	}
	return nil
}

// removeAppliances deletes the acknowledgements that the appliances still owe, but keeps
// those that they gave, as the record of each takedown.
func removeAppliances(ctx context.Context, tx pgx.Tx, ids []string) error {
	if err := lockPlans(ctx, tx, ids); err != nil {
		return err
	}
	var statements pgx.Batch
	// Applying a report locks this row, so once it is deleted no report can add to the queue.
	statements.Queue(`DELETE FROM appliance_revision WHERE appliance_id = ANY($1)`, ids)
	statements.Queue(`DELETE FROM appliance WHERE appliance_id = ANY($1)`, ids)
	statements.Queue(`UPDATE pop_fill_queue SET status = 'superseded' WHERE appliance_id = ANY($1) AND `+openFill, ids)
	statements.Queue(`DELETE FROM credential WHERE appliance_id = ANY($1)`, ids)
	statements.Queue(`DELETE FROM purge_ack WHERE appliance_id = ANY($1) AND acknowledged_at IS NULL`, ids)
	if err := tx.SendBatch(ctx, &statements).Close(); err != nil {
		return fmt.Errorf("remove the appliances: %w", err)
	}
	return nil
}

// removePoP must be called after removeAppliances. Deleting the PoP's row also deletes
// its plans and runs.
func removePoP(ctx context.Context, tx pgx.Tx, id string) error {
	var statements pgx.Batch
	statements.Queue(`DELETE FROM pop_fill_queue WHERE pop_id = $1`, id)
	statements.Queue(`DELETE FROM outbox WHERE pop_id = $1`, id)
	statements.Queue(`DELETE FROM pin WHERE pop_id = $1`, id)
	statements.Queue(`DELETE FROM pop WHERE pop_id = $1`, id)
	if err := tx.SendBatch(ctx, &statements).Close(); err != nil {
		return fmt.Errorf("remove the PoP: %w", err)
	}
	return nil
}

// removeTitle retires the title's files as an import that no longer listed them would.
// Its licences and purges stay in force.
func removeTitle(ctx context.Context, tx pgx.Tx, id string, now time.Time) error {
	var statements pgx.Batch
	statements.Queue(`
		WITH gone AS (
			DELETE FROM cdn_segment WHERE rendition_id IN (SELECT rendition_id FROM rendition WHERE title_id = $1) RETURNING *)
		INSERT INTO retired_segment (path, rendition_id, rendition_version, title_id, size_bytes, sha256, md5)
		SELECT g.path, rendition_id, r.rendition_version, g.title_id, g.size_bytes, g.sha256, g.md5
		FROM gone g JOIN rendition r USING (rendition_id)
		ON CONFLICT DO NOTHING`, id)
	statements.Queue(`
		UPDATE rendition SET (size_bytes, file_count, rendition_version, retired) = (0, 0, '', true) WHERE title_id = $1`, id)
	statements.Queue(`DELETE FROM pin WHERE title_id = $1`, id)
	statements.Queue(`DELETE FROM release WHERE title_id = $1`, id)
	statements.Queue(`DELETE FROM title WHERE title_id = $1`, id)
	if err := tx.SendBatch(ctx, &statements).Close(); err != nil {
		return fmt.Errorf("remove the title: %w", err)
	}
	applianceIDs, err := collect(ctx, tx, pgx.RowTo[string],
		`SELECT DISTINCT appliance_id FROM pop_fill_queue WHERE title_id = $1 AND `+openFill, id)
	if err != nil {
		return fmt.Errorf("find the title's fills: %w", err)
	}
	if err := announceActivePlans(ctx, tx, applianceIDs); err != nil {
		return err
	}
	if err := noteCatalogChange(ctx, tx); err != nil {
		return err
	}
	return closeVoidFills(ctx, tx, now)
}

// announceActivePlans tells some appliances to fetch their plan again.
func announceActivePlans(ctx context.Context, tx pgx.Tx, applianceIDs []string) error {
	fills, err := collect(ctx, tx, pgx.RowToStructByNameLax[event.Fill], `
		SELECT pop_id, appliance_id, plan_number, day - date '1970-01-01' AS day
		FROM appliance JOIN plan USING (pop_id) WHERE appliance_id = ANY($1) AND state = 'active'
		ORDER BY appliance_id COLLATE "C"`, applianceIDs)
	if err != nil {
		return fmt.Errorf("read the active plans: %w", err)
	}
	return announceFills(ctx, tx, fills)
}
