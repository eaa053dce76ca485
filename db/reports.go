package db

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/jackc/pgx/v5"

	"cacheadvisor/internal/shared/event"
)

// reporter is an appliance whose reports are being applied.
type reporter struct {
	popID string
	seq   int64 // of the newest report applied
}

// ApplyReports records what appliances have said, and returns the ids of those
// that are not in the fleet. A report no newer than one already applied counts
// only for its acknowledgements, so demand is counted once however often it is
// delivered and however many advisors read it.
func (d *DB) ApplyReports(ctx context.Context, reports []event.Status, now time.Time) (unknown []string, err error) {
	// Acknowledgements go first and alone: they must not wait for a plan's commit.
	if err := applyAcks(ctx, d.pool, reports, now); err != nil {
		return nil, fmt.Errorf("record acknowledgements: %w", err)
	}
	reports = slices.DeleteFunc(slices.Clone(reports), func(r event.Status) bool {
		return len(r.Renditions) == 0 && len(r.Demand) == 0 && r.Health == nil
	})
	if len(reports) == 0 {
		return nil, nil
	}
	slices.SortStableFunc(reports, func(a, b event.Status) int { return cmp.Compare(a.Seq, b.Seq) })
	err = d.inBriefTx(ctx, func(tx pgx.Tx) error {
		reporters, err := lockReporters(ctx, tx, reports)
		if err != nil {
			return err
		}
		var fresh []event.Status
		for _, r := range reports {
			if from := reporters[r.ApplianceID]; from == nil {
				unknown = append(unknown, r.ApplianceID)
			} else if r.Seq > from.seq {
				from.seq = r.Seq
				if r.At.After(now) {
					r.At = now
				}
				fresh = append(fresh, r)
			}
		}
		if err := applyHealth(ctx, tx, fresh); err != nil {
			return err
		}
		if err := applyRenditions(ctx, tx, fresh, now); err != nil {
			return err
		}
		return applyDemand(ctx, tx, fresh, reporters)
	})
	if err != nil {
		return nil, fmt.Errorf("record reports: %w", err)
	}
	return unknown, nil
}

func applyAcks(ctx context.Context, q querier, reports []event.Status, now time.Time) error {
	var purges, appliances []string
	for _, r := range reports {
		for _, ack := range r.Acks {
			// An appliance cannot have enforced a purge in full before its acceptance.
			if ack.Seq > 0 {
				purges, appliances = append(purges, ack.PurgeID), append(appliances, r.ApplianceID)
			}
		}
	}
	if len(purges) == 0 {
		return nil
	}
	_, err := q.Exec(ctx, `
		UPDATE purge_ack SET acknowledged_at = $3
		WHERE acknowledged_at IS NULL AND (purge_id, appliance_id) IN (SELECT * FROM unnest($1::text[], $2::text[]))`,
		purges, appliances, now)
	return err
}

// lockReporters takes the locks that a plan's commit takes, in the same order.
func lockReporters(ctx context.Context, tx pgx.Tx, reports []event.Status) (map[string]*reporter, error) {
	ids := make([]string, len(reports))
	for i, r := range reports {
		ids[i] = r.ApplianceID
	}
	// The update that never happens locks a row that is already there.
	_, err := tx.Exec(ctx, `
		INSERT INTO appliance_revision
		SELECT appliance_id, 0 FROM appliance WHERE appliance_id = ANY($1) ORDER BY appliance_id COLLATE "C"
		ON CONFLICT (appliance_id) DO UPDATE SET revision = 0 WHERE false`, ids)
	if err != nil {
		return nil, err
	}
	rows, _ := tx.Query(ctx, `
		SELECT appliance_id, pop_id, coalesce(report_seq, 0)
		FROM appliance LEFT JOIN appliance_health USING (appliance_id) WHERE appliance_id = ANY($1)`, ids)
	reporters := map[string]*reporter{}
	var id string
	var row reporter
	_, err = pgx.ForEachRow(rows, []any{&id, &row.popID, &row.seq}, func() error {
		reporters[id] = new(row)
		return nil
	})
	return reporters, err
}

func applyHealth(ctx context.Context, tx pgx.Tx, reports []event.Status) error {
	newest, inventorySeq := map[string]event.Status{}, map[string]int64{}
	for _, r := range reports {
		if len(r.Renditions) > 0 {
			inventorySeq[r.ApplianceID] = r.Seq
		}
		if r.Health == nil {
			r.Health, r.At = newest[r.ApplianceID].Health, newest[r.ApplianceID].At
		}
		newest[r.ApplianceID] = r
	}
	var statements pgx.Batch
	for id, r := range newest {
		statements.Queue(`
			INSERT INTO appliance_health AS h (appliance_id, report_seq, inventory_seq) VALUES ($1, $2, $3)
			ON CONFLICT (appliance_id) DO UPDATE SET report_seq = $2, inventory_seq = greatest(h.inventory_seq, $3)`,
			id, r.Seq, inventorySeq[id])
		if h := r.Health; h != nil {
			statements.Queue(`
				UPDATE appliance_health SET reported_at = $2, serving = $3, load = $4, connections = $5::bigint,
					max_connections = $6::bigint, stored_bytes = $7, free_bytes = $8, revision = $9, problem = $10
				WHERE appliance_id = $1`,
				id, r.At, h.Serving, h.Load, h.Connections, h.MaxConnections, h.StoredBytes, h.FreeBytes, h.Revision, excerpt(h.Problem))
		}
	}
	return tx.SendBatch(ctx, &statements).Close()
}
