package db

import (
	"context"
	"fmt"
	"time"

	"github.com/jackc/pgx/v5"

	"cacheadvisor/internal/shared/catalog"
)

// Series names a time series of demand. An empty PoPID stands for all PoPs, and an empty
// TitleID for all titles. Its buckets are Step long, and aligned to the Unix epoch.
type Series struct {
	PoPID, TitleID string
	Step           time.Duration
}

// Span is the time from From up to To.
type Span struct{ From, To time.Time }

// Bucket is the demand in one step of a series.
type Bucket struct {
	Start time.Time `json:"start"`
	Views int64     `json:"views"`
	Bytes int64     `json:"bytes"`
}

// DemandBuckets returns the buckets that have any events within the spans. The spans
// must be in order, and aligned to the series' step.
func (d *DB) DemandBuckets(ctx context.Context, s Series, spans []Span) (buckets []Bucket, err error) {
	var queries pgx.Batch
	for _, span := range spans {
		sql := `
			SELECT date_bin(@step, viewed_at, to_timestamp(0)) AS start, capped(sum(views)) AS views, capped(coalesce(sum(bytes), 0)) AS bytes
			FROM view_event WHERE viewed_at >= @from AND viewed_at < @to`
		// Each filter is added only if it is set. A prepared plan for a condition that
		// allowed an empty id could not use the right index.
		if s.PoPID != "" {
			sql += ` AND pop_id = @pop`
		}
		if s.TitleID != "" {
			sql += ` AND title_id = @title`
		}
		args := pgx.NamedArgs{"step": s.Step, "from": span.From, "to": span.To, "pop": s.PoPID, "title": s.TitleID}
		queries.Queue(sql+` GROUP BY 1 ORDER BY 1`, args).Query(func(rows pgx.Rows) (err error) {
			buckets, err = pgx.AppendRows(buckets, rows, pgx.RowToStructByName[Bucket])
			return err
		})
	}
	if err := d.pool.SendBatch(ctx, &queries).Close(); err != nil {
		return nil, fmt.Errorf("read the demand: %w", err)
	}
	return buckets, nil
}

// WatchLateViews calls touched whenever view events that are over a minute old are
// committed, with a span that covers them. Its first call covers all time, because
// events may have been committed before it began to listen. It returns when ctx is done
// or the connection fails.
func (d *DB) WatchLateViews(ctx context.Context, touched func(Span)) error {
	always := Span{To: time.Date(9999, 1, 1, 0, 0, 0, 0, time.UTC)}
	return d.listen(ctx, "late_views", func() { touched(always) }, func(payload string) {
		// The payload is the Unix times of the first and the last event. Any other means all time.
		var first, last int64
		if _, err := fmt.Sscan(payload, &first, &last); err != nil {
			touched(always)
			return
		}
		touched(Span{From: time.Unix(first, 0), To: time.Unix(last+1, 0)})
	})
}

// DailyViews returns a title's views on each local day from first to last, in
// one PoP or, if popID is empty, in all edge PoPs.
func (d *DB) DailyViews(ctx context.Context, titleID, popID string, first, last catalog.Day) ([]int64, error) {
	// The query looks up the primary key once for each day and PoP. An index by title
	// would be simpler, but would slow every import.
	return collect(ctx, d.pool, pgx.RowTo[int64], `
		SELECT (
			SELECT capped(coalesce(sum((SELECT sum(views) FROM view_daily v
				WHERE (v.day, v.pop_id, v.title_id) = ($3::date + n, p.pop_id, $1))), 0))
			FROM pop p WHERE p.pop_id = $2 OR $2 = '' AND p.role = 'edge')
		FROM generate_series(0, $4::int) n ORDER BY n`, storable(titleID), storable(popID), first.Time(), int(last-first))
}
