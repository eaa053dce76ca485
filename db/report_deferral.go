package db

import (
	"cmp"
	"context"
	"encoding/json"
	"maps"
	"slices"
	"time"

	"github.com/jackc/pgx/v5"

	"cacheadvisor/internal/shared/event"
)

// applyOrDeferFills applies what reports say of fills, after what was deferred
// for the same appliances. It defers that part again for an appliance whose
// revision is locked, which means that a plan is rewriting its queue.
func applyOrDeferFills(ctx context.Context, tx pgx.Tx, fresh []event.Status, reporters map[string]*reporter, now time.Time) error {
	fresh = slices.DeleteFunc(slices.Clone(fresh), func(r event.Status) bool { return len(r.Renditions) == 0 })
	isFree := map[string]bool{}
	for _, r := range fresh {
		isFree[r.ApplianceID] = false
	}
	for id, r := range reporters {
		if r.hasDeferred {
			isFree[id] = false
		}
	}
	if len(isFree) == 0 {
		return nil
	}
	free, err := collect(ctx, tx, pgx.RowTo[string], `
		SELECT appliance_id FROM appliance_revision WHERE appliance_id = ANY($1) FOR UPDATE SKIP LOCKED`, slices.Collect(maps.Keys(isFree)))
	if err != nil {
		return err
	}
	for _, id := range free {
		isFree[id] = true
	}
	due, err := takeDeferred(ctx, tx, free)
	if err != nil {
		return err
	}
	for _, r := range fresh {
		if isFree[r.ApplianceID] {
			due = append(due, r)
		} else if err := deferReport(ctx, tx, r); err != nil {
			return err
		}
	}
	_, err = tx.Exec(ctx, `
		UPDATE appliance_health SET inventory_seq = greatest(inventory_seq + 1, report_seq) WHERE appliance_id = ANY($1)`, free)
	if err != nil {
		return err
	}
	return applyRenditions(ctx, tx, due, now)
}

// takeDeferred removes and returns the appliances' deferred reports, oldest first.
func takeDeferred(ctx context.Context, tx pgx.Tx, applianceIDs []string) ([]event.Status, error) {
	reports, err := collect(ctx, tx, pgx.RowTo[event.Status], `
		DELETE FROM deferred_report WHERE appliance_id = ANY($1) RETURNING report::json`, applianceIDs)
	slices.SortFunc(reports, func(a, b event.Status) int { return cmp.Compare(a.Seq, b.Seq) })
	return reports, err
}

// deferReport cleans the report first. Once it is stored, a value that Postgres
// refuses could no longer be set aside with its message.
func deferReport(ctx context.Context, tx pgx.Tx, r event.Status) error {
	fills := event.Status{ApplianceID: r.ApplianceID, At: plausibleTime(r.At.UTC()), Seq: r.Seq, Renditions: slices.Clone(r.Renditions)}
	for i, rendition := range fills.Renditions {
		fills.Renditions[i].Version = excerpt(rendition.Version)
	}
	text, err := json.Marshal(fills)
	if err == nil {
		_, err = tx.Exec(ctx, `INSERT INTO deferred_report VALUES ($1, $2, $3) ON CONFLICT DO NOTHING`, r.ApplianceID, r.Seq, string(text))
	}
	return err
}
