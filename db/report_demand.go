package db

import (
	"context"
	"time"

	"github.com/jackc/pgx/v5"

	"cacheadvisor/internal/shared/event"
)

// applyDemand adds what viewers asked for to the PoP's traffic, and to the
// history from which the next plan is made.
func applyDemand(ctx context.Context, tx pgx.Tx, reports []event.Status, reporters map[string]*reporter) error {
	var pops []string
	var times []time.Time
	var renditions, requests, hits, notPlanned, notFilled, unhealthy []int64
	for _, r := range reports {
		for _, d := range r.Demand {
			pops, times = append(pops, reporters[r.ApplianceID].popID), append(times, r.At)
			renditions, requests, hits = append(renditions, int64(d.RenditionID)), append(requests, d.Requests), append(hits, d.HitBytes)
			late, down := d.MissBytes[event.NotFilled], d.MissBytes[event.HolderUnhealthy]
			// A cause from a newer release counts as not planned, so the total stays right.
			notPlanned, notFilled, unhealthy = append(notPlanned, d.Bytes()-d.HitBytes-late-down), append(notFilled, late), append(unhealthy, down)
		}
	}
	if len(pops) == 0 {
		return nil
	}
	_, err := tx.Exec(ctx, `
		WITH demand AS (
			SELECT * FROM unnest($1::text[], $2::timestamptz[], $3::bigint[], $4::bigint[], $5::bigint[], $6::bigint[], $7::bigint[], $8::bigint[])
				d (pop_id, at, rendition_id, requests, hit, not_planned, not_filled, unhealthy))
		INSERT INTO pop_traffic AS t
		SELECT pop_id, date_trunc('minute', at), sum(requests), sum(hit), sum(not_planned), sum(not_filled), sum(unhealthy)
		FROM demand GROUP BY 1, 2 ORDER BY 1, 2
		ON CONFLICT (pop_id, minute) DO UPDATE SET
			requests = t.requests + excluded.requests,
			hit_bytes = t.hit_bytes + excluded.hit_bytes,
			not_planned_bytes = t.not_planned_bytes + excluded.not_planned_bytes,
			not_filled_bytes = t.not_filled_bytes + excluded.not_filled_bytes,
			holder_unhealthy_bytes = t.holder_unhealthy_bytes + excluded.holder_unhealthy_bytes`,
		pops, times, renditions, requests, hits, notPlanned, notFilled, unhealthy)
	return err
}
