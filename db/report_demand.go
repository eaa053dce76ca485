package db

import (
	"context"
	"slices"
	"time"

	"github.com/jackc/pgx/v5"

	"cacheadvisor/internal/shared/catalog"
	"cacheadvisor/internal/shared/event"
	"cacheadvisor/internal/sqlstore"
)

// bookDemand books each row to the viewer's own PoP. What that PoP's viewers were
// served elsewhere is its miss, whose cause follows from its inventory and queue.
// It returns the rows for the history, which has only video: the planner adds what
// a video needs to play.
const bookDemand = `
	WITH reported AS (
		SELECT d.*, coalesce(home.pop_id, d.served_by) AS pop_id, r.title_id, r.episode_id, r.bitrate_kbps, r.kind
		FROM unnest(@served_by::text[], @steered_from::text[], @times::timestamptz[], @renditions::bigint[], @requests::bigint[],
				@plays::bigint[], @bytes::bigint[], @hits::bigint[], @not_filled::bigint[], @unhealthy::bigint[], @filled::bigint[])
			d (served_by, steered_from, at, rendition_id, requests, plays, bytes, hit, not_filled, unhealthy, filled)
		LEFT JOIN pop home ON home.pop_id = d.steered_from
		LEFT JOIN rendition r USING (rendition_id)),
	booked AS (
		SELECT pop_id, at, requests, plays, bytes, hit, not_filled, unhealthy, filled FROM reported WHERE pop_id = served_by
		UNION ALL
		SELECT pop_id, at, requests, plays, bytes, 0, bytes * (queued AND NOT held)::int, bytes * held::int, 0
		FROM reported d, LATERAL (SELECT
			EXISTS (SELECT FROM appliance a JOIN pop_cache_entry e USING (appliance_id)
				WHERE a.pop_id = d.pop_id AND e.rendition_id = d.rendition_id) AS held,
			EXISTS (SELECT FROM appliance a JOIN pop_fill_queue q USING (appliance_id)
				WHERE a.pop_id = d.pop_id AND q.rendition_id = d.rendition_id AND q.` + openFill + `) AS queued) home
		WHERE pop_id <> served_by),
	traffic AS (
		INSERT INTO pop_traffic AS t (pop_id, minute, requests, plays, hit_bytes, not_planned_bytes, not_filled_bytes,
			holder_unhealthy_bytes, fill_bytes)
		-- A cause from a newer release falls to "not planned", so the total stays right.
		SELECT pop_id, date_trunc('minute', at), sum(requests), sum(plays), sum(hit), sum(bytes - hit - not_filled - unhealthy),
			sum(not_filled), sum(unhealthy), sum(filled)
		FROM booked GROUP BY 1, 2 ORDER BY 1, 2
		ON CONFLICT (pop_id, minute) DO UPDATE SET
			requests = t.requests + excluded.requests,
			plays = t.plays + excluded.plays,
			hit_bytes = t.hit_bytes + excluded.hit_bytes,
			not_planned_bytes = t.not_planned_bytes + excluded.not_planned_bytes,
			not_filled_bytes = t.not_filled_bytes + excluded.not_filled_bytes,
			holder_unhealthy_bytes = t.holder_unhealthy_bytes + excluded.holder_unhealthy_bytes,
			fill_bytes = t.fill_bytes + excluded.fill_bytes)
	SELECT pop_id, title_id, episode_id, bitrate_kbps, at, plays AS views, bytes FROM reported WHERE kind = 'video' AND bytes > 0`

// estimatePlays counts plays for a filler that reports only bytes and requests.
//
// One viewer's film arrives as hundreds of reports, each with a small share of its
// bytes. Rounding each share down would count nobody, and rounding it up would count
// hundreds. So the first byte counts as a play, open_play keeps the share of that
// play that is still unwatched, and the next play is counted when that is used up.
const estimatePlays = `
	WITH watched AS (
		SELECT d.n, d.appliance_id, d.at, trunc(d.bytes::numeric / r.size_bytes, 12) AS share,
			hashtextextended(ROW(d.steered_from, r.title_id, r.episode_id)::text, 0) AS episode_key
		FROM unnest(@appliances::text[], @steered_from::text[], @times::timestamptz[], @renditions::bigint[], @bytes::bigint[], @counted::boolean[])
			WITH ORDINALITY d (appliance_id, steered_from, at, rendition_id, bytes, counted, n)
		JOIN rendition r USING (rendition_id)
		WHERE NOT d.counted AND r.kind = 'video' AND r.size_bytes > 0),
	running AS (
		SELECT w.*, sum(share) OVER (PARTITION BY appliance_id, episode_key ORDER BY n) - coalesce(o.unwatched, 0) AS uncounted
		FROM watched w LEFT JOIN open_play o USING (appliance_id, episode_key)),
	saved AS (
		INSERT INTO open_play
		SELECT appliance_id, episode_key, ceil(max(uncounted)) - max(uncounted), max(at) FROM running GROUP BY 1, 2
		ON CONFLICT (appliance_id, episode_key) DO UPDATE SET unwatched = excluded.unwatched, seen_at = excluded.seen_at)
	SELECT n - 1 AS index, (ceil(uncounted) - ceil(uncounted - share))::bigint AS plays FROM running`

// closeIdlePlays ends a play after the same silence as package plays does.
const closeIdlePlays = `
	DELETE FROM open_play o
	USING (SELECT id, min(at) AS at FROM unnest(@appliances::text[], @times::timestamptz[]) d (id, at) GROUP BY 1) reporter
	WHERE o.appliance_id = reporter.id AND o.seen_at < reporter.at - interval '30 minutes'`

// reportedDemand is the traffic in some reports, as an array for each column.
type reportedDemand struct {
	appliances, servedBy, steeredFrom []string
	times                             []time.Time
	renditions, requests, plays       []int64
	counted                           []bool // whether the row's plays are known

	bytes, hits, notFilled, unhealthy, filled []int64
}

func (c *reportedDemand) add(report *event.Status, popID string, d *event.Demand, filled int64) {
	var plays int64
	if d.Plays != nil {
		plays = *d.Plays
	}
	c.appliances = append(c.appliances, report.ApplianceID)
	c.servedBy = append(c.servedBy, popID)
	c.steeredFrom = append(c.steeredFrom, storable(d.PoPID))
	c.times = append(c.times, report.At)
	c.renditions = append(c.renditions, int64(d.RenditionID))
	c.requests = append(c.requests, d.Requests)
	c.plays = append(c.plays, plays)
	c.counted = append(c.counted, d.Plays != nil || d.RenditionID == 0)
	c.bytes = append(c.bytes, d.Bytes())
	c.hits = append(c.hits, d.HitBytes)
	c.notFilled = append(c.notFilled, d.MissBytes[event.NotFilled])
	c.unhealthy = append(c.unhealthy, d.MissBytes[event.HolderUnhealthy])
	c.filled = append(c.filled, filled)
}

func (c *reportedDemand) args() pgx.NamedArgs {
	return pgx.NamedArgs{
		"appliances": c.appliances, "served_by": c.servedBy, "steered_from": c.steeredFrom, "times": c.times,
		"renditions": c.renditions, "requests": c.requests, "plays": c.plays, "counted": c.counted,
		"bytes": c.bytes, "hits": c.hits, "not_filled": c.notFilled, "unhealthy": c.unhealthy, "filled": c.filled,
	}
}

// estimateMissingPlays fills in the plays of the rows that came without them.
func (c *reportedDemand) estimateMissingPlays(ctx context.Context, tx pgx.Tx) error {
	if !slices.Contains(c.counted, false) {
		return nil
	}
	if _, err := tx.Exec(ctx, closeIdlePlays, c.args()); err != nil {
		return err
	}
	type estimate struct{ Index, Plays int64 }
	rows, _ := tx.Query(ctx, estimatePlays, c.args())
	return sqlstore.ForEachNamed(rows, func(e *estimate) error {
		c.plays[e.Index] = e.Plays
		return nil
	})
}

// applyDemand adds what viewers asked for and what fills fetched to the PoPs'
// traffic, and the former also to the history from which the next plans are made.
func applyDemand(ctx context.Context, tx pgx.Tx, reports []event.Status, reporters map[string]*reporter) error {
	var demand reportedDemand
	var watched []catalog.TimedWatchThrough
	for i := range reports {
		report := &reports[i]
		popID := reporters[report.ApplianceID].popID
		for j := range report.Demand {
			demand.add(report, popID, &report.Demand[j], 0)
		}
		if report.FillBytes > 0 {
			demand.add(report, popID, &event.Demand{}, report.FillBytes)
		}
		if report.WatchThrough != (catalog.WatchThrough{}) {
			watched = append(watched, catalog.TimedWatchThrough{PoPID: popID, At: report.At, Parts: report.WatchThrough})
		}
	}
	if len(demand.times) == 0 {
		return addWatchThrough(ctx, tx, watched)
	}
	if err := demand.estimateMissingPlays(ctx, tx); err != nil {
		return err
	}
	history, err := collect(ctx, tx, pgx.RowToStructByName[catalog.Demand], bookDemand, demand.args())
	if err != nil {
		return err
	}
	return addRequestSums(ctx, tx, history, watched)
}
