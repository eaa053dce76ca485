package db

import (
	"context"
	"fmt"
	"time"

	"github.com/jackc/pgx/v5"

	"cacheadvisor/internal/shared/catalog"
)

// ImportExpectedTraffic records the traffic that a backtest expects of some PoPs, in
// place of any earlier expectation for them. The PoPs must exist.
func (d *DB) ImportExpectedTraffic(ctx context.Context, expected []catalog.ExpectedTraffic) error {
	var statements pgx.Batch
	for _, e := range expected {
		statements.Queue(`DELETE FROM expected_traffic WHERE pop_id = $1`, e.PoPID)
		statements.Queue(`INSERT INTO expected_traffic VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10)`,
			e.PoPID, e.Policy, e.FirstDay.Time(), e.LastDay.Time(), e.PeakStartMinute, e.PeakEndMinute,
			e.PeakMbps, e.P95Mbps, e.BaselinePeakMbps, e.BaselineP95Mbps)
	}
	// A batch is one transaction.
	if err := d.pool.SendBatch(ctx, &statements).Close(); err != nil {
		return fmt.Errorf("record the backtest: %w", err)
	}
	return nil
}

// UpstreamTraffic returns what each PoP has fetched, in misses and fills, between two times.
//
// It measures as a transit bill does, in 5-minute samples. A sample with no traffic counts
// as zero, but only from a PoP's first traffic on, so that a PoP installed yesterday is not
// flattered by six idle days. The peak hours are those of the PoP's backtest, or else 20:00
// to 24:00 on its own clock.
func (d *DB) UpstreamTraffic(ctx context.Context, from, to time.Time) ([]catalog.UpstreamTraffic, error) {
	traffic, err := collect(ctx, d.pool, pgx.RowToStructByName[catalog.UpstreamTraffic], `
		WITH site AS MATERIALIZED (
			-- Without a backtest, the peak starts at minute 1200 and lasts 240. It may span midnight,
			-- so its length is taken modulo the 1440 minutes of a day.
			SELECT pop_id, CASE WHEN is_time_zone(timezone) THEN timezone ELSE 'UTC' END AS timezone,
				coalesce(peak_start_minute, 1200) AS peak_start,
				(coalesce(peak_end_minute - peak_start_minute, 240) + 1439) % 1440 + 1 AS peak_minutes,
				to_jsonb(e) AS expected
			FROM pop LEFT JOIN expected_traffic e USING (pop_id))
		SELECT pop_id, expected, measured.* FROM site, LATERAL (
			WITH busy AS (
				SELECT date_bin('5 minutes', minute, to_timestamp(0)) AS start,
					sum((not_planned_bytes + not_filled_bytes + holder_unhealthy_bytes + fill_bytes)::float8) * 8 / 300 / 1e6 AS mbps
				FROM pop_traffic t WHERE t.pop_id = site.pop_id AND minute >= $1 AND minute <= $2 GROUP BY 1),
			sample AS (
				SELECT coalesce(mbps, 0) AS mbps, date_part('epoch', (start AT TIME ZONE timezone)::time)::int / 60 AS local_minute
				FROM generate_series((SELECT min(start) FROM busy), $2, '5 minutes') start LEFT JOIN busy USING (start))
			SELECT count(*) AS samples,
				avg(mbps) FILTER (WHERE (local_minute - peak_start + 1440) % 1440 < peak_minutes) AS peak_mbps,
				percentile_disc(0.95) WITHIN GROUP (ORDER BY mbps) AS p95_mbps
			FROM sample) measured
		ORDER BY pop_id`, from, to)
	if err != nil {
		return nil, fmt.Errorf("read the upstream traffic: %w", err)
	}
	return traffic, nil
}
