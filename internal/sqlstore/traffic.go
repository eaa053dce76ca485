package sqlstore

import (
	"context"
	"fmt"
	"time"

	"github.com/jackc/pgx/v5"

	"cacheadvisor/internal/shared/catalog"
)

// Misses returns the bytes that a PoP missed in each whole sample between two
// times. It leaves out the samples before the PoP's first viewer, so that a new
// PoP does not look like a quiet one.
func (s Store) Misses(ctx context.Context, popID string, from, to time.Time, sample time.Duration) ([]float64, error) {
	var first *time.Time
	err := s.conn.QueryRow(ctx, `SELECT min(minute) FROM pop_traffic WHERE pop_id = $1 AND requests > 0`, popID).Scan(&first)
	if err != nil {
		return nil, fmt.Errorf("read the PoP's misses: %w", err)
	}
	if first == nil {
		return nil, nil
	}
	from = from.Truncate(sample)
	if first.After(from) {
		from = first.Add(sample - 1).Truncate(sample)
	}
	to = to.Truncate(sample)
	samples := make([]float64, max(to.Sub(from)/sample, 0))
	type missed struct {
		Start time.Time
		Bytes float64
	}
	rows, _ := s.conn.Query(ctx, `
		SELECT date_bin($4, minute, $2) AS start, sum(not_planned_bytes::float8 + not_filled_bytes + holder_unhealthy_bytes) AS bytes
		FROM pop_traffic WHERE pop_id = $1 AND minute >= $2 AND minute < $3 GROUP BY 1`, popID, from, to, sample)
	err = ForEachNamed(rows, func(m *missed) error {
		samples[m.Start.Sub(from)/sample] = m.Bytes
		return nil
	})
	if err != nil {
		return nil, fmt.Errorf("read the PoP's misses: %w", err)
	}
	return samples, nil
}

// DailyBytes returns the bytes that some PoPs' viewers watched on each day from `from` up to `until`.
func (s Store) DailyBytes(ctx context.Context, popIDs []string, from, until catalog.Day) ([]int64, error) {
	return collect(ctx, s, "the bytes watched each day", pgx.RowTo[int64], `
		SELECT (SELECT capped(coalesce(sum(bytes), 0)) FROM view_daily WHERE day = $2::date + n AND pop_id = ANY($1))
		FROM generate_series(0, $3::int - 1) n ORDER BY n`, popIDs, from.Time(), int(until-from))
}
