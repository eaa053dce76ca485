package sqlstore

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"time"

	"github.com/jackc/pgx/v5"

	"cacheadvisor/internal/shared/catalog"
)

// DemandLock is the advisory lock of whatever merges rows into view_daily.
const DemandLock = "cacheadvisor demand"

// SettledDays returns the days from `from` up to `until` that every PoP has fetched
// at least `after` past their end, whatever its time zone.
func (s Store) SettledDays(ctx context.Context, from, until catalog.Day, after time.Duration) ([]catalog.Day, error) {
	return collect(ctx, s, "the days that have been fetched", pgx.RowTo[catalog.Day], `
		WITH zone AS MATERIALIZED (SELECT pop_id, timezone FROM pop WHERE is_time_zone(timezone))
		SELECT day - date '1970-01-01' FROM fetched_day JOIN zone USING (pop_id)
		WHERE day >= $1 AND day < $2 AND fetched_at >= ((day + 1)::timestamp AT TIME ZONE timezone) + make_interval(secs => $3)
		GROUP BY day HAVING count(*) = (SELECT count(*) FROM zone)`, from.Time(), until.Time(), after.Seconds())
}

// FetchTimes returns when each PoP's day was last fetched.
func (s Store) FetchTimes(ctx context.Context, day catalog.Day) (map[string]time.Time, error) {
	type fetch struct {
		PoPID     string
		FetchedAt time.Time
	}
	fetches, err := collect(ctx, s, "the days that have been fetched", pgx.RowToStructByName[fetch],
		`SELECT pop_id, fetched_at FROM fetched_day WHERE day = $1`, day.Time())
	times := map[string]time.Time{}
	for _, f := range fetches {
		times[f.PoPID] = f.FetchedAt
	}
	return times, err
}

// StageTotals streams the totals that `read` gives to a temporary table, for
// ReplaceDay in the same transaction. It returns how many there were.
func (s Store) StageTotals(ctx context.Context, read func(stage func(catalog.DailyViews) error) error) (int64, error) {
	_, err := s.conn.Exec(ctx, `
		CREATE TEMP TABLE fetched_total (pop_id text, title_id text, episode_id text, bitrate_kbps integer, views bigint, bytes bigint)
		ON COMMIT DROP`)
	if err != nil {
		return 0, fmt.Errorf("prepare for the totals: %w", err)
	}
	var readErr error
	next, stop := iter.Pull(func(yield func([]any) bool) {
		readErr = read(func(v catalog.DailyViews) error {
			if !yield([]any{v.PoPID, v.TitleID, v.EpisodeID, v.BitrateKbps, v.Views, v.Bytes}) {
				return errors.New("the copy has stopped")
			}
			return nil
		})
	})
	defer stop()
	columns := []string{"pop_id", "title_id", "episode_id", "bitrate_kbps", "views", "bytes"}
	count, err := s.conn.CopyFrom(ctx, pgx.Identifier{"fetched_total"}, columns, pgx.CopyFromFunc(func() ([]any, error) {
		row, _ := next() // nil at the end
		return row, nil
	}))
	if err != nil {
		return 0, fmt.Errorf("copy the totals to Postgres: %w", err)
	}
	return count, readErr
}

// PlayBytes returns the size of one whole play of each thing watched, where that is known.
func (s Store) PlayBytes(ctx context.Context, watched []catalog.Watched) (map[catalog.Watched]float64, error) {
	titles := make([]string, len(watched))
	episodes := make([]string, len(watched))
	bitrates := make([]int, len(watched))
	for i, w := range watched {
		titles[i] = w.TitleID
		episodes[i] = w.EpisodeID
		bitrates[i] = w.BitrateKbps
	}
	found, err := collect(ctx, s, "the sizes of what was watched", pgx.RowTo[float64], `
		SELECT coalesce(play_bytes(title, episode, kbps), 0)
		FROM unnest($1::text[], $2::text[], $3::integer[]) WITH ORDINALITY w (title, episode, kbps, place) ORDER BY place`,
		titles, episodes, bitrates)
	sizes := map[catalog.Watched]float64{}
	for i, size := range found {
		sizes[watched[i]] = size
	}
	return sizes, err
}

// FetchedDay is one reading of some PoPs' day. Its totals have been staged.
type FetchedDay struct {
	Day          catalog.Day
	PoPIDs       []string
	Totals       int64
	WatchThrough []catalog.DailyWatchThrough
	At           time.Time
}

// ReplaceDay makes the staged totals the imported part of their PoPs' day. A PoP with
// no totals is emptied only if an earlier reading had some. Otherwise the first reading
// would delete history that was imported from files, and that ClickHouse never had.
//
// Not prepared: it reads the temporary table of StageTotals.
func (s Store) ReplaceDay(ctx context.Context, f FetchedDay) error {
	day := f.Day.Time()
	if _, err := s.conn.Exec(ctx, `SELECT pg_advisory_xact_lock(hashtextextended($1, 0))`, DemandLock); err != nil {
		return fmt.Errorf("wait for the roll-up: %w", err)
	}
	if f.Totals >= LargeDayRows {
		if err := s.AddPartitions(ctx, ViewDaily, []catalog.Day{f.Day}); err != nil {
			return err
		}
	}
	const isGone = `
		v.day = $1 AND v.pop_id IN (
			SELECT pop_id FROM fetched_total UNION SELECT pop_id FROM fetched_day WHERE day = $1 AND pop_id = ANY($2) AND has_totals)
		AND NOT EXISTS (SELECT FROM fetched_total t
			WHERE (t.pop_id, t.title_id, t.episode_id, t.bitrate_kbps) = (v.pop_id, v.title_id, v.episode_id, v.bitrate_kbps))`
	var statements pgx.Batch
	statements.Queue(`ANALYZE fetched_total`)
	statements.Queue(`DELETE FROM view_daily v WHERE event_views = 0 AND event_bytes = 0 AND `+isGone, day, f.PoPIDs)
	statements.Queue(`
		UPDATE view_daily v SET views = event_views, bytes = event_bytes
		WHERE (views, bytes) <> (event_views, event_bytes) AND `+isGone, day, f.PoPIDs)
	statements.Queue(`
		INSERT INTO view_daily AS old (day, pop_id, title_id, episode_id, bitrate_kbps, views, bytes)
		SELECT $1::date, pop_id, title_id, episode_id, bitrate_kbps, capped(sum(views)), capped(sum(bytes))
		FROM fetched_total GROUP BY 2, 3, 4, 5 ORDER BY 2, 3, 4, 5
		ON CONFLICT (day, pop_id, title_id, episode_id, bitrate_kbps) DO UPDATE
		SET views = excluded.views + old.event_views, bytes = excluded.bytes + old.event_bytes
		WHERE (old.views, old.bytes) <> (excluded.views + old.event_views, excluded.bytes + old.event_bytes)`, day)
	statements.Queue(`
		INSERT INTO fetched_day (day, pop_id, fetched_at, has_totals)
		SELECT $1, pop_id, $3, pop_id IN (SELECT pop_id FROM fetched_total) FROM unnest($2::text[]) pop_id
		ON CONFLICT (day, pop_id) DO UPDATE SET fetched_at = excluded.fetched_at, has_totals = excluded.has_totals, watch_through = NULL`,
		day, f.PoPIDs, f.At)
	for _, w := range f.WatchThrough {
		statements.Queue(`UPDATE fetched_day SET watch_through = $3 WHERE (day, pop_id) = ($1, $2)`, day, w.PoPID, w.Parts[:])
	}
	if err := s.conn.SendBatch(ctx, &statements).Close(); err != nil {
		return fmt.Errorf("store the totals of %s: %w", f.Day, err)
	}
	return nil
}
