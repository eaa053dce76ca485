package db

import (
	"context"
	"fmt"

	"github.com/jackc/pgx/v5"

	"cacheadvisor/internal/shared/catalog"
	"cacheadvisor/internal/sqlstore"
)

// watchThroughDays is how many days of watch-through a night reads.
const watchThroughDays = 14

// addWatchThrough queues sums for the next roll-up, which knows the PoPs' time zones.
func addWatchThrough(ctx context.Context, tx pgx.Tx, watched []catalog.TimedWatchThrough) error {
	if len(watched) == 0 {
		return nil
	}
	_, err := tx.CopyFrom(ctx, pgx.Identifier{"watch_through_pending"}, []string{"viewed_at", "pop_id", "parts"},
		pgx.CopyFromSlice(len(watched), func(i int) ([]any, error) {
			return []any{watched[i].At, watched[i].PoPID, watched[i].Parts[:]}, nil
		}))
	if err != nil {
		return fmt.Errorf("add watch-through: %w", err)
	}
	return nil
}

// readWatchThrough returns every PoP's watch-through on the days from `from` up to `until`.
// A PoP's day comes twice if both the roll-up and ClickHouse have given it one.
func readWatchThrough(ctx context.Context, q querier, from, until catalog.Day, sum *digest) ([]catalog.DailyWatchThrough, error) {
	rows, _ := q.Query(ctx, `
		SELECT pop_id, day - date '1970-01-01' AS day, parts
		FROM (SELECT pop_id, day, parts FROM watch_through_daily UNION ALL SELECT pop_id, day, watch_through FROM fetched_day) both_sources
		WHERE day >= $1 AND day < $2 AND parts IS NOT NULL`,
		from.Time(), until.Time())
	type dailyParts struct {
		PoPID string
		Day   catalog.Day
		Parts []float64
	}
	watched := []catalog.DailyWatchThrough{}
	err := sqlstore.ForEachNamed(rows, func(row *dailyParts) error {
		sum.add(rows.RawValues())
		w := catalog.DailyWatchThrough{PoPID: row.PoPID, Day: row.Day}
		copy(w.Parts[:], row.Parts)
		watched = append(watched, w)
		return nil
	})
	if err != nil {
		return nil, fmt.Errorf("read the watch-through: %w", err)
	}
	return watched, nil
}
