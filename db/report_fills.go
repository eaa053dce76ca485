package db

import (
	"context"
	"time"

	"github.com/jackc/pgx/v5"

	"cacheadvisor/internal/shared/event"
)

// The statements below keep the queue equal to the plan less the inventory.
//
// Take a plan that wants the first 300 MB of a film whose files have 7 MB each.
// The appliance fills 42 files and reports "completed" with 294 MB. Only it knows
// where the files end, so its report closes the row. The inventory notes both
// figures: size_bytes is 294 MB, and start_bytes is 300 MB. The next night compares
// its plan with start_bytes. If it compared with size_bytes, it would queue the
// last 6 MB again every night.
//
// If that night wants 500 MB, a new row opens with 294 MB done. The entry stays in
// the inventory while the appliance reports its progress, so viewers are still
// steered to it.

// reported starts each statement with the table "reported": the newest report on each
// version of a rendition. is_current is false for a version that the catalogue has
// replaced, which may be in the inventory but never in the queue. queued_start is
// NULL if the rendition has no open row.
const reported = `
	WITH reported AS (
		SELECT DISTINCT ON (s.appliance_id, s.rendition_id, s.version) s.*, a.pop_id, r.title_id,
			s.version = r.rendition_version AS is_current,
			CASE WHEN s.version = r.rendition_version THEN r.size_bytes ELSE s.bytes_done END AS size_bytes,
			(SELECT q.start_bytes FROM pop_fill_queue q
				WHERE (q.appliance_id, q.rendition_id) = (s.appliance_id, s.rendition_id) AND q.` + openFill + `) AS queued_start
		FROM unnest(@appliances::text[], @renditions::bigint[], @versions::text[], @states::text[],
				@bytes::bigint[], @causes::text[], @times::timestamptz[])
			WITH ORDINALITY s (appliance_id, rendition_id, version, state, bytes_done, cause, at, n)
		JOIN appliance a USING (appliance_id)
		JOIN rendition r USING (rendition_id)
		ORDER BY s.appliance_id, s.rendition_id, s.version, s.n DESC)`

// plannedForUnqueued adds the table "planned": the active lists of the appliances in
// the table "unqueued". Lists are long, so they are read only when no open row can answer.
const plannedForUnqueued = `
	planned AS MATERIALIZED (
		SELECT p.plan_id, pa.appliance_id, item.rendition_id, item.priority, coalesce(item.start_bytes, 0) AS start_bytes,
			item.n <= pa.hot_count AS hot
		FROM plan p JOIN plan_appliance pa USING (plan_id),
			unnest(pa.rendition_ids, pa.priorities, pa.start_bytes) WITH ORDINALITY item (rendition_id, priority, start_bytes, n)
		WHERE p.state = 'active' AND (p.pop_id, pa.appliance_id) IN (SELECT pop_id, appliance_id FROM unqueued)
			-- IS TRUE makes this a hashed look-up, whatever the planner thinks of the sizes.
			AND (item.rendition_id IN (SELECT rendition_id FROM unqueued)) IS TRUE)`

// forgetUnheld takes out of the inventory what is no longer complete. It keeps a start
// that is being lengthened.
const forgetUnheld = reported + `
	DELETE FROM pop_cache_entry e USING reported s
	WHERE (e.appliance_id, e.rendition_id, e.rendition_version) = (s.appliance_id, s.rendition_id, s.version)
		AND s.state <> 'completed'
		AND NOT (e.start_bytes > 0 AND s.queued_start IS NOT NULL AND s.state <> 'dropped' AND s.bytes_done >= e.size_bytes)`

// recordHeld puts what is complete in the inventory. A rendition that is complete with
// fewer bytes than its size counts as a start, unless it is planned whole. In that case
// it lacks only files that are purged.
const recordHeld = reported + `,
	completed AS MATERIALIZED (
		SELECT DISTINCT ON (appliance_id, rendition_id) *, bytes_done > 0 AND bytes_done < size_bytes AS is_short
		FROM reported WHERE state = 'completed' ORDER BY appliance_id, rendition_id, n DESC),
	unqueued AS (SELECT * FROM completed WHERE is_short AND queued_start IS NULL),` + plannedForUnqueued + `,
	held AS (
		SELECT c.*, CASE WHEN is_short AND wanted IS DISTINCT FROM 0 THEN greatest(wanted, bytes_done) ELSE 0 END AS start_bytes
		FROM completed c LEFT JOIN planned p USING (appliance_id, rendition_id), coalesce(c.queued_start, p.start_bytes) wanted)
	INSERT INTO pop_cache_entry AS e (appliance_id, rendition_id, pop_id, title_id, rendition_version, size_bytes, start_bytes, cached_at)
	SELECT appliance_id, rendition_id, pop_id, title_id, version, CASE start_bytes WHEN 0 THEN size_bytes ELSE bytes_done END, start_bytes, at
	FROM held
	ON CONFLICT (appliance_id, rendition_id) DO UPDATE
	SET rendition_version = excluded.rendition_version, size_bytes = excluded.size_bytes, start_bytes = excluded.start_bytes,
		cached_at = excluded.cached_at
	WHERE (e.rendition_version, e.size_bytes, e.start_bytes) <> (excluded.rendition_version, excluded.size_bytes, excluded.start_bytes)`

// reopenMissing queues planned content that is lost, or is wanted again after a
// purge. advanceQueue then gives the row its size and status.
const reopenMissing = reported + `,
	unqueued AS MATERIALIZED (
		SELECT * FROM reported
		WHERE is_current AND state <> 'completed' AND queued_start IS NULL
			AND rendition_id NOT IN (SELECT rendition_id FROM purged_renditions(@now))),` + plannedForUnqueued + `
	INSERT INTO pop_fill_queue (plan_id, pop_id, appliance_id, title_id, rendition_id, rendition_version,
		size_bytes, start_bytes, fill_priority, hot, scheduled_at)
	SELECT plan_id, pop_id, appliance_id, title_id, rendition_id, version, size_bytes, start_bytes, priority, hot, at
	FROM unqueued JOIN planned USING (appliance_id, rendition_id)
	ON CONFLICT DO NOTHING`

// queuedBytes is the size of the row "q" for the reported version "s".
const queuedBytes = `least(nullif(q.start_bytes, 0), s.size_bytes)`

// advanceQueue gives each open row the reported status and progress.
const advanceQueue = reported + `
	UPDATE pop_fill_queue q SET
		status = CASE s.state WHEN 'dropped' THEN 'pending' ELSE s.state END,
		rendition_version = s.version,
		size_bytes = ` + queuedBytes + `,
		bytes_done = CASE s.state WHEN 'completed' THEN ` + queuedBytes + ` ELSE least(s.bytes_done, ` + queuedBytes + `) END,
		cause = s.cause,
		started_at = coalesce(q.started_at, CASE WHEN s.state NOT IN ('pending', 'dropped') THEN s.at END),
		completed_at = CASE s.state WHEN 'completed' THEN s.at END
	FROM reported s
	WHERE (q.appliance_id, q.rendition_id) = (s.appliance_id, s.rendition_id) AND s.is_current AND q.` + openFill

// applyRenditions brings the inventory and the queue in line with reports, given oldest first.
func applyRenditions(ctx context.Context, tx pgx.Tx, reports []event.Status, now time.Time) error {
	var appliances, versions, states, causes []string
	var renditions, bytes []int64
	var times []time.Time
	for _, report := range reports {
		for _, r := range report.Renditions {
			appliances = append(appliances, report.ApplianceID)
			times = append(times, report.At)
			renditions = append(renditions, int64(r.RenditionID))
			versions = append(versions, r.Version)
			states = append(states, string(r.State))
			bytes = append(bytes, r.BytesDone)
			causes = append(causes, excerpt(r.Cause))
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
