package db

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"cacheadvisor/internal/shared/catalog"
)

const (
	// view_event has a partition for each day in UTC, made this many days ahead.
	partitionsAhead  = 3
	partitionPrefix  = "view_event_"
	partitionDate    = "20060102"
	lockNotAvailable = "55P03"
)

// RollUpViews adds to view_daily every event that has been committed and not yet
// counted, and makes the partitions for the days from now on. Events of a PoP that
// is unknown, or whose zone is, wait. It is safe to call from several processes.
func (d *DB) RollUpViews(ctx context.Context, now time.Time) error {
	err := d.inTx(ctx, func(tx pgx.Tx) error {
		if err := lockUntilCommit(ctx, tx, demandLock); err != nil {
			return err
		}
		_, err := tx.Exec(ctx, `
			SET LOCAL work_mem = '128MB';
			WITH zone AS MATERIALIZED (SELECT pop_id, timezone FROM pop WHERE is_time_zone(timezone)),
			taken AS (
				DELETE FROM view_pending e USING zone z WHERE e.pop_id = z.pop_id
				RETURNING (viewed_at AT TIME ZONE timezone)::date AS day, e.pop_id, title_id, episode_id, bitrate_kbps, views, bytes),
			summed AS MATERIALIZED (
				SELECT day, pop_id, title_id, episode_id, bitrate_kbps, capped(sum(views)) AS views, capped(sum(bytes)) AS bytes
				FROM taken GROUP BY 1, 2, 3, 4, 5)
			INSERT INTO view_daily AS old (day, pop_id, title_id, episode_id, bitrate_kbps, views, bytes, event_views, event_bytes)
			SELECT *, views, bytes FROM summed ORDER BY day, pop_id
			ON CONFLICT (day, pop_id, title_id, episode_id, bitrate_kbps) DO UPDATE SET
				views = capped(old.views::numeric + excluded.views),
				bytes = capped(old.bytes::numeric + excluded.bytes),
				event_views = capped(old.event_views + excluded.views),
				event_bytes = capped(old.event_bytes + excluded.bytes)`)
		return err
	})
	if err == nil {
		err = d.addViewPartitions(ctx, catalog.DayOf(now.UTC()))
	}
	if err != nil {
		return fmt.Errorf("roll up view events: %w", err)
	}
	return nil
}

func (d *DB) addViewPartitions(ctx context.Context, today catalog.Day) error {
	missing := func(have map[catalog.Day]string) (statements []string) {
		for day := today; day <= today+partitionsAhead; day++ {
			if have[day] != "" {
				continue
			}
			statements = append(statements, fmt.Sprintf(`
				CREATE TABLE %[1]s (LIKE view_event INCLUDING DEFAULTS INCLUDING CONSTRAINTS);
				WITH moved AS (DELETE FROM view_event_other WHERE viewed_at >= '%[2]s 00:00Z' AND viewed_at < '%[3]s 00:00Z' RETURNING *)
				INSERT INTO %[1]s SELECT * FROM moved;
				ALTER TABLE view_event ATTACH PARTITION %[1]s FOR VALUES FROM ('%[2]s 00:00Z') TO ('%[3]s 00:00Z')`,
				partitionPrefix+day.Time().Format(partitionDate), day, day+1))
		}
		return statements
	}
	return d.repartitionViews(ctx, missing)
}

// PruneViewEvents removes the events of the days, in UTC, that ended by cutoff.
// They stay counted in view_daily, or will be by the next RollUpViews.
func (d *DB) PruneViewEvents(ctx context.Context, cutoff time.Time) error {
	firstKept := catalog.DayOf(cutoff.UTC())
	err := d.repartitionViews(ctx, func(have map[catalog.Day]string) (statements []string) {
		for day, name := range have {
			if day < firstKept {
				statements = append(statements, `DROP TABLE `+name)
			}
		}
		return statements
	})
	if err == nil {
		_, err = d.pool.Exec(ctx, `DELETE FROM view_event_other WHERE viewed_at < $1`, firstKept.Time())
	}
	if err != nil {
		return fmt.Errorf("prune view events: %w", err)
	}
	return nil
}

// repartitionViews runs the statements that plan returns for the partitions there
// are. It shuts writers out meanwhile, since one that had seen the old partitions
// could fail. If a long transaction is in the way it does nothing: the default
// partition takes any row, so the work can wait for the next call.
func (d *DB) repartitionViews(ctx context.Context, plan func(have map[catalog.Day]string) []string) error {
	err := d.inTx(ctx, func(tx pgx.Tx) error {
		have, err := viewPartitions(ctx, tx)
		if err != nil || len(plan(have)) == 0 {
			return err
		}
		if _, err := tx.Exec(ctx, `SET LOCAL lock_timeout = '250ms'; LOCK TABLE view_event`); err != nil {
			return err
		}
		if have, err = viewPartitions(ctx, tx); err != nil {
			return err
		}
		_, err = tx.Exec(ctx, strings.Join(plan(have), ";"))
		return err
	})
	if pgErr, ok := errors.AsType[*pgconn.PgError](err); ok && pgErr.Code == lockNotAvailable {
		return nil
	}
	return err
}

func viewPartitions(ctx context.Context, q querier) (map[catalog.Day]string, error) {
	names, err := collect(ctx, q, pgx.RowTo[string], `
		SELECT relname::text FROM pg_inherits JOIN pg_class c ON c.oid = inhrelid WHERE inhparent = 'view_event'::regclass`)
	days := map[catalog.Day]string{}
	for _, name := range names {
		date, _ := strings.CutPrefix(name, partitionPrefix)
		if t, err := time.Parse(partitionDate, date); err == nil {
			days[catalog.DayOf(t)] = name
		}
	}
	return days, err
}
