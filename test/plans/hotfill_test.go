package plans

import (
	"slices"
	"testing"
	"time"

	"cacheadvisor/db"
	"cacheadvisor/internal/control/activation"
	"cacheadvisor/internal/control/hotfill"
	"cacheadvisor/internal/control/nightjob"
	"cacheadvisor/internal/shared/purge"
)

func (f *fleet) hotFill(s hotfill.Settings, titleID string) hotfill.Result {
	f.t.Helper()
	results, err := s.Fill(f.t.Context(), f.store, []hotfill.Order{{PoPID: "north", TitleID: titleID, Reason: "test"}}, f.now)
	f.must(err)
	return results[0]
}

// hot returns the titles that north's appliance is told to fill outside the window, in order.
func (f *fleet) hot() (ids []string) {
	f.t.Helper()
	plan, err := f.store.AppliancePlan(f.t.Context(), "north", f.now)
	f.must(err)
	for i, w := range plan.Wanted {
		if w.Hot {
			f.equal("a hot fill's place", i, len(ids))
			ids = append(ids, w.TitleID)
		}
	}
	return ids
}

func TestHotFillByHand(t *testing.T) {
	f := newFleet(t)
	settings := hotfill.Settings{Budget: 2 * titleBytes}
	f.mentions(f.hotFill(settings, "t39").Detail, "no plan yet")
	f.planAll()
	f.nextNight()
	f.planAll()

	f.equal("a title that was not planned", f.hotFill(settings, "t39").PlanNumber, 3)
	f.equal("the least wanted makes room", f.wanted("north"), append(titles(0, 19), "t39"))
	f.equal("the same again", f.hotFill(settings, "t39").PlanNumber, 3)
	f.equal("a title that was queued", f.hotFill(settings, "t10").PlanNumber, 4)
	f.equal("hot", f.hot(), []string{"t10", "t39"})
	head := f.queue("north")[:3]
	f.equal("the head of the queue", []any{head[0].TitleID, head[1].TitleID, head[1].Hot, head[2].Hot}, []any{"t10", "t39", true, false})
	f.equal("rows", len(f.queue("north")), 20)

	over := f.hotFill(settings, "t38")
	f.equal("refused", over.Refused, true)
	f.mentions(over.Detail, "budget")
	f.run(nightjob.Request{}, nightjob.Unchanged, nightjob.Unchanged)

	f.must(f.rollBack(activation.Undo{PoPIDs: []string{"north"}}))
	f.equal("a rollback passes over the hot fills", f.states("north"), []string{"active", "rolled_back", "superseded", "rolled_back"})
	f.now = f.now.Add(25 * time.Hour)
	f.equal("refused on the next day", f.hotFill(settings, "t38").Refused, false)
}

func TestHotFillLeavesOutWhatIsPurgedOrExcluded(t *testing.T) {
	f := newFleet(t)
	f.planAll()
	f.pin(db.Excluded, "", "t38")
	f.takeDown(purge.Target{Prefix: "/t39/"})
	f.mentions(f.hotFill(hotfill.Defaults(), "t38").Detail, "excluded")
	f.mentions(f.hotFill(hotfill.Defaults(), "t39").Detail, "purged")
	f.equal("plans", f.states("north"), []string{"active"})
}

func TestASurgeIsHotFilledOnce(t *testing.T) {
	f := newFleet(t)
	f.planAll()
	f.fillAll()
	f.now = f.now.Add(18 * time.Hour)
	watch := func() int {
		fills, err := hotfill.Defaults().Watch(t.Context(), f.store, f.now)
		f.must(err)
		return len(fills)
	}
	// A busy hour, with five whole days' views of everything.
	f.Exec(`INSERT INTO view_event (viewed_at, pop_id, title_id, views) SELECT $1, pop_id, title_id, 5 * views FROM view_daily WHERE day = $2`,
		f.now.Add(-time.Minute), (day - 1).Time())
	f.equal("fills in a busy hour", watch(), 0)

	f.Exec(`INSERT INTO view_event (viewed_at, pop_id, title_id, episode_id, views) VALUES ($1, 'north', 't35', NULL, 2000)`, f.now)
	f.equal("fills in a surge", watch(), 1)
	f.equal("hot", f.hot(), []string{"t35"})
	f.equal("fills on a second look", watch(), 0)
	if slices.Contains(f.queued("south"), "t35") {
		t.Error("south was hot-filled too")
	}
}

func TestMissesOfAQueuedTitleAreHotFilled(t *testing.T) {
	f := newFleet(t)
	f.planAll()
	f.Exec(`INSERT INTO view_event (viewed_at, pop_id, title_id, views) VALUES ($1, 'north', 't00', 150)`, f.now)
	f.Exec(`INSERT INTO pop_traffic VALUES ('north', $1, 150, 0, 0, 15000, 0)`, f.now)
	_, err := hotfill.Defaults().Watch(t.Context(), f.store, f.now)
	f.must(err)
	f.equal("hot", f.hot(), []string{"t00"})
}
