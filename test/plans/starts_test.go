package plans

import (
	"fmt"
	"net/http"
	"slices"
	"testing"
	"time"

	"cacheadvisor/db"
	"cacheadvisor/internal/control/activation"
	"cacheadvisor/internal/control/hotfill"
	"cacheadvisor/internal/control/nightjob"
	"cacheadvisor/internal/control/planning"
	"cacheadvisor/internal/shared/catalog"
	"cacheadvisor/internal/shared/event"
	"cacheadvisor/internal/shared/protocol"
	"cacheadvisor/internal/testenv/harness"
)

const filesPerTitle = 20

var inNorth = nightjob.Request{PoPIDs: []string{"north"}}

// newSegmentedFleet is like newFleet, with titles that have many files.
func newSegmentedFleet(t *testing.T) *fleet {
	t.Helper()
	f := newEmptyFleet(t)
	f.addPoP("north", "UTC")
	var segments []catalog.Segment
	for _, id := range titles(0, titleCount) {
		for n := range filesPerTitle {
			segments = append(segments, catalog.Segment{
				RenditionKey: videoOf(id),
				File:         catalog.File{Path: fmt.Sprintf("/%s/%d.ts", id, n), Sequence: n, SizeBytes: titleBytes / filesPerTitle},
			})
		}
	}
	f.imported(f.store.ImportSegments(t.Context(), db.Values(segments), db.ReplaceTitles))
	for d := day - 10; d < day; d++ {
		f.logDay(d)
	}
	return f
}

func videoOf(titleID string) catalog.RenditionKey {
	return catalog.RenditionKey{TitleID: titleID, Kind: catalog.Video}
}

// viewersStopEarly makes a fifth of the viewers leave in each twentieth of a title.
func (f *fleet) viewersStopEarly() {
	f.t.Helper()
	f.Exec(`INSERT INTO watch_through_daily SELECT 'north', $1, array_agg(100000 * 0.8 ^ n ORDER BY n) FROM generate_series(0, 19) n`,
		(day - 1).Time())
}

func (f *fleet) northsPlan() protocol.Plan {
	f.t.Helper()
	plan, err := f.store.AppliancePlan(f.t.Context(), "north", f.now)
	f.must(err)
	return plan
}

// starts returns the bytes that north is told to hold of each title, and their sum.
func (f *fleet) starts() (bytes map[string]int64, total int64) {
	f.t.Helper()
	plan := f.northsPlan()
	bytes = map[string]int64{}
	for _, w := range slices.Concat(plan.Wanted, plan.More) {
		bytes[w.TitleID] = w.SizeBytes
		if w.StartBytes > 0 {
			bytes[w.TitleID] = w.StartBytes
		}
		total += bytes[w.TitleID]
	}
	return bytes, total
}

// fillStarts completes the queue as an appliance whose files end a little before each planned start.
func (f *fleet) fillStarts() {
	f.t.Helper()
	for _, fill := range f.queue("north") {
		held := fill.PlannedBytes
		if held < fill.SizeBytes {
			held--
		}
		f.report(event.Completed, held, fill)
	}
}

func (f *fleet) rowOf(titleID string) db.Fill {
	f.t.Helper()
	fills, err := f.store.Queue(f.t.Context(), db.QueueFilter{TitleID: titleID})
	f.must(err)
	f.equal("open rows of "+titleID, len(fills), 1)
	return fills[0]
}

func TestAPlanOfStartsReachesTheAppliance(t *testing.T) {
	f := newSegmentedFleet(t)
	f.viewersStopEarly()
	result := f.run(inNorth, db.Planned)[0]
	starts, total := f.starts()
	if starts["t00"] <= starts["t20"] || starts["t20"] == 0 || total > capacity {
		t.Fatalf("the starts are %v", starts)
	}
	f.equal("the bytes planned and to fill", []int64{result.PlannedBytes, result.FillBytes}, []int64{total, total})
	plan := f.northsPlan()
	f.equal("what a filler of the first release fills whole", len(plan.Wanted), capacity/titleBytes)
	f.equal("the reach", fmt.Sprintf("%.1f", plan.Forecast.Reach[:3]), "[1.0 0.8 0.6]")
	if len(plan.Forecast.Renditions) != titleCount || !plan.Forecast.Renditions[0].Planned {
		t.Errorf("the forecast is %+v", plan.Forecast)
	}

	row := f.rowOf("t20")
	f.equal("the row's sizes", []int64{row.SizeBytes, row.PlannedBytes}, []int64{titleBytes, starts["t20"]})
	e, err := nightjob.NewExplainer(f.store, f.now).Explain(t.Context(), nightjob.Question{PoPID: "north", TitleID: "t20"})
	f.must(err)
	r := e.Renditions[0]
	f.equal("explain and the queue",
		fmt.Sprintf("%d %.3f %.1f %.1f", r.PlannedBytes, r.ChanceOfUse, r.Score, e.CutOff),
		fmt.Sprintf("%d %.3f %.1f %.1f", row.PlannedBytes, row.ChanceOfUse, row.Score, row.CutOff))

	var paths []string
	f.must(f.store.QueuedPaths(t.Context(), db.QueueFilter{TitleID: "t20"}, f.now, func(path string) error {
		paths = append(paths, path)
		return nil
	}))
	f.equal("the files of the start", len(paths), starts["t20"]*filesPerTitle/titleBytes)
}

func TestAMissPastTheStartIsNotPlanned(t *testing.T) {
	f := newSegmentedFleet(t)
	f.viewersStopEarly()
	f.run(inNorth, db.Planned)
	row := f.rowOf("t20")
	f.fillStarts()
	client, err := protocol.NewClient(f.AdvisorURL, "north", "", http.DefaultClient)
	f.must(err)
	var listing protocol.Listing
	serve := f.Serve()
	serve.Until("the listing", func() bool {
		listing, err = client.Rendition(t.Context(), row.ID)
		return err == nil
	})
	serve.Stop()
	f.equal("within the start", []any{listing.Plans(row.PlannedBytes - 1), listing.HoldersOf(0)}, []any{true, []string{"north"}})
	f.equal("past it", []any{listing.Plans(row.PlannedBytes), listing.HoldersOf(row.PlannedBytes)}, []any{false, []string{}})
}

func TestAStartIsQueuedAgainOnlyIfItGrowsOrIsLost(t *testing.T) {
	f := newSegmentedFleet(t)
	f.viewersStopEarly()
	f.run(inNorth, db.Planned)
	short := f.rowOf("t20")
	f.fillStarts()
	f.equal("open rows", f.queued("north"), []string{})
	f.equal("what the advisor believes", f.northsPlan().InventoryStarts[short.ID], short.PlannedBytes-1)

	// The appliance may say so again at any time.
	f.report(event.Completed, short.PlannedBytes-1, short)
	again := inNorth
	again.Force = true
	f.run(again, db.Planned)
	f.equal("open rows of the same plan", f.queued("north"), []string{})

	f.report(event.Dropped, 0, short)
	f.equal("a lost start", f.rowOf("t20").PlannedBytes, short.PlannedBytes)
	f.fillStarts()

	f.imported(f.store.ImportPoPs(t.Context(), db.Values([]catalog.PoP{{ID: "north", Timezone: "UTC", Role: catalog.Edge, CapacityBytes: 1.5 * capacity}})))
	f.run(inNorth, db.Planned)
	longer := f.rowOf("t20")
	if longer.PlannedBytes <= short.PlannedBytes || longer.BytesDone != short.PlannedBytes-1 {
		t.Fatalf("after %d bytes, the row is %+v", short.PlannedBytes, longer)
	}
	f.report(event.InProgress, short.PlannedBytes+2, longer)
	f.equal("held while it grows", f.northsPlan().InventoryStarts[short.ID], short.PlannedBytes-1)
	f.report(event.Pending, 1, longer)
	f.equal("held after it has shrunk", f.northsPlan().Inventory[short.ID], "")

	// A filler of the first release fills all of it.
	f.report(event.Completed, titleBytes, longer)
	plan := f.northsPlan()
	f.equal("held whole", []any{plan.Inventory[short.ID], plan.InventoryStarts[short.ID]}, []any{short.Version, 0})
}

func TestAHotFillIsWholeAndARollbackBringsTheStartsBack(t *testing.T) {
	f := newSegmentedFleet(t)
	f.viewersStopEarly()
	f.run(inNorth, db.Planned)
	f.fillStarts()
	before, _ := f.starts()

	result := f.hotFill(hotfill.Defaults(), "t20")
	f.equal("the bytes to fetch", result.Bytes, titleBytes-before["t20"])
	after, total := f.starts()
	if after["t20"] != titleBytes || after["t10"] != before["t10"] || total > capacity {
		t.Fatalf("the starts %v became %v", before, after)
	}
	row := f.rowOf("t20")
	f.equal("the row", []any{row.PlannedBytes, row.BytesDone, row.Unpaced}, []any{titleBytes, before["t20"] - 1, "hot_fill"})
	required := func() bool {
		return slices.ContainsFunc(f.northsPlan().Forecast.Renditions, func(e catalog.Expected) bool { return e.Required })
	}
	f.equal("required", required(), true)

	_, err := f.store.Prune(t.Context(), f.now.Add(time.Hour))
	f.must(err)
	f.equal("the reach after pruning", f.northsPlan().Forecast.Reach[1] < 1, true)
	f.must(f.rollBack(activation.Undo{PoPIDs: []string{"north"}}))
	after, _ = f.starts()
	f.equal("the starts", after, before)
	f.equal("open rows and required renditions", []any{f.queued("north"), required()}, []any{[]string{}, false})
}

func TestTheFirstPlanAfterAnUpgradeIsNotHeld(t *testing.T) {
	f := newSegmentedFleet(t)
	// The first release counted each request as a view, and stored no outlook.
	f.Exec(`UPDATE view_daily SET bytes = views, views = 110 * views`)
	f.run(inNorth, db.Planned)
	f.Exec(`DELETE FROM plan_outlook`)
	plan := f.northsPlan()
	f.equal("an old plan's forecast", []any{len(plan.Forecast.Renditions), plan.Forecast.Reach.Flat(), len(plan.More)}, []any{20, true, 0})

	f.nextNight()
	f.Exec(`UPDATE view_daily SET bytes = views WHERE day = $1`, day.Time())
	f.viewersStopEarly()
	f.equal("the warning on the first plan with starts and plays", f.run(inNorth, db.Planned)[0].Detail, "")

	priced := inNorth
	priced.Prices = planning.Prices{PerGB: 0.01}
	f.equal("fills that save money with only a price per GB", f.run(priced, db.Planned)[0].FillBytes, 0)
	f.run(priced, nightjob.Unchanged)
	e, err := nightjob.NewExplainer(f.store, f.now).Explain(t.Context(), nightjob.Question{PoPID: "north", TitleID: "t00"})
	f.must(err)
	f.equal("the explanation", []any{e.Verdict, e.Prices, e.Stale}, []any{planning.OnDemand, priced.Prices, false})
}

func TestFillsArePacedUnderTheRecentMisses(t *testing.T) {
	f := newFleet(t)
	f.imported(f.store.ImportAppliances(t.Context(), db.Values([]catalog.Appliance{
		{ID: "north", PoPID: "north", CapacityBytes: capacity * 3 / 4}, {ID: "north2", PoPID: "north", CapacityBytes: capacity / 4},
	})))
	// North has missed 1000 bytes a second for three hours of each evening, and has filled faster.
	f.Exec(`
		INSERT INTO pop_traffic (pop_id, minute, requests, hit_bytes, not_planned_bytes, not_filled_bytes, holder_unhealthy_bytes, fill_bytes)
		SELECT 'north', minute, 1, 999999, 40000, 15000, 5000, 999999
		FROM generate_series($1::timestamptz - interval '3 days', $1, '1 minute') minute
		WHERE extract(hour FROM minute AT TIME ZONE 'UTC') BETWEEN 20 AND 22`, f.now)
	f.pin(db.Pinned, "", "t30")
	results := f.planAll()
	north, south := results[0], results[1]
	f.equal("north's level and pin", []any{north.PaceBytesPerSecond, north.UnpacedBytes}, []any{1000, titleBytes})
	f.equal("south has no history", []any{south.PaceBytesPerSecond, south.UnpacedBytes}, []any{0, south.FillBytes})
	f.equal("an appliance's share", f.northsPlan().Upstream, catalog.Upstream{P95BytesPerSecond: 750, MeanBytesPerSecond: 750.0 / 8})
	queue := f.queue("north")
	f.equal("unpaced", []string{queue[0].Unpaced, queue[1].Unpaced, f.queue("south")[1].Unpaced}, []string{"required", "", "no_history"})
	f.equal("rows with a level", harness.Value[int](f.Site, `SELECT count(*) FROM plan_outlook WHERE p95_bytes_per_second > 0`), 1)
}
