package db

import (
	"context"
	"fmt"
	"iter"

	"github.com/jackc/pgx/v5"

	"cacheadvisor/internal/shared/catalog"
	"cacheadvisor/internal/sqlstore"
)

// ImportSignals replaces the signals with the same day, title, kind and place.
// Rows given with one key are added up.
func (d *DB) ImportSignals(ctx context.Context, signals iter.Seq2[catalog.Signal, error]) (Imported, error) {
	return loader[catalog.Signal]{
		table:   "signal",
		columns: []string{"day", "title_id", "kind", "pop_id", "region", "value"},
		values: func(s catalog.Signal) []any {
			return []any{s.Day.Time(), s.TitleID, s.Kind, s.PoPID, s.Region, s.Value}
		},
		lock: demandLock,
		merge: `
			INSERT INTO signal AS old (day, title_id, kind, pop_id, region, value)
			SELECT day, title_id, kind, pop_id, region, sum(value ORDER BY row_number) FROM staged_signal GROUP BY 1, 2, 3, 4, 5
			ON CONFLICT (day, title_id, kind, pop_id, region) DO UPDATE SET value = excluded.value WHERE old.value <> excluded.value`,
	}.load(ctx, d, signals)
}

// ImportDailyViews replaces the imported totals with the same day and thing
// watched. What events add to that day stays. Rows given with one key are added up.
func (d *DB) ImportDailyViews(ctx context.Context, totals iter.Seq2[catalog.DailyViews, error]) (Imported, error) {
	return loader[catalog.DailyViews]{
		table:   "view_daily",
		columns: []string{"day", "pop_id", "title_id", "episode_id", "bitrate_kbps", "views", "bytes"},
		values: func(v catalog.DailyViews) []any {
			return []any{v.Day.Time(), v.PoPID, v.TitleID, v.EpisodeID, v.BitrateKbps, v.Views, v.Bytes}
		},
		lock:   demandLock,
		before: partitionStagedDays,
		merge: `
			INSERT INTO view_daily AS old (day, pop_id, title_id, episode_id, bitrate_kbps, views, bytes)
			SELECT day, pop_id, title_id, episode_id, bitrate_kbps, capped(sum(views)), capped(sum(bytes))
			FROM staged_view_daily GROUP BY 1, 2, 3, 4, 5 ORDER BY 1, 2, 3, 4, 5
			ON CONFLICT (day, pop_id, title_id, episode_id, bitrate_kbps) DO UPDATE
			SET views = excluded.views + old.event_views, bytes = excluded.bytes + old.event_bytes
			WHERE (old.views, old.bytes) <> (excluded.views + old.event_views, excluded.bytes + old.event_bytes)`,
	}.load(ctx, d, totals)
}

// partitionStagedDays gives each large day of an import its partition before the rows go in.
func partitionStagedDays(ctx context.Context, tx pgx.Tx) error {
	days, err := collect(ctx, tx, pgx.RowTo[catalog.Day], `
		SELECT day - date '1970-01-01' FROM staged_view_daily GROUP BY day HAVING count(*) >= $1`, sqlstore.LargeDayRows)
	if err != nil {
		return fmt.Errorf("count the rows of each day: %w", err)
	}
	return sqlstore.New(tx).AddPartitions(ctx, sqlstore.ViewDaily, days)
}
