package plans

import (
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"testing"

	"cacheadvisor/db"
	"cacheadvisor/internal/control/nightjob"
	"cacheadvisor/internal/control/planning"
	"cacheadvisor/internal/ingest/records"
	"cacheadvisor/internal/offline/backtest"
	"cacheadvisor/internal/shared/catalog"
	"cacheadvisor/internal/testenv/harness"
)

// cinema generates days in which a title opens every other day and then fades. How far
// viewers get is known from the tenth day on, so the later plans hold starts.
func cinema(days catalog.Day) (data backtest.Data, segments []catalog.Segment) {
	const bitrates, files = 2, 4
	random := rand.New(rand.NewPCG(3, 3))
	for _, id := range []string{"north", "south"} {
		data.PoPs = append(data.PoPs, catalog.PoP{ID: id, Region: "r", Timezone: "UTC", Role: catalog.Edge, CapacityBytes: 1600 * files})
		for n := range 2 {
			data.Appliances = append(data.Appliances, catalog.Appliance{ID: fmt.Sprint(id, n), PoPID: id, CapacityBytes: 900 * files})
		}
		for d := day + 10; d < day+days; d++ {
			watched := catalog.DailyWatchThrough{PoPID: id, Day: d}
			for range 100 {
				watched.Parts.Add(0, int64(30*random.ExpFloat64()), 100)
			}
			data.WatchThrough = append(data.WatchThrough, watched)
		}
	}
	for i := range 50 {
		opens, draw := day+catalog.Day(2*(i-15)), 200+2000*random.Float64()
		data.Titles = append(data.Titles, catalog.Title{ID: title(i), Attributes: map[string][]string{"genre": {fmt.Sprint(i % 2)}}})
		data.Releases = append(data.Releases, catalog.Release{TitleID: title(i), Day: opens})
		data.Signals = append(data.Signals, catalog.Signal{Day: opens - 1, TitleID: title(i), Kind: "preorder", Value: draw / 10})
		for kbps := 1; kbps <= bitrates; kbps++ {
			for n := range files {
				segments = append(segments, catalog.Segment{
					RenditionKey: catalog.RenditionKey{TitleID: title(i), Kind: catalog.Video, BitrateKbps: kbps},
					File:         catalog.File{Path: fmt.Sprintf("/%d/%d/%d", i, kbps, n), Sequence: n, SizeBytes: int64(kbps * (60 + 3*i))},
				})
			}
			for d := max(opens, day); d < day+days; d++ {
				for p, pop := range data.PoPs {
					views := draw * math.Exp(float64(opens-d)/8) * (0.5 + random.Float64()) / float64(1+2*((i+p)%2))
					data.Views = append(data.Views, catalog.DailyViews{
						Watched: catalog.Watched{PoPID: pop.ID, TitleID: title(i), BitrateKbps: kbps}, Day: d, Views: 1 + int64(views),
					})
				}
			}
		}
	}
	data.Renditions = records.Renditions(data.Titles, segments)
	return data, segments
}

func TestRunAndBacktestChooseTheSame(t *testing.T) {
	f, ctx := newEmptyFleet(t), t.Context()
	days := catalog.Day(70) // past the first change in how often a model is fitted
	if testing.Short() {
		days = 24
	}
	data, segments := cinema(days)
	f.imported(f.store.ImportPoPs(ctx, db.Values(data.PoPs)))
	f.imported(f.store.ImportAppliances(ctx, db.Values(data.Appliances)))
	f.imported(f.store.ImportTitles(ctx, db.Values(data.Titles)))
	f.imported(f.store.ImportSegments(ctx, db.Values(segments), db.ReplaceTitles))
	f.imported(f.store.ImportReleases(ctx, db.Values(data.Releases)))
	f.imported(f.store.ImportSignals(ctx, db.Values(data.Signals)))
	f.imported(f.store.ImportDailyViews(ctx, db.Values(data.Views)))
	for _, w := range data.WatchThrough {
		f.Exec(`INSERT INTO watch_through_daily VALUES ($1, $2, $3)`, w.PoPID, w.Day.Time(), w.Parts[:])
	}

	type choice struct {
		day    catalog.Day
		popID  string
		titles []string
	}
	var choices []choice
	_, err := backtest.Run(ctx, data, backtest.Options{OnPlan: func(d catalog.Day, popID string, titleIDs []string) error {
		choices = append(choices, choice{d, popID, slices.Sorted(slices.Values(titleIDs))})
		return nil
	}})
	f.must(err)

	for pair := range slices.Chunk(choices, len(data.PoPs)) {
		f.run(nightjob.Request{Day: pair[0].day}, db.Planned, db.Planned)
		for _, c := range pair {
			planned := slices.Concat(f.wanted(c.popID+"0"), f.wanted(c.popID+"1"))
			slices.Sort(planned)
			f.equal(fmt.Sprint(c.popID, " on ", c.day), slices.Compact(planned), c.titles)
		}
		// The backtest's appliances hold each plan exactly.
		f.Exec(`
			DELETE FROM pop_cache_entry;
			INSERT INTO pop_cache_entry
			SELECT appliance_id, rendition_id, pop_id, title_id, rendition_version, coalesce(nullif(item.start, 0), size_bytes), now(),
				coalesce(item.start, 0)
			FROM plan JOIN plan_appliance USING (plan_id) CROSS JOIN unnest(rendition_ids, start_bytes) item (rendition_id, start)
			JOIN rendition USING (rendition_id) WHERE state = 'active'`)
	}
	f.equal("the last plans hold starts", harness.Value[bool](f.Site, `SELECT bool_or(start_bytes > 0) FROM pop_cache_entry`), true)
	e, err := nightjob.NewExplainer(f.store, f.now).Explain(ctx, nightjob.Question{PoPID: "north", TitleID: title(0)})
	f.must(err)
	f.equal("the last night and its method", []any{e.Day, e.Method}, []any{day + days - 1, planning.Learned})
}
