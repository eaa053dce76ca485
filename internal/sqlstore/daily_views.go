package sqlstore

import (
	"context"
	"fmt"

	"github.com/jackc/pgx/v5"

	"cacheadvisor/internal/shared/catalog"
)

// LargeDayRows is how many daily totals make a past day worth a partition. Smaller
// days share the default partition, because each partition slows a query's planning.
const LargeDayRows = 10_000

// PartitionLargeDays moves each large day out of view_daily's default partition,
// where totals land that are written with SQL or rolled up from old events. Every new
// partition makes Postgres scan the default one, which therefore has to stay small.
func (s Store) PartitionLargeDays(ctx context.Context) error {
	days, err := collect(ctx, s, "the large days", pgx.RowTo[catalog.Day], `
		SELECT day - date '1970-01-01' FROM view_daily_other WHERE day BETWEEN '1970-01-01' AND '9999-01-01'
		GROUP BY day HAVING count(*) >= $1`, LargeDayRows)
	if err != nil {
		return err
	}
	// A day at a time, so that the table is never locked for long.
	for _, day := range days {
		if err := s.AddPartitions(ctx, ViewDaily, []catalog.Day{day}); err != nil {
			return err
		}
	}
	return nil
}

// PruneDailyViews removes the daily totals and the watch-through from before a day,
// with what the night's cache holds of them.
func (s Store) PruneDailyViews(ctx context.Context, firstKept catalog.Day) error {
	if err := s.DropDaysBefore(ctx, ViewDaily, firstKept); err != nil {
		return err
	}
	// A day whose partition was too busy to drop keeps its version, so that the cache stays true to the table.
	_, err := s.conn.Exec(ctx, `
		WITH bound AS (SELECT least($1, min(day)) AS first_left FROM view_daily WHERE day < $1),
		versions AS (DELETE FROM history_version USING bound WHERE table_name = 'view_daily' AND day < first_left),
		packs AS (DELETE FROM night_pack USING bound WHERE day < first_left),
		summaries AS (DELETE FROM night_summary USING bound WHERE day < first_left),
		-- The row stays, or the day would be fetched again.
		fetched AS (UPDATE fetched_day SET watch_through = NULL WHERE day < $1 AND watch_through IS NOT NULL)
		DELETE FROM watch_through_daily WHERE day < $1`, firstKept.Time())
	if err != nil {
		return fmt.Errorf("prune the daily totals: %w", err)
	}
	return nil
}
