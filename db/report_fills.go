package db

import (
	"context"
	"time"

	"github.com/jackc/pgx/v5"

	"cacheadvisor/internal/shared/event"
)

// reported starts each statement below with the table "reported": the last word
// on each version of a rendition. is_current is false for a version that the
// catalogue has replaced, which may be in the inventory but never in the queue.
const reported = `
	WITH reported AS (
		SELECT DISTINCT ON (s.appliance_id, s.rendition_id, s.version) s.*, a.pop_id, r.title_id,
			s.version = r.rendition_version AS is_current,
			CASE WHEN s.version = r.rendition_version THEN r.size_bytes ELSE s.bytes_done END AS size_bytes
		FROM unnest(@appliances::text[], @renditions::bigint[], @versions::text[], @states::text[],
				@bytes::bigint[], @causes::text[], @times::timestamptz[])
			WITH ORDINALITY s (appliance_id, rendition_id, version, state, bytes_done, cause, at, n)
		JOIN appliance a USING (appliance_id)
		JOIN rendition r USING (rendition_id)
		ORDER BY s.appliance_id, s.rendition_id, s.version, s.n DESC)`

const forgetUnheld = reported + `
	DELETE FROM pop_cache_entry e USING reported s
	WHERE (e.appliance_id, e.rendition_id, e.rendition_version) = (s.appliance_id, s.rendition_id, s.version)
		AND s.state <> 'completed'`

const recordHeld = reported + `
	INSERT INTO pop_cache_entry AS e (appliance_id, rendition_id, pop_id, title_id, rendition_version, size_bytes, cached_at)
	SELECT DISTINCT ON (appliance_id, rendition_id) appliance_id, rendition_id, pop_id, title_id, version, size_bytes, at
	FROM reported WHERE state = 'completed' ORDER BY appliance_id, rendition_id, n DESC
	ON CONFLICT (appliance_id, rendition_id) DO UPDATE
	SET (rendition_version, size_bytes, cached_at) = (excluded.rendition_version, excluded.size_bytes, excluded.cached_at)
	WHERE e.rendition_version <> excluded.rendition_version`

// reopenMissing keeps the queue equal to the plan minus the inventory when
// planned content is lost, or is wanted again after a purge.
const reopenMissing = reported + `,
	missing AS MATERIALIZED (
		SELECT * FROM reported s
		WHERE is_current AND state <> 'completed'
			AND NOT EXISTS (
				SELECT FROM pop_fill_queue q
				WHERE (q.appliance_id, q.rendition_id) = (s.appliance_id, s.rendition_id)
					AND q.status IN ('pending', 'in_progress', 'failed'))
			AND rendition_id NOT IN (SELECT rendition_id FROM purged_renditions(@now))),
	planned AS MATERIALIZED (
		SELECT p.plan_id, pa.appliance_id, item.*
		FROM plan p JOIN plan_appliance pa USING (plan_id), unnest(pa.rendition_ids, pa.priorities) item (rendition_id, priority)
		WHERE p.state = 'active' AND (p.pop_id, pa.appliance_id) IN (SELECT pop_id, appliance_id FROM missing))
	INSERT INTO pop_fill_queue (plan_id, pop_id, appliance_id, title_id, rendition_id, rendition_version,
		size_bytes, fill_priority, scheduled_at)
	SELECT plan_id, pop_id, appliance_id, title_id, rendition_id, version, size_bytes, priority, at
	FROM missing JOIN planned USING (appliance_id, rendition_id)
	ON CONFLICT DO NOTHING`

const advanceQueue = reported + `
	UPDATE pop_fill_queue q SET
		status = CASE s.state WHEN 'dropped' THEN 'pending' ELSE s.state END,
		rendition_version = s.version,
		size_bytes = s.size_bytes,
		bytes_done = CASE s.state WHEN 'completed' THEN s.size_bytes ELSE s.bytes_done END,
		cause = s.cause,
		started_at = coalesce(q.started_at, CASE WHEN s.state NOT IN ('pending', 'dropped') THEN s.at END),
		completed_at = CASE s.state WHEN 'completed' THEN s.at END
	FROM reported s
	WHERE (q.appliance_id, q.rendition_id) = (s.appliance_id, s.rendition_id) AND s.is_current
		AND q.status IN ('pending', 'in_progress', 'failed')`

// applyRenditions brings the inventory and the queue in line with reports, given oldest first.
func applyRenditions(ctx context.Context, tx pgx.Tx, reports []event.Status, now time.Time) error {
	var appliances, versions, states, causes []string
	var renditions, bytes []int64
	var times []time.Time
	for _, report := range reports {
		for _, r := range report.Renditions {
			appliances, times = append(appliances, report.ApplianceID), append(times, report.At)
			renditions, versions = append(renditions, int64(r.RenditionID)), append(versions, r.Version)
			states, bytes, causes = append(states, string(r.State)), append(bytes, r.BytesDone), append(causes, excerpt(r.Cause))
		}
	}
	if len(renditions) == 0 {
		return nil
	}
	args := pgx.NamedArgs{
		"appliances": appliances, "renditions": renditions, "versions": versions,
		"states": states, "bytes": bytes, "causes": causes, "times": times, "now": now,
	}
	var statements pgx.Batch
	for _, sql := range []string{forgetUnheld, recordHeld, reopenMissing, advanceQueue} {
		statements.Queue(sql, args)
	}
	return tx.SendBatch(ctx, &statements).Close()
}
