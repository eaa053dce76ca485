package plans

import (
	"testing"
	"time"

	"cacheadvisor/db"
	"cacheadvisor/internal/control/activation"
	"cacheadvisor/internal/control/background"
	"cacheadvisor/internal/shared/catalog"
	"cacheadvisor/internal/testenv/harness"
)

func (f *fleet) newAdvisor(spec string) *background.Service {
	f.t.Helper()
	config := background.Defaults()
	f.must(config.Schedule.Set(spec))
	return background.New(f.store, config, nil)
}

// nights lists when each of a PoP's plans was made, in UTC, and for which day.
func (f *fleet) nights(popID string) []string {
	f.t.Helper()
	return harness.Column[string](f.Site, `
		SELECT to_char(created_at AT TIME ZONE 'UTC', 'MM-DD HH24:MI') || to_char(day, ' "for" MM-DD') FROM plan
		WHERE pop_id = $1 ORDER BY plan_number`, popID)
}

func TestTwoAdvisorsMakeOnePlanANightWhenTheClockChanges(t *testing.T) {
	for name, c := range map[string]struct {
		spec, from string
		want       []string
	}{
		"02:00 is skipped":  {"0 2 * * *", "2026-03-08T04:00:00Z", []string{"03-08 04:00 for 03-07", "03-08 07:00 for 03-08"}},
		"01:30 is repeated": {"30 1 * * *", "2026-11-01T03:00:00Z", []string{"11-01 03:00 for 10-31", "11-01 05:30 for 11-01"}},
	} {
		t.Run(name, func(t *testing.T) {
			f := newEmptyFleet(t)
			f.addPoP("ny", "America/New_York")
			f.addFile("t00", "v1")
			from, err := time.Parse(time.RFC3339, c.from)
			f.must(err)
			f.logDay(catalog.DayOf(from) - 2)
			advisors := []*background.Service{f.newAdvisor(c.spec), f.newAdvisor(c.spec)}
			for now := from; now.Sub(from) < 6*time.Hour; now = now.Add(30 * time.Minute) {
				for _, advisor := range advisors {
					// The inputs keep changing, so only the schedule can prevent a second plan.
					f.Exec(`UPDATE view_daily SET views = views + 1`)
					f.must(advisor.PlanDue(t.Context(), now))
				}
			}
			f.equal("plans", f.nights("ny"), c.want)
		})
	}
}

func TestTheScheduleFollowsEachPoPsClockAndMakesUpForDowntime(t *testing.T) {
	f := newFleet(t)
	f.Exec(`UPDATE pop SET timezone = 'Asia/Tokyo' WHERE pop_id = 'south'`)
	f.must(f.newAdvisor("0 2 * * *").PlanDue(t.Context(), f.now))
	f.logDay(day)
	f.must(f.newAdvisor("0 2 * * *").PlanDue(t.Context(), f.now.Add(15*time.Hour)))
	f.logDay(day + 1)
	f.must(f.newAdvisor("0 2 * * *").PlanDue(t.Context(), f.now.Add(55*time.Hour)))
	f.equal("north", f.nights("north"), []string{"03-07 02:00 for 03-07", "03-09 09:00 for 03-09"})
	f.equal("south", f.nights("south"), []string{"03-07 02:00 for 03-07", "03-07 17:00 for 03-08", "03-09 09:00 for 03-09"})
}

func TestTheScheduleTriesAHeldNightAgainOnceItsLogsArrive(t *testing.T) {
	f := newFleet(t)
	advisor := f.newAdvisor("0 2 * * *")
	for _, after := range []time.Duration{0, 24 * time.Hour, 25 * time.Hour} {
		f.Exec(`UPDATE view_daily SET views = views + 1 WHERE title_id = 't20'`)
		f.must(advisor.PlanDue(t.Context(), f.now.Add(after)))
	}
	f.equal("plans", f.states("north"), []string{"active", "held"})
	f.logDay(day)
	f.must(advisor.PlanDue(t.Context(), f.now.Add(26*time.Hour)))
	f.equal("plans", f.states("north"), []string{"superseded", "held", "active"})
}

func TestPruningKeepsWhatIsStillNeeded(t *testing.T) {
	f := newFleet(t)
	f.planAll()
	f.traffic("north", 90, 0)
	f.Exec(`INSERT INTO rejected_event VALUES ('topic', 0, 0, $1, 'cause', '', $1)`, f.now)
	f.pin(db.Excluded, "north", "t00")
	for range 3 {
		f.nextNight()
		f.planAll()
	}
	retention := background.Defaults().Retention
	pruned, err := retention.Prune(t.Context(), f.store, f.now)
	f.must(err)
	f.equal("pruned while all is recent", pruned, db.Pruned{})

	pruned, err = retention.Prune(t.Context(), f.store, f.now.AddDate(1, 0, 0))
	f.must(err)
	f.equal("pruned", pruned, db.Pruned{Plans: 4, QueueRows: 1, Runs: 6, TrafficMinutes: 1, RejectedEvents: 1})
	f.equal("queue", f.queued("north"), titles(1, 21))
	f.must(f.rollBack(activation.Undo{}))
	f.nextNight()
	f.equal("the next number", f.planAll()[0].PlanNumber, 5)
}
