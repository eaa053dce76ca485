package db

import (
	"errors"
	"fmt"
	"testing"

	"github.com/jackc/pgx/v5"

	"cacheadvisor/internal/shared/catalog"
	"cacheadvisor/internal/shared/event"
	"cacheadvisor/internal/shared/purge"
)

func (f fleetFixture) report(reports ...event.Status) {
	f.t.Helper()
	for i := range reports {
		reports[i].At = f.now
	}
	_, err := f.ApplyReports(f.t.Context(), reports, f.now)
	f.must(err)
}

// says reports on the current version of a rendition.
func (f fleetFixture) says(applianceID string, seq int64, key catalog.RenditionKey, state event.FillState) event.Status {
	f.t.Helper()
	listing, err := f.Listing(f.t.Context(), applianceID, key.ID())
	f.must(err)
	return event.Status{ApplianceID: applianceID, Seq: seq, Renditions: []event.RenditionStatus{
		{RenditionID: key.ID(), Version: listing.Version, State: state},
	}}
}

// planOnA makes t1's video the active plan of appliance a, and has it reported as pending.
func (f fleetFixture) planOnA() {
	f.exec(fmt.Sprintf(`
		WITH p AS (
			INSERT INTO plan (pop_id, plan_number, night_number, day, state, policy, planned_bytes, expected_hit_rate, created_at)
			VALUES ('p', 1, 1, '2026-01-01', 'active', 'classic', 11, 0.5, now()) RETURNING plan_id)
		INSERT INTO plan_appliance (plan_id, appliance_id, rendition_ids, priorities) SELECT plan_id, 'a', '{%d}', '{1}' FROM p`, t1Video.ID()))
	f.report(f.says("a", 1, t1Video, event.Pending))
}

const (
	queueRows     = `SELECT appliance_id, status, bytes_done FROM pop_fill_queue`
	inventoryRows = `SELECT appliance_id, title_id, size_bytes FROM pop_cache_entry`
)

func TestTheQueueIsThePlanMinusTheInventory(t *testing.T) {
	f := newFleetFixture(t)
	f.planOnA()
	f.report(f.says("a", 2, t1Video, event.Failed))
	f.expect(queueRows, "a,failed,0")
	f.report(f.says("a", 3, t1Video, event.Completed), f.says("a", 4, t10Video, event.Completed))
	f.expect(queueRows, "a,completed,11")
	f.expect(inventoryRows, "a,t1,11", "a,t10,7")

	f.report(f.says("a", 5, t1Video, event.Dropped), f.says("a", 6, t10Video, event.Dropped))
	f.expect(queueRows, "a,completed,11", "a,pending,0")
	f.expect(inventoryRows)

	f.purge(purge.Target{TitleID: "t1"}, purge.Takedown)
	f.report(f.says("a", 7, t1Video, event.Dropped))
	f.expect(queueRows, "a,completed,11", "a,purged,0")
}

func TestRepeatedAndReorderedReportsChangeNothing(t *testing.T) {
	f := newFleetFixture(t)
	f.planOnA()
	started, done := f.says("a", 2, t1Video, event.InProgress), f.says("a", 3, t1Video, event.Completed)
	done.Demand = []event.Demand{{RenditionID: t1Video.ID(), Requests: 2, HitBytes: 20}}
	f.report(done, started, done)
	f.report(started)
	f.report(done)
	f.expect(queueRows, "a,completed,11")
	f.expect(`SELECT pop_id, title_id, bitrate_kbps, views, bytes FROM view_event`, "p,t1,900,2,20")
}

func TestAnOldVersionDoesNotCompleteTheNewOne(t *testing.T) {
	f := newFleetFixture(t)
	f.planOnA()
	old := f.says("a", 2, t1Video, event.Completed)
	f.files(t1Video, map[string]int64{"/t1/v2/0": 30})
	f.report(old)
	f.expect(queueRows, "a,pending,0")
	f.report(f.says("a", 3, t1Video, event.Completed))
	f.expect(queueRows, "a,completed,30")
	f.expect(inventoryRows, "a,t1,30")
}

func TestViewersSteeredAwayAreTheirOwnPoPsMisses(t *testing.T) {
	f := newFleetFixture(t)
	f.planOnA()
	f.report(f.says("b", 1, t1Audio, event.Completed))
	f.report(event.Status{ApplianceID: "q", Seq: 1, Demand: []event.Demand{
		{RenditionID: t10Video.ID(), PoPID: "p", Requests: 1, HitBytes: 100},
		{RenditionID: t1Video.ID(), PoPID: "p", Requests: 1, HitBytes: 20},
		{RenditionID: t1Audio.ID(), PoPID: "p", Requests: 1, HitBytes: 3},
		{PoPID: "forged", Requests: 1, HitBytes: 6, MissBytes: map[event.MissCause]int64{event.NotPlanned: 2}},
	}})
	f.expect(`SELECT pop_id, title_id, bytes FROM view_event`, "p,t10,100", "p,t1,20")
	status, err := f.FleetStatus(t.Context(), "", f.now)
	f.must(err)
	p, q := status.PoPs[0], status.PoPs[1]
	if got := fmt.Sprint(*p.HitRate, p.NotPlannedBytes, p.NotFilledBytes, p.HolderUnhealthyBytes, *q.HitRate); got != "0 100 20 3 0.75" {
		t.Errorf("got %s", got)
	}
}

func TestAnApplianceLearnsItsShareAndItsPeers(t *testing.T) {
	f := newFleetFixture(t)
	f.report(event.Status{ApplianceID: "b", Seq: 9, Health: &event.Health{Serving: true}})
	state, err := f.ApplianceState(t.Context(), "b", f.now)
	f.must(err)
	if got := fmt.Sprint(state.FillBytesPerSecond, state.ReportSeq, state.Siblings[0].Fit, state.Siblings[1].Fit, len(state.Shields)); got != "300 9 false true 1" {
		t.Errorf("got %s", got)
	}
	if shield, err := f.ApplianceState(t.Context(), "q", f.now); err != nil || len(shield.Shields) != 0 {
		t.Errorf("a shield has the shields %v (%v)", shield.Shields, err)
	}
}

func TestAnImportClosesTheFillsThatItMakesVoid(t *testing.T) {
	t.Run("retired", func(t *testing.T) {
		f := newFleetFixture(t)
		f.planOnA()
		other := catalog.Segment{RenditionKey: t1Video, File: catalog.File{Path: "/t1/hd/0", SizeBytes: 1}}
		other.BitrateKbps++
		f.ok(f.ImportSegments(t.Context(), Values([]catalog.Segment{other}), ReplaceTitles))
		f.expect(queueRows, "a,superseded,0")
	})
	t.Run("moved under a purge", func(t *testing.T) {
		f := newFleetFixture(t)
		f.planOnA()
		f.purge(purge.Target{Prefix: "/banned/"}, purge.Abuse)
		f.files(t1Video, map[string]int64{"/banned/0": 1})
		f.expect(queueRows, "a,purged,0")
	})
}

// holdingLocks runs fn while a transaction that began with start is open, as if its process were frozen.
func (f fleetFixture) holdingLocks(start func(pgx.Tx) error, fn func()) {
	f.t.Helper()
	f.must(f.inTx(f.t.Context(), func(tx pgx.Tx) error {
		err := start(tx)
		if err == nil {
			fn()
		}
		return err
	}))
}

func TestAFrozenPlanHoldsUpNeitherPurgesNorReports(t *testing.T) {
	f := newFleetFixture(t)
	f.planOnA()
	f.must(f.LockPoP(t.Context(), "p", func(tx *PoPTx) error {
		plan, err := tx.Active(t.Context())
		f.must(err)
		shortfall := Shortfall{Placement: Placement{Renditions: []catalog.RenditionID{t1Video.ID()}, Priorities: []float32{1}}}
		f.must(tx.Activate(t.Context(), &plan, Plan{}, map[string]Shortfall{"a": shortfall}, f.now))

		p := f.purge(purge.Target{TitleID: "t1"}, purge.Takedown)
		report := f.says("a", 2, t10Video, event.Completed)
		report.Health = &event.Health{Serving: true}
		report.Acks = []event.Ack{{PurgeID: p.ID, Seq: p.Seq}}
		f.report(report, f.says("q", 1, t10Video, event.Completed))
		f.expect(`SELECT appliance_id FROM appliance_health JOIN purge_ack USING (appliance_id) WHERE serving AND acknowledged_at IS NOT NULL`, "a")
		f.expect(inventoryRows, "q,t10,7")
		return nil
	}))

	f.report()
	f.expect(inventoryRows, "a,t10,7", "q,t10,7")
	f.must(f.SettlePurges(t.Context(), f.now))
	f.expect(queueRows, "a,purged,0")
}

func TestAFrozenImportHoldsUpNoPurgeAndItsFilesAreCoveredAfterwards(t *testing.T) {
	f := newFleetFixture(t)
	f.holdingLocks(func(tx pgx.Tx) error {
		_, err := tx.Exec(t.Context(), `
			INSERT INTO cdn_segment (path, rendition_id, title_id, size_bytes) VALUES ('/late/0', $1, 't10', 1)`, int64(t10Video.ID()))
		return errors.Join(err, lockUntilCommit(t.Context(), tx, catalogLock), noteCatalogChange(t.Context(), tx))
	}, func() {
		f.purge(purge.Target{TitleID: "t10"}, purge.Takedown)
		f.must(f.SettlePurges(t.Context(), f.now))
		f.expect(`SELECT path FROM purge_file`, "/t10/0")
	})
	f.must(f.SettlePurges(t.Context(), f.now))
	f.expect(`SELECT path FROM purge_file`, "/late/0", "/t10/0")
}
