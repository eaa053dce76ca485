package plans

import (
	"slices"
	"strings"
	"testing"

	"golang.org/x/sync/errgroup"

	"cacheadvisor/db"
	"cacheadvisor/internal/control/nightjob"
	"cacheadvisor/internal/control/planning"
	"cacheadvisor/internal/shared/catalog"
	"cacheadvisor/internal/shared/event"
	"cacheadvisor/internal/shared/purge"
	"cacheadvisor/internal/testenv"
	"cacheadvisor/internal/testenv/harness"
)

func TestRunQueuesEachPoPsOwnListOnce(t *testing.T) {
	f := newFleet(t)
	dry := f.run(nightjob.Request{DryRun: true}, db.Planned, db.Planned)
	f.equal("rows after a dry run", f.rows(), []int64{0, 0, 0, 0})

	results := f.planAll()
	f.equal("north", f.queued("north"), titles(0, 20))
	f.equal("south", f.wanted("south"), titles(20, 40))
	f.equal("the dry run's list", dry[1].FillTitles, results[1].FillTitles)
	f.equal("first in south's queue", f.queue("south")[0].TitleID, "t39")
	want := []int64{2, 2, 40, 2}
	f.equal("rows", f.rows(), want)

	f.report(event.Completed, titleBytes, f.queue("north")[:5]...)
	f.Exec(`INSERT INTO view_event (viewed_at, pop_id, title_id) VALUES ($1, 'north', 't39')`, f.now)
	f.run(nightjob.Request{}, nightjob.Unchanged, nightjob.Unchanged)
	f.fillAll()
	f.run(nightjob.Request{}, nightjob.Unchanged, nightjob.Unchanged)
	f.equal("rows after repeats", f.rows(), want)
}

func TestChangedInputsGiveANewPlan(t *testing.T) {
	f := newFleet(t)
	north := nightjob.Request{PoPIDs: []string{"north"}}
	f.run(north, db.Planned)
	for i, change := range []string{
		`INSERT INTO view_event (viewed_at, pop_id, title_id) VALUES ('2026-03-05 12:00Z', 'north', 't01')`,
		`INSERT INTO signal (day, title_id, kind, value) VALUES ('2026-03-06', 't30', 'search', 1)`,
		`INSERT INTO release (title_id, release_date) VALUES ('t30', '2026-03-09')`,
		`INSERT INTO title (title_id, size_bytes) VALUES ('new', 1)`,
		`UPDATE pop SET capacity_bytes = capacity_bytes + 1`,
		`INSERT INTO pin (title_id, kind) VALUES ('t39', 'pin')`,
		`DELETE FROM pin`,
	} {
		f.Exec(change)
		f.equal(change, f.run(north, db.Planned)[0].PlanNumber, i+2)
		f.run(north, nightjob.Unchanged)
	}
	f.pin(db.Pinned, "south", "t00")
	f.run(north, nightjob.Unchanged)
	north.Policy = planning.Classic
	f.run(north, db.Planned)
}

func TestANewPlanSupersedesAnUnfinishedOne(t *testing.T) {
	f := newFleet(t)
	f.planAll()
	first := f.queue("north")
	f.report(event.Completed, titleBytes, first[0])
	f.report(event.InProgress, 40, first[1:4]...)
	f.pin(db.Excluded, "", "t02")
	f.addFile("t03", "v2")
	f.nextNight()
	f.planAll()

	f.equal("plans", f.states("north"), []string{"superseded", "active"})
	f.equal("rows", harness.Column[string](f.Site, `
		SELECT concat_ws(' ', title_id, plan_number, status, bytes_done) FROM pop_fill_queue q JOIN plan USING (plan_id)
		WHERE q.pop_id = 'north' AND title_id IN ('t00', 't01', 't02', 't03', 't20') ORDER BY 1`),
		[]string{"t00 1 completed 100", "t01 2 in_progress 40", "t02 1 superseded 40", "t03 2 pending 0", "t20 2 pending 0"})
}

func TestARepeatOfAnEarlierDayLeavesTheNewerPlan(t *testing.T) {
	f := newFleet(t)
	f.planAll()
	f.nextNight()
	f.planAll()
	f.run(nightjob.Request{Day: day}, nightjob.Unchanged, nightjob.Unchanged)
	f.run(nightjob.Request{Day: day, Force: true}, db.Planned, db.Planned)
	f.run(nightjob.Request{Day: day - 3}, db.Planned, db.Planned)
	f.equal("queue", f.queued("north"), titles(0, 20))
}

func TestPinsExclusionsAndPurges(t *testing.T) {
	f := newFleet(t)
	f.pin(db.Excluded, "", "t00", "t39")
	f.pin(db.Pinned, "north", "t39")
	f.must(f.store.SetPin(t.Context(), db.Pin{TitleID: "t38", Kind: db.Pinned, LastDay: new(day - 1)}))
	f.takeDown(purge.Target{TitleID: "t01"})
	f.planAll()
	f.equal("north", f.wanted("north"), append(titles(2, 21), "t39"))
	f.equal("first in north's queue", f.queue("north")[0].TitleID, "t39")
	f.equal("south", f.wanted("south"), titles(19, 39))
}

func TestAReleaseIsPlannedWithNoHistory(t *testing.T) {
	f := newEmptyFleet(t)
	f.addPoP("north", "UTC")
	f.addFile("new", "v1")
	f.Exec(`INSERT INTO release (title_id, release_date) VALUES ('new', $1)`, day.Time())
	f.run(nightjob.Request{}, db.Planned)
	f.equal("queue", f.queued("north"), []string{"new"})
	f.run(nightjob.Request{Day: day + 1}, db.Planned)
}

func TestOnePoPsFailureLeavesTheOthersPlanned(t *testing.T) {
	f := newFleet(t)
	f.addPoP("west", "UTC")
	f.Exec(`UPDATE pop SET timezone = 'Mars/Olympus' WHERE pop_id = 'west'`)
	// This fails in the middle of north's commit, after its plan and events are written.
	f.Exec(`ALTER TABLE pop_fill_queue ADD CONSTRAINT broken CHECK (pop_id <> 'north')`)
	results := f.run(nightjob.Request{}, db.Failed, db.Planned, db.Failed)
	if err := results.Err(); err == nil || !strings.Contains(err.Error(), "broken") || !strings.Contains(err.Error(), "Mars/Olympus") {
		t.Errorf("the error %v does not name both causes", err)
	}
	f.equal("three runs, and south's plan, queue and event", f.rows(), []int64{3, 1, 20, 1})

	f.Exec(`ALTER TABLE pop_fill_queue DROP CONSTRAINT broken`)
	f.run(nightjob.Request{}, db.Planned, nightjob.Unchanged, db.Failed)
}

func TestAdvisorsShareThePoPs(t *testing.T) {
	f := newFleet(t)
	var advisors errgroup.Group
	results := make([]nightjob.Results, 2)
	// While north is taken, both advisors get on with south.
	f.must(f.store.LockPoP(t.Context(), "north", func(*db.PoPTx) error {
		for i := range results {
			store := f.connect()
			advisors.Go(func() (err error) {
				results[i], err = nightjob.Run(t.Context(), store, nightjob.Request{}, f.now)
				return err
			})
		}
		testenv.Eventually(t, "south's plan", func() bool { return len(f.states("south")) > 0 })
		return nil
	}))
	f.must(advisors.Wait())
	for pop := range 2 {
		outcomes := []db.Outcome{results[0][pop].Outcome, results[1][pop].Outcome}
		slices.Sort(outcomes)
		f.equal("outcomes", outcomes, []db.Outcome{db.Planned, nightjob.Unchanged})
	}
	f.equal("rows", f.rows(), []int64{2, 2, 40, 2})
}

func TestAShieldIsPlannedForItsEdges(t *testing.T) {
	f := newFleet(t)
	f.addPoP("shield", "UTC")
	f.Exec(`UPDATE pop SET region = 'r'; UPDATE pop SET role = 'shield' WHERE pop_id = 'shield'`)
	f.run(nightjob.Request{}, db.Planned, db.Planned, db.Planned)
	if got := f.wanted("shield"); !slices.Contains(got, "t00") || !slices.Contains(got, "t39") {
		t.Errorf("the shield holds %v, and lacks an edge's favourite", got)
	}
}

func TestDrainingAndAddingMoveOnlyOneAppliancesShare(t *testing.T) {
	f := newFleet(t)
	north := nightjob.Request{PoPIDs: []string{"north"}}
	setAppliances := func(draining string, ids ...string) {
		var appliances []catalog.Appliance
		for _, id := range ids {
			appliances = append(appliances, catalog.Appliance{ID: id, PoPID: "north", CapacityBytes: capacity, Draining: id == draining})
		}
		f.imported(f.store.ImportAppliances(t.Context(), db.Values(appliances)))
		f.run(north, db.Planned)
	}
	kept := func() int {
		plan, err := f.store.AppliancePlan(t.Context(), "c", f.now)
		f.must(err)
		return len(plan.Keep)
	}
	setAppliances("", "a", "b", "c")
	f.fillAll()
	share := f.wanted("c")

	setAppliances("c", "a", "b", "c")
	f.equal("what moves", f.queued("north"), share)
	f.equal("what the drained appliance is to hold", len(f.wanted("c")), 0)
	f.equal("what it keeps meanwhile", kept(), len(share))
	f.report(event.Completed, titleBytes, f.queue("north")[0])
	f.equal("what it keeps after one has moved", kept(), len(share)-1)
	f.fillAll()
	f.equal("what it keeps at the end", kept(), 0)

	setAppliances("c", "a", "b", "c", "d")
	for _, fill := range f.queue("north") {
		f.equal("the appliance that fills", fill.ApplianceID, "d")
	}
}
