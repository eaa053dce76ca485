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

// rollUp empties the two pending tables into the two daily ones.
//
// A single view with known bytes reaches a depth between 0 and 20 parts. It asks
// for every part below that depth whole, and for a fraction of the part in which it
// stops. Counting the views by where they stop is therefore enough.
const rollUp = `
	SET LOCAL work_mem = '128MB';
	SET LOCAL jit = off;
	WITH zone AS MATERIALIZED (SELECT pop_id, timezone FROM pop WHERE is_time_zone(timezone)),
	taken AS (
		DELETE FROM view_pending e USING zone z WHERE e.pop_id = z.pop_id
		RETURNING (viewed_at AT TIME ZONE timezone)::date AS day, e.pop_id, title_id, episode_id, bitrate_kbps, views, bytes,
			NOT is_sum AND views = 1 AND bytes > 0 AS has_depth),
	summed AS MATERIALIZED (
		SELECT day, pop_id, title_id, episode_id, bitrate_kbps, capped(sum(views)) AS views, capped(sum(bytes)) AS bytes
		FROM taken GROUP BY 1, 2, 3, 4, 5),
	totals AS (
		INSERT INTO view_daily AS old (day, pop_id, title_id, episode_id, bitrate_kbps, views, bytes, event_views, event_bytes)
		SELECT *, views, bytes FROM summed ORDER BY day, pop_id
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
		FROM taken JOIN sized USING (title_id, episode_id, bitrate_kbps), least(bytes / play_bytes * 20, 20) depth
		WHERE has_depth AND play_bytes IS NOT NULL GROUP BY 1, 2, 3),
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
