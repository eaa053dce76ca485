package db

import (
	"context"
	"maps"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"golang.org/x/sync/errgroup"

	"cacheadvisor/internal/testenv"
)

// firstRelease is a database that the first release wrote, and that its operator has added to.
type firstRelease struct {
	importFixture
	// queries select each table's rows as the first release had them, and rows is what they gave.
	queries, rows map[string]string
}

func restoreFirstRelease(t *testing.T) firstRelease {
	t.Parallel()
	f := firstRelease{importFixture: importFixture{t: t, url: testenv.EmptyDatabase(t)}, queries: map[string]string{}}
	dump, err := os.ReadFile("testdata/first_release.sql")
	f.must(err)
	// The dump changes its session's settings, so it gets a connection of its own.
	conn, err := pgx.Connect(t.Context(), f.url)
	f.must(err)
	_, err = conn.Exec(t.Context(), string(dump))
	f.must(err)
	f.must(conn.Close(t.Context()))
	f.DB, err = Open(t.Context(), f.url)
	f.must(err)
	t.Cleanup(f.Close)
	f.exec(`GRANT SELECT, INSERT ON view_daily TO PUBLIC;
		CREATE VIEW busy_days WITH (security_barrier) AS SELECT day, sum(views) FROM view_daily GROUP BY day`)

	var table, columns string
	tables, _ := f.pool.Query(t.Context(), `
		SELECT relname::text, string_agg(attname, ', ' ORDER BY attnum) FROM pg_class c JOIN pg_attribute ON attrelid = c.oid
		WHERE relnamespace = 'public'::regnamespace AND relkind IN ('r', 'p') AND attnum > 0 AND relname <> 'schema_migrations' GROUP BY 1`)
	_, err = pgx.ForEachRow(tables, []any{&table, &columns}, func() error {
		f.queries[table] = `SELECT coalesce(string_agg(r::text, ' ' ORDER BY r::text), '') FROM (SELECT ` + columns + ` FROM ` + table + `) r`
		return nil
	})
	f.must(err)
	f.rows = f.readRows()
	return f
}

func (f firstRelease) readRows() map[string]string {
	rows := map[string]string{}
	for table, query := range f.queries {
		var text string
		f.must(f.pool.QueryRow(f.t.Context(), query).Scan(&text))
		rows[table] = text
	}
	return rows
}

func (f firstRelease) expectEveryRow() {
	f.t.Helper()
	got := f.readRows()
	for table := range maps.Keys(f.rows) {
		if got[table] != f.rows[table] {
			f.t.Errorf("%s has\n%s, and had\n%s", table, got[table], f.rows[table])
		}
	}
}

func TestTheFirstReleasesDatabaseMigratesWhole(t *testing.T) {
	f := restoreFirstRelease(t)
	_, err := f.Migrate()
	f.must(err)
	f.expectEveryRow()
	f.expect(`SELECT has_table_privilege('public', 'view_daily', 'INSERT'), reloptions FROM pg_class WHERE relname = 'busy_days'`, "t,{security_barrier=true}")
	f.expect(`SELECT count(*) FROM pg_indexes WHERE tablename = 'view_event_other'`, "2")

	// The event that was waiting counts once, the operator's view sees new days, and a night can find every day.
	later := time.Now().UTC().AddDate(0, 0, 2)
	f.must(f.RollUpViews(t.Context(), later))
	_, err = f.pool.Exec(t.Context(), `INSERT INTO view_daily (day, pop_id, title_id, views) VALUES ($1, 'ams', 't1', 777)`, later)
	f.must(err)
	f.expect(`SELECT sum FROM busy_days WHERE day = '2026-03-06' OR sum >= 777`, "1", "777")
	f.expect(`SELECT day, pop_id FROM view_daily EXCEPT SELECT day, pop_id FROM history_version WHERE table_name = 'view_daily'`)
}

func TestAnInterruptedMigrationLosesNothing(t *testing.T) {
	f := restoreFirstRelease(t)
	// The migration that partitions view_daily comes to this table once it has moved rows.
	blocker, err := f.pool.Begin(t.Context())
	f.must(err)
	defer blocker.Rollback(context.WithoutCancel(t.Context()))
	_, err = blocker.Exec(t.Context(), `LOCK view_event_other IN ACCESS SHARE MODE`)
	f.must(err)
	var migration errgroup.Group
	migration.Go(func() error {
		_, err := f.Migrate()
		return err
	})
	testenv.Eventually(t, "the migration to reach the lock", func() (ended bool) {
		f.must(f.pool.QueryRow(t.Context(), `
			SELECT count(pg_terminate_backend(pid)) > 0 FROM pg_stat_activity
			WHERE datname = current_database() AND wait_event_type = 'Lock'`).Scan(&ended))
		return ended
	})
	if migration.Wait() == nil {
		t.Fatal("the migration was not interrupted")
	}
	f.must(blocker.Rollback(t.Context()))
	f.expectEveryRow()

	_, err = f.Migrate()
	f.must(err)
	f.expectEveryRow()
}

func TestAMigrationWillNotLeaveAMaterializedViewBehind(t *testing.T) {
	f := restoreFirstRelease(t)
	f.exec(`CREATE MATERIALIZED VIEW totals AS SELECT sum(views) FROM view_daily`)
	_, err := f.Migrate()
	if err == nil || !strings.Contains(err.Error(), "would stop seeing new days: totals") {
		t.Errorf("got %v", err)
	}
	f.exec(`DROP MATERIALIZED VIEW totals`)
	_, err = f.Migrate()
	f.must(err)
}
