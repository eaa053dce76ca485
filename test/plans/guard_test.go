package plans

import (
	"errors"
	"strings"
	"testing"
	"time"

	"cacheadvisor/db"
	"cacheadvisor/internal/control/activation"
	"cacheadvisor/internal/control/nightjob"
	"cacheadvisor/internal/control/planning"
	"cacheadvisor/internal/shared/purge"
)

func (f *fleet) mentions(text, want string) {
	f.t.Helper()
	if !strings.Contains(text, want) {
		f.t.Fatalf("%q does not mention %q", text, want)
	}
}

func TestAPlanOnMissingOrCollapsedLogsIsHeld(t *testing.T) {
	f := newFleet(t)
	f.planAll()
	f.nextNight()
	f.Exec(`DELETE FROM view_daily WHERE day = $1 AND (pop_id = 'north' OR title_id <> 't00')`, day.Time())
	results := f.run(nightjob.Request{}, db.Held, db.Held)
	f.mentions(results[0].Detail, "missing")
	f.mentions(results[1].Detail, "collapsed")
	f.mentions(results.Err().Error(), "2 of 2")
	f.equal("plans", f.states("north"), []string{"active", "held"})
	f.equal("two more runs and plans, and no queue row or event", f.rows(), []int64{4, 4, 40, 2})

	f.run(nightjob.Request{}, db.Held, db.Held)
	f.equal("rows after a repeat", f.rows(), []int64{4, 4, 40, 2})
	f.run(nightjob.Request{PoPIDs: []string{"south"}, Force: true}, db.Planned)

	f.Exec(`DELETE FROM view_daily WHERE day = $1`, day.Time())
	f.logDay(day)
	f.planAll()
}

func TestLogsAreNotMissingForADayThatHasNotEnded(t *testing.T) {
	f := newFleet(t)
	f.planAll()
	f.now = f.now.Add(20 * time.Hour)
	f.equal("the day planned in the evening", f.planAll()[0].Day, day+1)
}

func TestAMinorPoPsSilenceIsOnlyAWarning(t *testing.T) {
	f := newFleet(t)
	f.Exec(`UPDATE view_daily SET views = views / 50 WHERE pop_id = 'south'`)
	f.planAll()
	f.nextNight()
	f.Exec(`DELETE FROM view_daily WHERE day = $1 AND pop_id = 'south'`, day.Time())
	f.mentions(f.planAll()[1].Detail, "missing")
}

func TestAnImplausibleTurnoverIsHeld(t *testing.T) {
	f := newFleet(t)
	req := nightjob.Request{PoPIDs: []string{"north"}, Settings: nightjob.Settings{Options: planning.Options{Policy: planning.Classic}}}
	f.run(req, db.Planned)
	// South's logs have been imported under north's name.
	f.Exec(`DELETE FROM view_daily WHERE pop_id = 'north'; UPDATE view_daily SET pop_id = 'north'`)
	f.mentions(f.run(req, db.Held)[0].Detail, "would replace 100%")
	f.equal("what stays", f.wanted("north"), titles(0, 20))
	req.MaxReplace = 1
	f.run(req, db.Planned)
}

func TestTurnoverThatWasAskedForIsNotHeld(t *testing.T) {
	f := newFleet(t)
	f.planAll()
	f.pin(db.Excluded, "south", titles(20, 40)...)
	f.pin(db.Pinned, "north", titles(20, 40)...)
	f.planAll()
	f.Exec(`UPDATE pop SET capacity_bytes = 200 WHERE pop_id = 'south'`)
	f.run(nightjob.Request{}, nightjob.Unchanged, db.Planned)
}

// traffic adds a minute of a thousand requests to a PoP, and moves the clock on.
func (f *fleet) traffic(popID string, hitPercent int, then time.Duration) {
	f.t.Helper()
	f.Exec(`INSERT INTO pop_traffic VALUES ($1, $2, 1000, $3::bigint, 100 - $3::bigint, 0, 0, 0, 1000)`, popID, f.now, hitPercent)
	f.now = f.now.Add(then)
}

func (f *fleet) checkCanaries() (outcomes []string) {
	f.t.Helper()
	changes, err := activation.DefaultCanaries().Check(f.t.Context(), f.store, f.now)
	f.must(err)
	for _, c := range changes {
		outcomes = append(outcomes, c.PoPID+" "+string(c.Outcome))
	}
	return outcomes
}

// newTrial returns a fleet in which the canary, south, has just got a plan with t00 in it.
func newTrial(t *testing.T) *fleet {
	t.Helper()
	f := newFleet(t)
	f.Exec(`UPDATE pop SET canary = pop_id = 'south'`)
	f.planAll()
	f.fillAll()
	f.traffic("south", 90, 0)
	f.nextNight()
	f.pin(db.Pinned, "", "t00", "t39")
	f.run(nightjob.Request{}, db.Staged, db.Planned)
	f.equal("north's queue while it waits", f.queued("north"), []string{})
	return f
}

func TestOtherPoPsFollowAHealthyCanary(t *testing.T) {
	f := newTrial(t)
	f.traffic("south", 88, 30*time.Minute)
	f.equal("changes during the soak", f.checkCanaries(), []string{})
	f.run(nightjob.Request{}, nightjob.Unchanged, nightjob.Unchanged)
	f.now = f.now.Add(30 * time.Minute)
	f.equal("changes after it", f.checkCanaries(), []string{"north planned"})
	f.equal("north's queue", f.queued("north"), []string{"t39"})
	f.equal("changes on a second look", f.checkCanaries(), []string{})
}

func TestAFallInTheCanarysHitRateStopsTheRollout(t *testing.T) {
	f := newTrial(t)
	f.traffic("south", 50, 5*time.Minute)
	f.equal("changes", f.checkCanaries(), []string{"south rolled_back", "north held"})
	f.equal("south's plans", f.states("south"), []string{"active", "rolled_back"})
	f.equal("south", f.wanted("south"), titles(20, 40))
	f.equal("queue", f.queued(""), []string{})

	f.mentions(f.run(nightjob.Request{}, db.Held, nightjob.Unchanged)[0].Detail, "fell from 90.0% to 50.0%")
	f.traffic("south", 90, 0)
	f.nextNight()
	f.run(nightjob.Request{}, db.Staged, db.Planned)
}

func TestACanaryWithNoTrafficDelaysNobody(t *testing.T) {
	f := newFleet(t)
	f.Exec(`UPDATE pop SET canary = pop_id = 'south'`)
	f.planAll()
	f.nextNight()
	f.planAll()
}

func (f *fleet) rollBack(undo activation.Undo) error {
	_, err := activation.Rollback(f.t.Context(), f.store, undo, f.now)
	return err
}

func TestRollbackByHand(t *testing.T) {
	f := newFleet(t)
	north := activation.Undo{PoPIDs: []string{"north", "north"}, Reason: "test"}
	f.planAll()
	f.equal("a first plan has nothing before it", errors.Is(f.rollBack(north), activation.ErrNoTarget), true)
	for _, id := range []string{"t00", "t01"} {
		f.pin(db.Excluded, "north", id)
		f.nextNight()
		f.planAll()
	}

	f.must(f.rollBack(north))
	f.equal("one plan back", f.queued("north"), titles(1, 21))
	f.run(nightjob.Request{}, nightjob.Unchanged, nightjob.Unchanged)
	f.takeDown(purge.Target{TitleID: "t00"})
	f.must(f.rollBack(activation.Undo{}))
	f.equal("two plans back, less what is purged", f.queued("north"), titles(1, 20))
	f.equal("north's plans", f.states("north"), []string{"active", "rolled_back", "rolled_back"})
	f.equal("south's plans", f.states("south"), []string{"superseded", "active", "rolled_back"})

	north.To = 3
	f.must(f.rollBack(north))
	f.equal("a chosen plan", f.wanted("north"), titles(2, 22))
}
