package db

import (
	"context"
	"time"

	"github.com/jackc/pgx/v5"

	"cacheadvisor/internal/shared/catalog"
	"cacheadvisor/internal/shared/event"
)

// bookDemand books each row to the viewer's own PoP. What that PoP's viewers were
// served elsewhere is its miss, whose cause follows from its inventory and queue.
// It returns the rows for the history, which has only video: the planner adds what
// a video needs to play.
const bookDemand = `
	WITH reported AS (
		SELECT d.*, coalesce(home.pop_id, d.served_by) AS pop_id, r.title_id, r.episode_id, r.bitrate_kbps, r.kind
		FROM unnest($1::text[], $2::text[], $3::timestamptz[], $4::bigint[], $5::bigint[], $6::bigint[], $7::bigint[], $8::bigint[], $9::bigint[])
			d (served_by, steered_from, at, rendition_id, requests, bytes, hit, not_filled, unhealthy)
		LEFT JOIN pop home ON home.pop_id = d.steered_from
		LEFT JOIN rendition r USING (rendition_id)),
	booked AS (
		SELECT pop_id, at, requests, bytes, hit, not_filled, unhealthy FROM reported WHERE pop_id = served_by
		UNION ALL
		SELECT pop_id, at, requests, bytes, 0, bytes * (queued AND NOT held)::int, bytes * held::int
		FROM reported d, LATERAL (SELECT
			EXISTS (SELECT FROM appliance a JOIN pop_cache_entry e USING (appliance_id)
				WHERE a.pop_id = d.pop_id AND e.rendition_id = d.rendition_id) AS held,
			EXISTS (SELECT FROM appliance a JOIN pop_fill_queue q USING (appliance_id)
				WHERE a.pop_id = d.pop_id AND q.rendition_id = d.rendition_id
					AND q.status IN ('pending', 'in_progress', 'failed')) AS queued) home
		WHERE pop_id <> served_by),
	traffic AS (
		INSERT INTO pop_traffic AS t
		-- A cause from a newer release falls to "not planned", so the total stays right.
		SELECT pop_id, date_trunc('minute', at), sum(requests), sum(hit), sum(bytes - hit - not_filled - unhealthy), sum(not_filled), sum(unhealthy)
		FROM booked GROUP BY 1, 2 ORDER BY 1, 2
		ON CONFLICT (pop_id, minute) DO UPDATE SET
			requests = t.requests + excluded.requests,
			hit_bytes = t.hit_bytes + excluded.hit_bytes,
			not_planned_bytes = t.not_planned_bytes + excluded.not_planned_bytes,
			not_filled_bytes = t.not_filled_bytes + excluded.not_filled_bytes,
			holder_unhealthy_bytes = t.holder_unhealthy_bytes + excluded.holder_unhealthy_bytes)
	SELECT pop_id, title_id, episode_id, bitrate_kbps, at, requests AS views, bytes FROM reported WHERE kind = 'video' AND bytes > 0`

// applyDemand adds what viewers asked for to the PoPs' traffic, and to the
// history from which the next plans are made.
func applyDemand(ctx context.Context, tx pgx.Tx, reports []event.Status, reporters map[string]*reporter) error {
	var servedBy, steeredFrom []string
	var times []time.Time
	var renditions, requests, bytes, hits, notFilled, unhealthy []int64
	for _, r := range reports {
		for _, d := range r.Demand {
			servedBy, steeredFrom = append(servedBy, reporters[r.ApplianceID].popID), append(steeredFrom, storable(d.PoPID))
			times, renditions = append(times, r.At), append(renditions, int64(d.RenditionID))
			requests, bytes, hits = append(requests, d.Requests), append(bytes, d.Bytes()), append(hits, d.HitBytes)
			notFilled, unhealthy = append(notFilled, d.MissBytes[event.NotFilled]), append(unhealthy, d.MissBytes[event.HolderUnhealthy])
		}
	}
	if len(times) == 0 {
		return nil
	}
	history, err := collect(ctx, tx, pgx.RowToStructByName[catalog.Demand], bookDemand,
		servedBy, steeredFrom, times, renditions, requests, bytes, hits, notFilled, unhealthy)
	if err != nil {
		return err
	}
	return addRequestSums(ctx, tx, history, nil)
}
