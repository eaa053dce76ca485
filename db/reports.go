package db

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/jackc/pgx/v5"

	"cacheadvisor/internal/shared/catalog"
	"cacheadvisor/internal/shared/event"
	"cacheadvisor/internal/sqlstore"
)

// reporter is an appliance whose reports are being applied.
type reporter struct {
	popID       string
	seq         int64 // of the newest report applied
	hasDeferred bool
}

// ApplyReports records what appliances have said, and returns the ids of those
// that are not in the fleet. A report no newer than one already applied counts
// only for its acknowledgements, so demand is counted once however often it is
// delivered and however many advisors read it.
//
// It never waits for a plan's commit. One frozen 'advisor run' would otherwise
// stop the reader of the status topic, and every PoP would look silent. What an
// appliance says of its fills while its plan is being committed is kept, and
// applied by a later call, which need have no reports of its own.
func (d *DB) ApplyReports(ctx context.Context, reports []event.Status, now time.Time) (unknown []string, err error) {
	if err := d.RecordAcks(ctx, reports, now); err != nil {
		return nil, err
	}
	reports = slices.SortedStableFunc(slices.Values(reports), func(a, b event.Status) int { return cmp.Compare(a.Seq, b.Seq) })
	reports = slices.DeleteFunc(reports, func(r event.Status) bool {
		return len(r.Renditions) == 0 && len(r.Demand) == 0 && r.Health == nil &&
			r.FillBytes == 0 && r.WatchThrough == catalog.WatchThrough{}
	})
	err = d.inBriefTx(ctx, func(tx pgx.Tx) error {
		reporters, err := lockReporters(ctx, tx, reports)
		if err != nil {
			return err
		}
		var fresh []event.Status
		for _, r := range reports {
			from := reporters[r.ApplianceID]
			if from == nil {
				unknown = append(unknown, r.ApplianceID)
				continue
			}
			if r.Seq <= from.seq {
				continue
			}
			from.seq = r.Seq
			if r.At.After(now) {
				r.At = now
			}
			fresh = append(fresh, r)
		}
		if len(reporters) == 0 {
			return nil
		}
		if err := applyHealth(ctx, tx, fresh); err != nil {
			return err
		}
		if err := applyOrDeferFills(ctx, tx, fresh, reporters, now); err != nil {
			return err
		}
		return applyDemand(ctx, tx, fresh, reporters)
	})
	if err != nil {
		return nil, fmt.Errorf("record reports: %w", err)
	}
	return unknown, nil
}

// RecordAcks records only the reports' acknowledgements.
func (d *DB) RecordAcks(ctx context.Context, reports []event.Status, now time.Time) error {
	var purges, appliances []string
	for _, r := range reports {
		for _, ack := range r.Acks {
			// An appliance cannot have enforced a purge in full before its acceptance.
			if ack.Seq > 0 {
				purges = append(purges, storable(ack.PurgeID))
				appliances = append(appliances, storable(r.ApplianceID))
			}
		}
	}
	if len(purges) == 0 {
		return nil
	}
	// Rows are locked in order, because two readers may have the same acknowledgements.
	// The commit need not wait for the disk: after a crash the appliance is asked again.
	_, err := d.pool.Exec(ctx, `
		WITH recorded AS (
			UPDATE purge_ack SET acknowledged_at = $3 WHERE (purge_id, appliance_id) IN (
				SELECT purge_id, appliance_id FROM unnest($1::text[], $2::text[]) given (purge_id, appliance_id)
				JOIN purge_ack k USING (purge_id, appliance_id) WHERE acknowledged_at IS NULL ORDER BY 1, 2 FOR UPDATE OF k))
		SELECT set_config('synchronous_commit', 'off', true)`, purges, appliances, now)
	if err != nil {
		return fmt.Errorf("record acknowledgements: %w", err)
	}
	return nil
}

// NoteSigners records that some appliances have signed a report. It returns those
// of the others that had done so before this call.
func (d *DB) NoteSigners(ctx context.Context, signers, others []string) ([]string, error) {
	known, err := collect(ctx, d.pool, pgx.RowTo[string], `
		WITH noted AS (
			INSERT INTO signing_appliance SELECT appliance_id FROM appliance WHERE appliance_id = ANY($1) ORDER BY 1
			ON CONFLICT DO NOTHING)
		SELECT appliance_id FROM signing_appliance WHERE appliance_id = ANY($2)`, signers, others)
	if err != nil {
		return nil, fmt.Errorf("record who signs reports: %w", err)
	}
	return known, nil
}

// lockReporters keeps other advisors from applying the same reports. It also takes
// the appliances that have deferred reports.
func lockReporters(ctx context.Context, tx pgx.Tx, reports []event.Status) (map[string]*reporter, error) {
	var ids []string
	for _, r := range reports {
		ids = append(ids, r.ApplianceID)
	}
	// The update that never happens locks a row that is already there.
	err := tx.QueryRow(ctx, `
		WITH reporting AS (
			SELECT appliance_id FROM appliance WHERE appliance_id = ANY($1) UNION SELECT appliance_id FROM deferred_report),
		locked AS (
			INSERT INTO appliance_health (appliance_id, report_seq) SELECT appliance_id, 0 FROM reporting ORDER BY appliance_id COLLATE "C"
			ON CONFLICT (appliance_id) DO UPDATE SET report_seq = 0 WHERE false)
		SELECT ARRAY(SELECT appliance_id FROM reporting)`, ids).Scan(&ids)
	if err != nil || len(ids) == 0 {
		return nil, err
	}
	rows, _ := tx.Query(ctx, `
		SELECT appliance_id, pop_id, report_seq, appliance_id IN (SELECT appliance_id FROM deferred_report) AS has_deferred
		FROM appliance JOIN appliance_health USING (appliance_id) WHERE appliance_id = ANY($1)`, ids)
	reporters := map[string]*reporter{}
	type reporterRow struct {
		ApplianceID, PoPID string
		ReportSeq          int64
		HasDeferred        bool
	}
	err = sqlstore.ForEachNamed(rows, func(row *reporterRow) error {
		reporters[row.ApplianceID] = &reporter{popID: row.PoPID, seq: row.ReportSeq, hasDeferred: row.HasDeferred}
		return nil
	})
	return reporters, err
}

func applyHealth(ctx context.Context, tx pgx.Tx, reports []event.Status) error {
	newest := map[string]event.Status{}
	for _, r := range reports {
		if r.Health == nil {
			r.Health = newest[r.ApplianceID].Health
			r.At = newest[r.ApplianceID].At
		}
		newest[r.ApplianceID] = r
	}
	var statements pgx.Batch
	for id, r := range newest {
		h := r.Health
		if h == nil {
			statements.Queue(`UPDATE appliance_health SET report_seq = $2 WHERE appliance_id = $1`, id, r.Seq)
			continue
		}
		statements.Queue(`
			UPDATE appliance_health SET report_seq = $2, reported_at = $3, serving = $4, load = $5, connections = $6::bigint,
				max_connections = $7::bigint, stored_bytes = $8, free_bytes = $9, revision = $10, problem = $11
			WHERE appliance_id = $1`,
			id, r.Seq, r.At, h.Serving, h.Load, h.Connections, h.MaxConnections, h.StoredBytes, h.FreeBytes, h.Revision, excerpt(h.Problem))
	}
	return tx.SendBatch(ctx, &statements).Close()
}
