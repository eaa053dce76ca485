// Package plans tests the life of a plan against a real Postgres: the nightly
// run, the schedule, guard rails, canaries, rollback, hot fill and pruning.
package plans

import (
	"errors"
	"fmt"
	"slices"
	"testing"
	"time"

	"cacheadvisor/db"
	"cacheadvisor/internal/control/nightjob"
	"cacheadvisor/internal/shared/catalog"
	"cacheadvisor/internal/shared/event"
	"cacheadvisor/internal/shared/purge"
	"cacheadvisor/internal/testenv/harness"
)

const (
	titleCount = 40
	titleBytes = 100
	// A PoP holds half the catalogue.
	capacity = titleCount / 2 * titleBytes
)

// day is the first day after the fixture's history.
var day = catalog.DayOf(time.Date(2026, time.March, 7, 0, 0, 0, 0, time.UTC))

// fleet has the PoPs north, which prefers the first titles, and south, which
// prefers the last, with ten days of history. Its clock starts on the night before day.
type fleet struct {
	*harness.Site
	t     *testing.T
	store *db.DB
	now   time.Time
	seq   int64
}

func title(i int) string { return fmt.Sprintf("t%02d", i) }

func titles(from, to int) (ids []string) {
	for i := from; i < to; i++ {
		ids = append(ids, title(i))
	}
	return ids
}

func newFleet(t *testing.T) *fleet {
	t.Helper()
	f := newEmptyFleet(t)
	f.addPoP("north", "UTC")
	f.addPoP("south", "UTC")
	for i := range titleCount {
		f.addFile(title(i), "v1")
	}
	for d := day - 10; d < day; d++ {
		f.logDay(d)
	}
	return f
}

func newEmptyFleet(t *testing.T) *fleet {
	t.Helper()
	t.Parallel()
	f := &fleet{Site: harness.New(t), t: t, now: day.Time().Add(2 * time.Hour)}
	f.store = f.connect()
	return f
}

func (f *fleet) connect() *db.DB {
	store, err := db.Open(f.t.Context(), f.DatabaseURL)
	f.must(err)
	f.t.Cleanup(store.Close)
	return store
}

func (f *fleet) must(err error) {
	f.t.Helper()
	if err != nil {
		f.t.Fatal(err)
	}
}

func (f *fleet) imported(_ db.Imported, err error) {
	f.t.Helper()
	f.must(err)
}

func (f *fleet) equal(what string, got, want any) {
	f.t.Helper()
	if fmt.Sprint(got) != fmt.Sprint(want) {
		f.t.Fatalf("%s: got %v, want %v", what, got, want)
	}
}

func (f *fleet) addPoP(id, zone string) {
	f.t.Helper()
	pop := catalog.PoP{ID: id, Timezone: zone, Role: catalog.Edge, CapacityBytes: capacity}
	f.imported(f.store.ImportPoPs(f.t.Context(), db.Values([]catalog.PoP{pop})))
}

func (f *fleet) addFile(titleID, name string) {
	f.t.Helper()
	f.imported(f.store.ImportSegments(f.t.Context(), db.Values([]catalog.Segment{{
		RenditionKey: catalog.RenditionKey{TitleID: titleID, Kind: catalog.Video},
		File:         catalog.File{Path: "/" + titleID + "/" + name + ".mp4", SizeBytes: titleBytes},
	}}), db.ReplaceTitles))
}

// logDay adds an ordinary day's views to every PoP.
func (f *fleet) logDay(d catalog.Day) {
	f.t.Helper()
	f.Exec(`
		INSERT INTO view_daily (day, pop_id, title_id, views)
		SELECT $1, pop_id, 't' || to_char(i, 'FM00'), 1000 * 0.85 ^ CASE pop_id WHEN 'south' THEN $2 - 1 - i ELSE i END
		FROM pop, generate_series(0, $2::int - 1) i`, d.Time(), titleCount)
}

// nextNight logs the day and moves the clock on.
func (f *fleet) nextNight() {
	f.t.Helper()
	f.logDay(catalog.DayOf(f.now))
	f.now = f.now.Add(24 * time.Hour)
}

// run checks the outcome of each PoP, in order of id.
func (f *fleet) run(req nightjob.Request, want ...db.Outcome) nightjob.Results {
	f.t.Helper()
	results, err := nightjob.Run(f.t.Context(), f.store, req, f.now)
	f.must(err)
	if !slices.EqualFunc(results, want, func(r nightjob.Result, o db.Outcome) bool { return r.Outcome == o }) {
		f.t.Fatalf("got %+v, want the outcomes %v", results, want)
	}
	return results
}

// planAll runs a night in which north and south both get a plan.
func (f *fleet) planAll() nightjob.Results {
	f.t.Helper()
	return f.run(nightjob.Request{}, db.Planned, db.Planned)
}

// wanted returns, sorted, the titles that an appliance is told to hold.
func (f *fleet) wanted(applianceID string) (ids []string) {
	f.t.Helper()
	plan, err := f.store.AppliancePlan(f.t.Context(), applianceID, f.now)
	f.must(err)
	for _, w := range slices.Concat(plan.Wanted, plan.More) {
		ids = append(ids, w.TitleID)
	}
	slices.Sort(ids)
	return ids
}

func (f *fleet) queue(popID string) []db.Fill {
	f.t.Helper()
	fills, err := f.store.Queue(f.t.Context(), db.QueueFilter{PoPID: popID})
	f.must(err)
	return fills
}

// queued returns, sorted, the titles of a PoP's open rows.
func (f *fleet) queued(popID string) (ids []string) {
	f.t.Helper()
	for _, fill := range f.queue(popID) {
		ids = append(ids, fill.TitleID)
	}
	slices.Sort(ids)
	return ids
}

// report tells the advisor of rows of the queue, as their appliances would.
func (f *fleet) report(state event.FillState, bytesDone int64, fills ...db.Fill) {
	f.t.Helper()
	var reports []event.Status
	for _, fill := range fills {
		f.seq++
		reports = append(reports, event.Status{
			ApplianceID: fill.ApplianceID, At: f.now, Seq: f.seq,
			Renditions: []event.RenditionStatus{{RenditionID: fill.ID, Version: fill.Version, State: state, BytesDone: bytesDone}},
		})
	}
	unknown, err := f.store.ApplyReports(f.t.Context(), reports, f.now)
	f.must(err)
	f.equal("unknown appliances", len(unknown), 0)
}

func (f *fleet) fillAll() {
	f.t.Helper()
	f.report(event.Completed, titleBytes, f.queue("")...)
}

func (f *fleet) pin(kind db.PinKind, popID string, titleIDs ...string) {
	f.t.Helper()
	var errs []error
	for _, id := range titleIDs {
		errs = append(errs, f.store.SetPin(f.t.Context(), db.Pin{TitleID: id, PoPID: popID, Kind: kind}))
	}
	f.must(errors.Join(errs...))
}

func (f *fleet) takeDown(target purge.Target) {
	f.t.Helper()
	_, err := f.store.AcceptPurge(f.t.Context(), purge.Directive{Target: target, Reason: purge.Takedown}, f.now)
	f.must(err)
}

// states lists a PoP's plans, oldest first.
func (f *fleet) states(popID string) []string {
	f.t.Helper()
	return harness.Column[string](f.Site, `SELECT state FROM plan WHERE pop_id = $1 ORDER BY plan_number`, popID)
}

// rows counts what a run adds.
func (f *fleet) rows() []int64 {
	f.t.Helper()
	return harness.Value[[]int64](f.Site, `SELECT ARRAY[(SELECT count(*) FROM run), (SELECT count(*) FROM plan),
		(SELECT count(*) FROM pop_fill_queue), (SELECT count(*) FROM outbox)]`)
}
