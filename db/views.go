package db

import (
	"context"
	"fmt"
	"time"

	"github.com/jackc/pgx/v5"

	"cacheadvisor/internal/shared/catalog"
	"cacheadvisor/internal/sqlstore"
)

// partitionsAhead is how many days before it is needed a partition is made.
const partitionsAhead = 3

// eventsOfBatch is a select list that turns a row of view_pending_batch into rows of view_pending.
const eventsOfBatch = `unnest(viewed_at) AS viewed_at, pop_id, unnest(title_id) AS title_id, unnest(episode_id) AS episode_id,
	unnest(bitrate_kbps) AS bitrate_kbps, unnest(bytes) AS bytes, unnest(views) AS views, is_sum`

// rollUp empties the pending tables into view_daily and watch_through_daily. It is one
// statement, so that it counts exactly the rows that it deletes. Its steps are:
//
//   - taken: the pending events, each with its PoP's local day.
//   - totals: those events, summed and added to view_daily.
//   - sized and stops: where single views stopped. Watch-through cuts a rendition into 20
//     parts, so a view of 33% of its bytes has a depth of 6.6. It asked for six parts
//     whole, and for 0.6 of the seventh. Counting views by their depth is therefore enough.
//   - by_part: the same for each part, plus the watch-through that logs and reports stated.
//
// Postgres cannot estimate the sizes of these steps. Left to itself, it sorts all the
// events twice where hashing takes a fraction of the time.
const rollUp = `
	SET LOCAL work_mem = '128MB';
	SET LOCAL jit = off;
	SET LOCAL enable_sort = off;
	SET LOCAL enable_mergejoin = off;
	WITH zone AS MATERIALIZED (SELECT pop_id, timezone FROM pop WHERE is_time_zone(timezone)),
	single AS (
		DELETE FROM view_pending e USING zone z WHERE e.pop_id = z.pop_id
		RETURNING viewed_at, e.pop_id, title_id, episode_id, bitrate_kbps, bytes, views, is_sum, timezone),
	batch AS (
		DELETE FROM view_pending_batch b USING zone z WHERE b.pop_id = z.pop_id RETURNING b.*, timezone),
	taken AS MATERIALIZED (
		SELECT (viewed_at AT TIME ZONE timezone)::date AS day, pop_id, title_id, episode_id, bitrate_kbps, views, bytes,
			NOT is_sum AND views = 1 AND bytes > 0 AS has_depth
		FROM (SELECT * FROM single UNION ALL SELECT ` + eventsOfBatch + `, timezone FROM batch) event),
	totals AS (
		INSERT INTO view_daily AS old (day, pop_id, title_id, episode_id, bitrate_kbps, views, bytes, event_views, event_bytes)
		SELECT *, views, bytes FROM (
			SELECT day, pop_id, title_id, episode_id, bitrate_kbps, capped(sum(views)) AS views, capped(sum(bytes)) AS bytes
			FROM taken GROUP BY 1, 2, 3, 4, 5) summed
		ORDER BY day, pop_id COLLATE "C"
		ON CONFLICT (day, pop_id, title_id, episode_id, bitrate_kbps) DO UPDATE SET
			views = capped(old.views::numeric + excluded.views),
			bytes = capped(old.bytes::numeric + excluded.bytes),
			event_views = capped(old.event_views + excluded.views),
			event_bytes = capped(old.event_bytes + excluded.bytes)),
	sized AS MATERIALIZED (
		SELECT *, play_bytes(title_id, episode_id, bitrate_kbps) AS play_bytes
		FROM (SELECT DISTINCT title_id, episode_id, bitrate_kbps FROM taken WHERE has_depth) watched),
	stops AS (
		SELECT day, pop_id, floor(depth) AS whole_parts, count(*) AS views, sum(depth - floor(depth)) AS fractions
		FROM (
			SELECT day, pop_id, least(bytes / play_bytes * 20, 20) AS depth
			FROM taken JOIN sized USING (title_id, episode_id, bitrate_kbps) WHERE has_depth AND play_bytes IS NOT NULL) single_view
		GROUP BY 1, 2, 3),
	taken_sums AS (
		DELETE FROM watch_through_pending w USING zone z WHERE w.pop_id = z.pop_id
		RETURNING (viewed_at AT TIME ZONE timezone)::date AS day, w.pop_id, parts),
	by_part AS (
		SELECT day, pop_id, part, sum(times) AS times FROM (
			SELECT day, pop_id, part, CASE WHEN part <= whole_parts THEN views WHEN part = whole_parts + 1 THEN fractions ELSE 0 END
			FROM stops, generate_series(1, 20) part
			UNION ALL
			SELECT day, pop_id, part, times FROM taken_sums, unnest(parts) WITH ORDINALITY p (times, part)
		) each_source (day, pop_id, part, times) GROUP BY 1, 2, 3)
	INSERT INTO watch_through_daily AS old (day, pop_id, parts)
	SELECT day, pop_id, array_agg(times ORDER BY part) FROM by_part GROUP BY 1, 2
	ON CONFLICT (day, pop_id) DO UPDATE SET parts = ARRAY(
		SELECT before + added FROM unnest(old.parts, excluded.parts) WITH ORDINALITY p (before, added, part) ORDER BY part)`

// RollUpViews adds to view_daily and watch_through_daily every event that has been
// committed and not yet counted, and makes the partitions for the days from now on.
// Events wait while their PoP or its time zone is unknown. It is safe to call from
// several processes.
func (d *DB) RollUpViews(ctx context.Context, now time.Time) error {
	err := d.inTx(ctx, func(tx pgx.Tx) error {
		if err := lockUntilCommit(ctx, tx, demandLock); err != nil {
			return err
		}
		_, err := tx.Exec(ctx, rollUp)
		return err
	})
	if err == nil {
		err = d.maintainPartitions(ctx, catalog.DayOf(now.UTC()))
	}
	if err != nil {
		return fmt.Errorf("roll up view events: %w", err)
	}
	return nil
}

func (d *DB) maintainPartitions(ctx context.Context, today catalog.Day) error {
	var coming []catalog.Day
	for day := today; day <= today+partitionsAhead; day++ {
		coming = append(coming, day)
	}
	for _, table := range []sqlstore.DayTable{sqlstore.ViewEvents, sqlstore.ViewDaily} {
		if err := d.Internal().AddPartitions(ctx, table, coming); err != nil {
			return err
		}
	}
	return d.Internal().IndexViewEvents(ctx)
}

// PruneViewEvents removes the events of the days, in UTC, that ended by cutoff.
// They stay counted in view_daily, or will be by the next RollUpViews.
func (d *DB) PruneViewEvents(ctx context.Context, cutoff time.Time) error {
	return d.Internal().DropDaysBefore(ctx, sqlstore.ViewEvents, catalog.DayOf(cutoff.UTC()))
}
