package plans

import (
	"fmt"
	"testing"

	"cacheadvisor/db"
	"cacheadvisor/internal/control/hotfill"
	"cacheadvisor/internal/control/nightjob"
	"cacheadvisor/internal/control/planning"
	"cacheadvisor/internal/shared/catalog"
	"cacheadvisor/internal/shared/event"
	"cacheadvisor/internal/shared/purge"
)

func TestReleaseReadiness(t *testing.T) {
	f := newFleet(t)
	f.Exec(`UPDATE pop SET region = pop_id`)
	f.addFile("new", "v1")
	f.Exec(`INSERT INTO release (title_id, region, release_date, force) VALUES
		('new', 'north', $1, true), ('t00', 'south', $1::date + 12, false), ('t00', '', $1::date - 1, false)`, day.Time())
	filter := db.ReleaseFilter{From: day, To: day + 13}
	readiness := func() (states []string) {
		releases, err := f.store.ReleaseReadiness(t.Context(), filter)
		f.must(err)
		for _, r := range releases {
			states = append(states, fmt.Sprint(r.Day, r.PoPs))
		}
		return states
	}
	const south = "2026-03-19 [{south not_planned 0 0 false}]"
	f.planAll()
	f.equal("queued", readiness(), []string{"2026-03-07 [{north filling 0 100 false}]", south})
	release := f.queue("north")[0]
	f.report(event.Failed, 30, release)
	f.equal("failed", readiness(), []string{"2026-03-07 [{north failing 0 70 false}]", south})
	f.report(event.Completed, titleBytes, release)
	f.equal("filled", readiness(), []string{"2026-03-07 [{north ready 100 0 false}]", south})

	filter.Offset = 1
	filter.Limit = 1
	f.equal("the second page", readiness(), []string{south})
	filter.Offset = 0
	filter.Search = "T0"
	f.equal("a search", readiness(), []string{south})
}

func TestQueuedPathsComeOnceAndNeverPurged(t *testing.T) {
	f := newEmptyFleet(t)
	f.addPoP("north", "UTC")
	f.addPoP("west", "UTC")
	f.addFile("t01", "v1")
	var segments []catalog.Segment
	for i, path := range []string{"/t00/9.ts", "/t00/10.ts", "/t00/11.ts"} {
		segments = append(segments, catalog.Segment{
			RenditionKey: catalog.RenditionKey{TitleID: "t00", Kind: catalog.Video},
			File:         catalog.File{Path: path, Sequence: i, SizeBytes: 10},
		})
	}
	f.imported(f.store.ImportSegments(t.Context(), db.Values(segments), db.ReplaceTitles))
	f.logDay(day - 1)
	f.planAll()
	f.takeDown(purge.Target{Path: "/t00/11.ts"})
	var paths []string
	f.must(f.store.QueuedPaths(t.Context(), db.QueueFilter{}, f.now, func(path string) error {
		paths = append(paths, path)
		return nil
	}))
	f.equal("paths", paths, []string{"/t00/9.ts", "/t00/10.ts", "/t01/v1.mp4"})
}

func TestForecastsAreStoredWithEachNight(t *testing.T) {
	f := newFleet(t)
	f.planAll()
	f.addFile("late", "v1")
	f.nextNight()
	f.planAll()
	forecasts, err := f.store.TitleForecasts(t.Context(), "t00", "", day, day+1)
	f.must(err)
	f.equal("forecasts", len(forecasts), 4)
	north, south := forecasts[1], forecasts[3]
	f.equal("north", []any{north.PoPID, north.Day, north.Verdict, north.Rank}, []any{"north", day + 1, planning.Ranked, 1})
	f.equal("south", []any{south.PoPID, south.Verdict, south.Rank > titleCount/2}, []any{"south", planning.BelowCutOff, true})
	if north.ExpectedViews < 500 || north.ExpectedViews > 1500 || south.Score >= south.CutOff {
		t.Errorf("implausible: %+v and %+v", north, south)
	}
	forecasts, err = f.store.TitleForecasts(t.Context(), "late", "north", day, day)
	f.must(err)
	f.equal("forecasts from before the title was known", len(forecasts), 0)
}

func TestExplainSpeaksOfTheActivePlan(t *testing.T) {
	f := newFleet(t)
	explain := func(titleID string) nightjob.Explanation {
		e, err := nightjob.NewExplainer(f.store, f.now).Explain(t.Context(), nightjob.Question{PoPID: "north", TitleID: titleID})
		f.must(err)
		return e
	}
	e := explain("t00")
	f.equal("before any plan", []any{e.PlanNumber, e.Planned, e.Rank}, []any{0, true, 1})

	f.planAll()
	f.report(event.Completed, titleBytes, f.queue("north")[0])
	e = explain("t00")
	f.equal("a title that is held", []any{e.PlanNumber, e.Planned, e.Stale, e.Places[0].Status}, []any{1, true, false, "held"})
	if len(e.Drivers) == 0 || e.Score < e.CutOff {
		t.Errorf("%+v lacks drivers, or is below the cut-off", e)
	}

	f.pin(db.Pinned, "", "t30")
	e = explain("t30")
	f.equal("a title pinned since", []any{e.Planned, e.Verdict, e.Rank, e.Stale}, []any{false, planning.BelowCutOff, 31, true})
	f.equal("its rendition", e.Renditions[0].Verdict, planning.BelowCutOff)

	f.hotFill(hotfill.Defaults(), "t39")
	e = explain("t39")
	f.equal("a hot fill", []any{e.Planned, e.Verdict, e.Renditions[0].Appliances}, []any{true, nightjob.HotFilled, []string{"north"}})
	f.equal("what made room for it", explain("t19").Verdict, nightjob.Displaced)
	f.takeDown(purge.Target{TitleID: "t00"})
	f.equal("a title purged since", explain("t00").Verdict, planning.Purged)
}

func TestAnExplainerReadsAgainOnlyForAnotherDay(t *testing.T) {
	f := newFleet(t)
	f.planAll()
	explainer := nightjob.NewExplainer(f.store, f.now)
	explain := func(q nightjob.Question) nightjob.Explanation {
		e, err := explainer.Explain(t.Context(), q)
		f.must(err)
		return e
	}
	first := explain(nightjob.Question{PoPID: "north", TitleID: "t00"})
	f.pin(db.Pinned, "", "t30")
	f.equal("the same day", explain(nightjob.Question{PoPID: "north", TitleID: "t30"}).Stale, false)
	next := explain(nightjob.Question{PoPID: "north", TitleID: "t30", Day: first.Day + 1})
	f.equal("the next day", []any{next.Day, next.Planned}, []any{first.Day + 1, true})
}
