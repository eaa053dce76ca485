package db

import (
	"errors"
	"reflect"
	"slices"
	"strings"
	"testing"

	"cacheadvisor/internal/shared/purge"
)

// withHistory gives the PoP p an active plan, a fill, a copy, a credential, a pin and views.
func (f fleetFixture) withHistory() fleetFixture {
	_, err := f.pool.Exec(f.t.Context(), `
		INSERT INTO plan (pop_id, plan_number, day, state, policy, planned_bytes, expected_hit_rate, created_at, night_number)
			VALUES ('p', 1, '2026-03-19', 'active', 'learned', 18, 0.5, now(), 1);
		INSERT INTO pop_fill_queue (plan_id, pop_id, appliance_id, title_id, rendition_id, rendition_version, size_bytes, fill_priority, scheduled_at)
			SELECT plan_id, 'p', 'a', title_id, rendition_id, rendition_version, size_bytes, 1, now() FROM plan, rendition WHERE title_id = 't1';
		INSERT INTO pop_cache_entry (appliance_id, rendition_id, pop_id, title_id, rendition_version, size_bytes, cached_at)
			SELECT 'a', rendition_id, 'p', title_id, rendition_version, size_bytes, now() FROM rendition WHERE title_id = 't10';
		INSERT INTO credential (name, role, appliance_id, token_sha256, created_at) VALUES ('a', 'appliance', 'a', 'x', now());
		INSERT INTO pin VALUES ('t1', 'p', 'pin');
		INSERT INTO view_event (viewed_at, pop_id, title_id) VALUES (now(), 'p', 't1');
		INSERT INTO view_daily (day, pop_id, title_id, views) VALUES ('2026-03-17', 'p', 't1', 5), ('2026-03-18', 'p', 't1', 7)`)
	f.must(err)
	return f
}

const openFillsOf = `SELECT appliance_id, title_id FROM pop_fill_queue WHERE ` + openFill

func TestARemovedApplianceOwesNothing(t *testing.T) {
	f := newFleetFixture(t).withHistory()
	takedown := f.purge(purge.Target{Path: "/elsewhere"}, purge.Takedown)
	want := Removal{Appliances: []string{"a"}, StillReporting: []string{}, OwedAcknowledgements: 1, Credentials: 1, HeldBytes: 7, QueuedFills: 2}

	preview, err := f.PreviewRemoval(t.Context(), "appliance", "a", f.now)
	f.must(err)
	f.expect(`SELECT appliance_id FROM appliance`, "a", "b", "q")
	removed, err := f.Remove(t.Context(), "appliance", "a", f.now)
	if err != nil || !reflect.DeepEqual(preview, want) || !reflect.DeepEqual(removed, want) {
		t.Fatalf("previewed %+v and removed %+v, %v; want %+v", preview, removed, err, want)
	}
	f.expect(openFillsOf)
	f.expect(`SELECT name FROM credential`)
	progress, err := f.PurgeProgress(t.Context(), takedown.ID, f.now)
	if err != nil || progress.Appliances != 2 || !slices.Equal(progress.Lagging, []string{"b", "q"}) {
		t.Errorf("the purge stands at %+v, %v", progress, err)
	}

	if _, err := f.Remove(t.Context(), "appliance", "b", f.now); err == nil || !strings.Contains(err.Error(), "only appliance") {
		t.Errorf("removing the last appliance gave %v", err)
	}
	if _, err := f.Remove(t.Context(), "appliance", "a", f.now); !errors.Is(err, ErrNotFound) {
		t.Errorf("removing it twice gave %v", err)
	}
}

func TestARemovedPoPKeepsOnlyItsViews(t *testing.T) {
	f := newFleetFixture(t).withHistory()
	_, err := f.Remove(t.Context(), "pop", "p", f.now)
	f.must(err)
	f.must(f.SyncCatalog(t.Context()))
	f.expect(`SELECT appliance_id FROM appliance`, "q")
	if got := f.tablesNaming("p"); !slices.Equal(got, []string{"view_daily", "view_event", "view_pending"}) {
		t.Errorf("the PoP is still in %v", got)
	}
}

func TestARemovedTitleIsNotFilledButCanBeTakenDown(t *testing.T) {
	f := newFleetFixture(t).withHistory()
	removed, err := f.Remove(t.Context(), "title", "t1", f.now)
	if err != nil || removed.Files != 3 || removed.QueuedFills != 2 {
		t.Fatalf("got %+v, %v", removed, err)
	}
	f.must(f.SyncCatalog(t.Context()))
	f.expect(openFillsOf)
	f.expect(`SELECT title_id FROM title UNION SELECT title_id FROM rendition WHERE NOT retired`, "t10")
	f.purge(purge.Target{TitleID: "t1"}, purge.Takedown)
	f.expect(`SELECT path FROM purge_file`, "/t1/a/0", "/t1/v/0", "/t1/v/init")

	f.files(t1Audio, map[string]int64{"/t1/a/0": 5})
	f.expect(`SELECT title_id FROM title`, "t1", "t10")
}

func (f fleetFixture) tablesNaming(popID string) (tables []string) {
	for _, table := range popTables {
		var found bool
		f.must(f.pool.QueryRow(f.t.Context(), `SELECT EXISTS (SELECT FROM `+table+` WHERE pop_id = $1)`, popID).Scan(&found))
		if found {
			tables = append(tables, table)
		}
	}
	return tables
}

func TestARenamedPoPKeepsItsHistory(t *testing.T) {
	f := newFleetFixture(t).withHistory()
	_, err := f.pool.Exec(t.Context(), `INSERT INTO view_daily (day, pop_id, title_id, views) VALUES ('2026-03-18', 'paris', 't1', 1)`)
	f.must(err)
	before := f.tablesNaming("p")
	for _, ids := range [][2]string{{"p", "q"}, {"p", ""}, {"nowhere", "paris"}} {
		if err := f.RenamePoP(t.Context(), ids[0], ids[1]); err == nil {
			t.Errorf("renaming %q to %q gave no error", ids[0], ids[1])
		}
	}

	f.must(f.RenamePoP(t.Context(), "p", "paris"))
	f.must(f.RenamePoP(t.Context(), "q", "quito"))
	f.must(f.SyncCatalog(t.Context()))
	moved := slices.DeleteFunc(f.tablesNaming("paris"), func(table string) bool { return table == "outbox" })
	if left := f.tablesNaming("p"); len(left) > 0 || !slices.Equal(moved, before) {
		t.Errorf("the old id is in %v and the new one in %v, want it in %v", left, moved, before)
	}
	f.expect(`SELECT pop_id, appliance_id FROM appliance`, "paris,a", "paris,b", "quito,q")
	f.expect(`SELECT day::text, views FROM view_daily`, "2026-03-17,5", "2026-03-18,8")
	f.expect(`SELECT DISTINCT pop_id, payload::jsonb ->> 'pop_id' FROM outbox`, "paris,paris")
}

// A new table with a pop_id must be added to popTables in rename.go.
func TestRenamingMissesNoTable(t *testing.T) {
	newImportFixture(t).expect(`
		SELECT relname::text FROM pg_class JOIN pg_attribute ON attrelid = pg_class.oid
		WHERE attname = 'pop_id' AND relkind IN ('r', 'p') AND NOT relispartition AND relname NOT IN ('pop', 'history_version', 'night_pack')
			AND relnamespace = current_schema()::regnamespace`, popTables...)
}
