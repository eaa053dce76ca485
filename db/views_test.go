package db

import (
	"context"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"cacheadvisor/internal/shared/catalog"
	"cacheadvisor/internal/sqlstore"
	"cacheadvisor/internal/testenv"
)

var rollUpTime = time.Date(2026, time.March, 10, 12, 0, 0, 0, time.UTC)

const (
	dailyViews = `SELECT day, pop_id, views, bytes FROM view_daily`
	insertView = `INSERT INTO view_event (viewed_at, pop_id, title_id, bytes) VALUES `
)

func newViewsFixture(t *testing.T) importFixture {
	t.Helper()
	f := newImportFixture(t)
	f.exec(`INSERT INTO pop (pop_id, timezone, capacity_bytes) VALUES ('in', 'Asia/Kolkata', 1), ('ny', 'America/New_York', 1)`)
	return f
}

func (f importFixture) rollUp() {
	f.t.Helper()
	f.must(f.RollUpViews(f.t.Context(), rollUpTime))
}

func TestEventsCountOnceOnTheirLocalDay(t *testing.T) {
	f := newViewsFixture(t)
	f.exec(insertView + `('2026-03-09 18:29:59Z', 'in', 't', 1), ('2026-03-09 18:30Z', 'in', 't', 2), ('2026-03-09 18:30Z', 'in', 't', 2),
		('2026-03-10 03:59Z', 'ny', 't', NULL), ('1999-01-01 12:00Z', 'ny', 't', 5), ('2026-03-10 12:00Z', 'new', 't', 7)`)
	var rollUps errgroup.Group
	for range 4 {
		rollUps.Go(func() error { return f.RollUpViews(t.Context(), rollUpTime) })
	}
	f.must(rollUps.Wait())
	f.expect(dailyViews, "2026-03-09,in,1,1", "2026-03-10,in,2,4", "2026-03-09,ny,1,0", "1999-01-01,ny,1,5")

	// Views wait for their PoP, and for its zone to be put right.
	f.exec(`DELETE FROM view_daily; INSERT INTO pop (pop_id, timezone, capacity_bytes) VALUES ('new', 'Nowhere/Town', 1)`)
	f.rollUp()
	f.exec(`UPDATE pop SET timezone = 'UTC'`)
	f.rollUp()
	f.expect(dailyViews, "2026-03-10,new,1,7")
}

func TestEventOfALongTransactionIsCounted(t *testing.T) {
	f, ctx := newViewsFixture(t), t.Context()
	long, err := f.pool.Begin(ctx)
	f.must(err)
	defer func() { _ = long.Rollback(ctx) }()
	_, err = long.Exec(ctx, insertView+`('2026-03-10 12:00Z', 'ny', 't', 1)`)
	f.must(err)
	f.exec(insertView + `('2026-03-10 13:00Z', 'ny', 't', 10)`)
	f.rollUp()
	f.expect(dailyViews, "2026-03-10,ny,1,10")

	f.must(long.Commit(ctx))
	testenv.Eventually(t, "the events to move to their own partition", func() bool {
		f.rollUp()
		have, err := f.Internal().Partitions(ctx, sqlstore.ViewEvents)
		f.must(err)
		return have.For(catalog.DayOf(rollUpTime)) != "view_event_other"
	})
	f.expect(dailyViews, "2026-03-10,ny,2,11")
	f.expect(`SELECT tableoid::regclass, count(*) FROM view_event GROUP BY 1`, "view_event_20260310,2")
}

func TestTotalsReplaceAndEventsAdd(t *testing.T) {
	f := newViewsFixture(t)
	total := func(views ...int64) Imported {
		var rows []catalog.DailyViews
		for _, n := range views {
			rows = append(rows, catalog.DailyViews{Watched: catalog.Watched{PoPID: "ny", TitleID: "t"}, Day: catalog.DayOf(rollUpTime), Views: n})
		}
		return f.ok(f.ImportDailyViews(t.Context(), Values(rows)))
	}
	total(60, 40)
	f.exec(insertView + `('2026-03-10 12:00Z', 'ny', 't', 5)`)
	f.rollUp()
	if done := total(100); done.Changed != 0 {
		t.Errorf("the same total changed %d rows", done.Changed)
	}
	f.expect(dailyViews, "2026-03-10,ny,101,5")
	total(30)
	f.expect(dailyViews, "2026-03-10,ny,31,5")
}

func TestAbsurdSizesDoNotStopTheRollUp(t *testing.T) {
	f := newViewsFixture(t)
	for range 2 {
		f.exec(insertView + `('2026-03-10 12:00Z', 'ny', 't', 9223372036854775807), ('2026-03-10 12:00Z', 'ny', 't', 9223372036854775807)`)
		f.rollUp()
	}
	f.expect(`SELECT views FROM view_daily`, "4")
}

func TestPrunedEventsStayCounted(t *testing.T) {
	f := newViewsFixture(t)
	f.rollUp()
	f.exec(insertView + `('2026-01-01 12:00Z', 'ny', 't', 1), ('2026-03-10 12:00Z', 'ny', 't', 2), ('2026-03-11 12:00Z', 'ny', 't', 3)`)
	f.must(f.PruneViewEvents(t.Context(), rollUpTime.AddDate(0, 0, 1)))
	f.expect(`SELECT bytes FROM view_event`, "3")
	f.rollUp()
	f.expect(`SELECT sum(views) FROM view_daily`, "3")
}

func TestLateEventsAreAnnounced(t *testing.T) {
	f, ctx := newViewsFixture(t), t.Context()
	listener, err := f.pool.Acquire(ctx)
	f.must(err)
	defer listener.Release()
	_, err = listener.Exec(ctx, `LISTEN late_views`)
	f.must(err)
	f.exec(insertView + `(now(), 'ny', 't', 0)`)
	f.exec(insertView + `(to_timestamp(1000.5), 'ny', 't', 0), (to_timestamp(2000), 'ny', 't', 0), (now(), 'ny', 't', 0)`)
	late, err := listener.Conn().WaitForNotification(ctx)
	f.must(err)
	if late.Payload != "1000 2000" {
		t.Errorf("got %q", late.Payload)
	}
}

func TestEventsCountOnceAfterARestore(t *testing.T) {
	pgDump, psql := testenv.Tool(t, "pg_dump"), testenv.Tool(t, "psql")
	f := newViewsFixture(t)
	f.exec(insertView + `('2026-03-10 12:00Z', 'ny', 't', 1)`)
	f.rollUp()
	f.exec(insertView + `('2026-03-10 12:00Z', 'ny', 't', 10)`)

	dump, url := filepath.Join(t.TempDir(), "dump.sql"), testenv.EmptyDatabase(t)
	for _, args := range [][]string{{pgDump, "-f", dump, f.url}, {psql, "-v", "ON_ERROR_STOP=1", "-f", dump, url}} {
		out, err := exec.CommandContext(t.Context(), args[0], args[1:]...).CombinedOutput()
		if strings.Contains(string(out), "version mismatch") {
			t.Skipf("pg_dump is older than the server: %s", out)
		} else if err != nil {
			t.Fatalf("%s: %v\n%s", args[0], err, out)
		}
	}
	restored, err := Open(t.Context(), url)
	f.must(err)
	defer restored.Close()
	f.DB = restored
	f.exec(insertView + `('2026-03-10 12:00Z', 'ny', 't', 100)`)
	f.rollUp()
	f.expect(dailyViews, "2026-03-10,ny,3,111")
}

func TestWatchThroughComesFromSingleViewsAndStatedSums(t *testing.T) {
	f, ctx := newViewsFixture(t), t.Context()
	f.exec(`INSERT INTO title (title_id, size_bytes) VALUES ('film', 2000), ('ladder', 0), ('sizeless', 0);
		INSERT INTO rendition (rendition_id, title_id, kind, bitrate_kbps, size_bytes)
		VALUES (1, 'ladder', 'video', 500, 200), (2, 'ladder', 'video', 3000, 4000), (3, 'ladder', 'audio', 2900, 1)`)
	var want catalog.WatchThrough
	var events []catalog.Demand
	view := func(title string, kbps int, bytes, size int64) {
		watched := catalog.Watched{PoPID: "ny", TitleID: title, BitrateKbps: kbps}
		events = append(events, catalog.Demand{Watched: watched, At: rollUpTime, Views: 1, Bytes: bytes})
		want.Add(0, bytes, size)
	}
	view("film", 0, 250, 2000)
	view("film", 0, 9000, 2000)
	view("film", 0, 0, 2000)
	view("ladder", 2900, 1000, 4000)
	view("sizeless", 0, 10, 0)
	stated := catalog.TimedWatchThrough{PoPID: "ny", At: rollUpTime, Parts: catalog.WatchThrough{19: 7}}
	want.Merge(stated.Parts)

	f.must(f.ImportFile(ctx, func(file *FileImport) error { return file.Add(ctx, events) }))
	f.rollUp()
	f.must(f.ImportFile(ctx, func(file *FileImport) error {
		return file.AddSums(ctx, events[:1], []catalog.TimedWatchThrough{stated})
	}))
	f.exec(`INSERT INTO view_event (viewed_at, pop_id, title_id, bytes, views)
		VALUES ('2026-03-11 03:00Z', 'ny', 'film', 1000, 1), ('2026-03-11 03:00Z', 'ny', 'film', 1000, 2)`)
	want.Add(0, 1000, 2000)
	f.rollUp()

	day := catalog.DayOf(rollUpTime)
	got, err := readWatchThrough(ctx, f.pool, day, day+2, new(digest))
	f.must(err)
	if len(got) != 1 || got[0] != (catalog.DailyWatchThrough{PoPID: "ny", Day: day, Parts: want}) {
		t.Errorf("got %v, want %v", got, want)
	}
	f.expect(`SELECT sum(views) FROM view_daily`, "9")
	f.expect(`SELECT tableoid::regclass, count(*) FROM view_event GROUP BY 1`, "view_event_20260310,6", "view_event_20260311,2")
}

func TestLargeDaysGetPartitionsAndOldOnesAreDropped(t *testing.T) {
	f, ctx := newViewsFixture(t), t.Context()
	day := catalog.DayOf(rollUpTime) - 9
	rows := []catalog.DailyViews{{Watched: catalog.Watched{PoPID: "ny", TitleID: "t"}, Day: day + 1, Views: 1}}
	for i := range sqlstore.LargeDayRows {
		rows = append(rows, catalog.DailyViews{Watched: catalog.Watched{PoPID: "ny", TitleID: "t", BitrateKbps: i}, Day: day, Views: 1})
	}
	f.ok(f.ImportDailyViews(ctx, Values(rows)))
	f.exec(`INSERT INTO view_daily (day, pop_id, title_id, bitrate_kbps, views)
		SELECT day + 2, pop_id, title_id, bitrate_kbps, views FROM view_daily`)
	f.must(f.Internal().PartitionLargeDays(ctx))
	const layout = `SELECT tableoid::regclass, count(*) FROM view_daily GROUP BY 1`
	f.expect(layout, "view_daily_20260301,10000", "view_daily_20260303,10000", "view_daily_other,2")

	f.must(f.Internal().PruneDailyViews(ctx, day+2))
	f.expect(layout, "view_daily_20260303,10000", "view_daily_other,1")
	f.expect(`SELECT day FROM history_version`, "2026-03-03", "2026-03-04")
}

func TestAPartitionIsIndexedOnceItHasEvents(t *testing.T) {
	f := newViewsFixture(t)
	f.rollUp()
	f.exec(insertView + `('2026-03-11 12:00Z', 'ny', 't', 1)`)
	f.rollUp()
	f.expect(`SELECT tablename, count(*) FROM pg_indexes WHERE tablename LIKE 'view\_event%' GROUP BY 1`, "view_event_20260311,2")
}

func TestImportedEventsWaitForTheirPoPAndFollowItsRenaming(t *testing.T) {
	f := newViewsFixture(t)
	ctx := t.Context()
	var events []catalog.Demand
	for i, popID := range []string{"in", "ny", "new", "in", "ny", "new"} {
		watched := catalog.Watched{PoPID: popID, TitleID: "t"}
		events = append(events, catalog.Demand{Watched: watched, At: rollUpTime.AddDate(0, 0, i/5), Views: 1, Bytes: 1 << i})
	}
	f.must(f.ImportFile(ctx, func(file *FileImport) error {
		defer clear(events) // The rows are still being stored.
		return file.Add(ctx, events)
	}))
	f.must(f.RenamePoP(ctx, "ny", "nyc"))
	f.rollUp()
	f.expect(dailyViews, "2026-03-10,in,2,9", "2026-03-10,nyc,2,18")

	f.exec(`DELETE FROM view_daily; INSERT INTO pop (pop_id, timezone, capacity_bytes) VALUES ('new', 'UTC', 1)`)
	f.rollUp()
	f.expect(dailyViews, "2026-03-10,new,1,4", "2026-03-11,new,1,32")
}

func TestBatchThatPostgresRefusesUndoesTheWholeFile(t *testing.T) {
	f := newViewsFixture(t)
	event := catalog.Demand{Watched: catalog.Watched{PoPID: "ny", TitleID: "t"}, At: rollUpTime, Views: 1}
	err := f.ImportFile(t.Context(), func(file *FileImport) error {
		f.must(file.Add(t.Context(), []catalog.Demand{event}))
		event.Bytes = -1
		return file.Add(t.Context(), []catalog.Demand{event})
	})
	if err == nil || !strings.Contains(err.Error(), "add view events") {
		t.Errorf("got %v", err)
	}
	f.expect(`SELECT (SELECT count(*) FROM view_event), count(*) FROM view_pending_batch`, "0,0")
}

func TestABatchIsStoredThoughItsCallsContextEndsAtOnce(t *testing.T) {
	f := newViewsFixture(t)
	event := catalog.Demand{Watched: catalog.Watched{PoPID: "ny", TitleID: "t"}, At: rollUpTime, Views: 1}
	f.must(f.ImportFile(t.Context(), func(file *FileImport) error {
		ctx, cancel := context.WithCancel(t.Context())
		defer cancel()
		return file.Add(ctx, []catalog.Demand{event})
	}))
	f.expect(`SELECT count(*) FROM view_event`, "1")
}
