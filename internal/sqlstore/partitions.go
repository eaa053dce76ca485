package sqlstore

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"cacheadvisor/internal/shared/catalog"
)

// DayTable is a table that is partitioned by day. The partition of 4 March 2026 is
// NAME_20260304. Rows of a day that has none go to NAME_other, so no write ever
// waits for a partition. An upgraded view_daily also has view_daily_before_20260304.
type DayTable struct {
	name, column string
	midnight     string // follows a date, to make a value of the column
}

// The partitioned tables. The days of view_event are those of UTC.
var (
	ViewEvents = DayTable{name: "view_event", column: "viewed_at", midnight: " 00:00Z"}
	ViewDaily  = DayTable{name: "view_daily", column: "day"}
)

const partitionDate = "20060102"

// Partitions is the layout of a DayTable at one moment.
type Partitions struct {
	table DayTable
	byDay map[catalog.Day]string
	// The partition named earlier, if there is one, has all the days before earlierEnd.
	earlier    string
	earlierEnd catalog.Day
}

// For returns the name of the partition that takes a day's rows.
func (p Partitions) For(day catalog.Day) string {
	if name, found := p.byDay[day]; found {
		return name
	}
	if p.earlier != "" && day < p.earlierEnd {
		return p.earlier
	}
	return p.table.other()
}

func (t DayTable) other() string { return t.name + "_other" }

func (t DayTable) startOf(day catalog.Day) string { return "'" + day.String() + t.midnight + "'" }

// Partitions reads a table's layout.
func (s Store) Partitions(ctx context.Context, t DayTable) (Partitions, error) {
	names, err := collect(ctx, s, "the partitions of "+t.name, pgx.RowTo[string], `
		SELECT relname::text FROM pg_inherits JOIN pg_class c ON c.oid = inhrelid WHERE inhparent = $1::text::regclass`, t.name)
	p := Partitions{table: t, byDay: map[catalog.Day]string{}}
	for _, name := range names {
		date, isEarlier := strings.CutPrefix(strings.TrimPrefix(name, t.name+"_"), "before_")
		start, err := time.Parse(partitionDate, date)
		switch {
		case err != nil: // the default partition
		case isEarlier:
			p.earlier = name
			p.earlierEnd = catalog.DayOf(start)
		default:
			p.byDay[catalog.DayOf(start)] = name
		}
	}
	return p, err
}

// AddPartitions gives each of the days a partition, unless it has one, and moves its rows there.
func (s Store) AddPartitions(ctx context.Context, t DayTable, days []catalog.Day) error {
	days = slices.Compact(slices.Sorted(slices.Values(days)))
	return s.repartition(ctx, t, func(have Partitions) (statements []string) {
		for _, day := range days {
			if have.For(day) != t.other() {
				continue
			}
			statements = append(statements, fmt.Sprintf(`
				CREATE TABLE %[1]s (LIKE %[2]s INCLUDING DEFAULTS INCLUDING CONSTRAINTS);
				WITH moved AS (DELETE FROM %[3]s WHERE %[4]s >= %[5]s AND %[4]s < %[6]s RETURNING *)
				INSERT INTO %[1]s SELECT * FROM moved;
				ALTER TABLE %[2]s ATTACH PARTITION %[1]s FOR VALUES FROM (%[5]s) TO (%[6]s)`,
				t.name+"_"+day.Time().Format(partitionDate), t.name, t.other(), t.column, t.startOf(day), t.startOf(day+1)))
		}
		return statements
	})
}

// DropDaysBefore removes a table's rows from before a day, without firing its
// triggers. If the table is busy, whole partitions are left for the next call.
//
// Not prepared: partitions are named after their days.
func (s Store) DropDaysBefore(ctx context.Context, t DayTable, firstKept catalog.Day) error {
	err := s.repartition(ctx, t, func(have Partitions) (statements []string) {
		for day, name := range have.byDay {
			if day < firstKept {
				statements = append(statements, `DROP TABLE `+name)
			}
		}
		if have.earlier != "" && have.earlierEnd <= firstKept {
			statements = append(statements, `DROP TABLE `+have.earlier)
		}
		return statements
	})
	if err != nil {
		return err
	}
	left, err := s.Partitions(ctx, t)
	if err != nil {
		return err
	}
	shared := []string{t.other()}
	if left.earlier != "" && left.earlierEnd > firstKept {
		shared = append(shared, left.earlier)
	}
	for _, name := range shared {
		if _, err := s.conn.Exec(ctx, `DELETE FROM `+name+` WHERE `+t.column+` < `+t.startOf(firstKept)); err != nil {
			return fmt.Errorf("delete old rows of %s: %w", t.name, err)
		}
	}
	return nil
}

// repartition runs the statements that plan returns for the partitions that there
// are. It shuts writers out meanwhile, since one that had seen the old partitions
// could fail.
//
// Not prepared: partitions are named after their days.
func (s Store) repartition(ctx context.Context, t DayTable, plan func(Partitions) []string) error {
	have, err := s.Partitions(ctx, t)
	if err != nil || len(plan(have)) == 0 {
		return err
	}
	err = s.unlessBusy(ctx, `LOCK TABLE `+t.name, func(tx Store) error {
		have, err := tx.Partitions(ctx, t)
		if err != nil {
			return err
		}
		_, err = tx.conn.Exec(ctx, strings.Join(plan(have), ";"))
		return err
	})
	if err != nil {
		return fmt.Errorf("change the partitions of %s: %w", t.name, err)
	}
	return nil
}

// IndexViewEvents indexes the partitions of view_event that have rows and no index.
// Building an index once costs a fraction of maintaining it during a bulk import.
// A day whose events arrive live is indexed in its first minute, while it is small.
//
// Not prepared: partitions are named after their days.
func (s Store) IndexViewEvents(ctx context.Context) error {
	names, err := collect(ctx, s, "the partitions of view_event", pgx.RowTo[string], `
		SELECT inhrelid::regclass::text FROM pg_inherits
		WHERE inhparent = 'view_event'::regclass AND pg_relation_size(inhrelid) > 0
			AND NOT EXISTS (SELECT FROM pg_index i JOIN pg_class c ON c.oid = i.indexrelid
				WHERE i.indrelid = inhrelid AND c.relname LIKE '%title_id_viewed_at_pop_id_idx')`)
	if err != nil {
		return err
	}
	for _, name := range names {
		// This mode lets readers in, and keeps out another advisor that is about to do the same.
		err := s.unlessBusy(ctx, `LOCK TABLE `+name+` IN SHARE ROW EXCLUSIVE MODE`, func(tx Store) error {
			_, err := tx.conn.Exec(ctx, fmt.Sprintf(`
				CREATE INDEX IF NOT EXISTS %[1]s_viewed_at_pop_id_idx ON %[1]s (viewed_at, pop_id);
				CREATE INDEX IF NOT EXISTS %[1]s_title_id_viewed_at_pop_id_idx ON %[1]s (title_id, viewed_at, pop_id)`, name))
			return err
		})
		if err != nil {
			return fmt.Errorf("index %s: %w", name, err)
		}
	}
	return nil
}

// unlessBusy takes a lock on a table and runs fn, in a transaction. If a long
// transaction is in the way it does nothing, because everyone else would queue
// behind it while it waited. It is for work that can be left for the next call.
//
// Not prepared: the caller names the table.
func (s Store) unlessBusy(ctx context.Context, lockStatement string, fn func(Store) error) error {
	const lockNotAvailable = "55P03"
	err := pgx.BeginFunc(ctx, s.conn, func(tx pgx.Tx) error {
		if _, err := tx.Exec(ctx, `SET LOCAL lock_timeout = '250ms'; `+lockStatement+`; SET LOCAL lock_timeout TO DEFAULT`); err != nil {
			return err
		}
		return fn(Store{tx})
	})
	if pgErr, ok := errors.AsType[*pgconn.PgError](err); ok && pgErr.Code == lockNotAvailable {
		return nil
	}
	return err
}
