package console

import (
	"cmp"
	"errors"
	"slices"
	"strings"
	"time"

	"cacheadvisor/db"
	"cacheadvisor/internal/shared/catalog"
	"cacheadvisor/internal/shared/window"
)

const (
	// glanceSize is how many releases, purges or movements a summary shows.
	glanceSize = 5
	// staleAfter is a day, and an hour for a slow run or a change of the clock.
	staleAfter = 25 * time.Hour
)

// fillStates is the states of a PoP's night, the most urgent first.
var fillStates = []string{"failed", "held", "failing", "late", "stale", "no_plan", "filling", "waiting", "done"}

// fillState says how a PoP's night went. now is on the PoP's clock.
func fillState(g db.PoPGlance, now time.Time) string {
	opens, closes := g.Window.Next(g.ActivatedAt.In(now.Location()))
	switch {
	case g.LastOutcome == db.Failed || g.LastOutcome == db.Held:
		return string(g.LastOutcome)
	case g.Day == 0:
		return "no_plan"
	case g.Failing:
		return "failing"
	case g.Day < catalog.DayOf(now) && now.Sub(g.ActivatedAt) > staleAfter:
		return "stale"
	case !g.Queued:
		return "done"
	case now.Before(opens):
		return "waiting"
	case g.Window.Contains(now) && (g.Window.Always() || now.Before(closes)):
		return "filling"
	default:
		return "late"
	}
}

// popRow is a PoP's night.
type popRow struct {
	db.PoPStatus
	Region   string        `json:"region"`
	State    string        `json:"state"`
	Timezone string        `json:"timezone"`
	Window   window.Window `json:"fill_window"`
	// WindowCloses is set while a window that does close is open.
	WindowCloses time.Time `json:"window_closes,omitzero"`
}

func newPoPRow(g db.PoPGlance, now time.Time) popRow {
	if zone, err := time.LoadLocation(g.Timezone); err == nil {
		now = now.In(zone)
	}
	row := popRow{PoPStatus: db.PoPStatus{PoPID: g.PoPID}, Region: g.Region, State: fillState(g, now), Timezone: g.Timezone, Window: g.Window}
	if !g.Window.Always() && g.Window.Contains(now) {
		_, row.WindowCloses = g.Window.Next(now)
	}
	return row
}

// addCounts fills in each row's status, which is too dear to read for a whole fleet.
func (c *console) addCounts(r request, rows []popRow) error {
	ids := make([]string, len(rows))
	for i, row := range rows {
		ids[i] = row.PoPID
	}
	statuses, err := c.store.PoPStatuses(r.Context(), ids, c.now())
	for _, status := range statuses {
		rows[slices.Index(ids, status.PoPID)].PoPStatus = status
	}
	return err
}

type stateCount struct {
	State string `json:"state"`
	PoPs  int    `json:"pops"`
}

// fleetView answers the morning's four questions, and then lists the PoPs.
type fleetView struct {
	Fills    []stateCount       `json:"fills"`
	Releases []releaseRow       `json:"releases"`
	Purges   []db.PurgeProgress `json:"purges"` // those that wait, or else the latest
	// Both rates are of the edges that served anything, weighted by what they served.
	HitRate         *float64 `json:"hit_rate"`
	ExpectedHitRate *float64 `json:"expected_hit_rate"`

	PoPs list[popRow] `json:"pops"`
	// Lagging is the first of the appliances that are unfit, owe an acknowledgement or report a problem.
	Lagging      []db.ApplianceStatus `json:"lagging"`
	LaggingCount int                  `json:"lagging_count"`
}

func (c *console) fleet(r request) (v fleetView, err error) {
	ctx, now := r.Context(), c.now()
	glances, err := c.store.PoPGlances(ctx, "", now)
	if err != nil {
		return v, err
	}
	rows := make([]popRow, len(glances))
	for i, g := range glances {
		rows[i] = newPoPRow(g, now)
	}
	slices.SortStableFunc(rows, func(a, b popRow) int {
		return cmp.Compare(slices.Index(fillStates, a.State), slices.Index(fillStates, b.State))
	})
	v.Fills = countStates(rows)
	v.HitRate, v.ExpectedHitRate = hitRates(glances)
	search := strings.ToLower(r.text("q"))
	rows = slices.DeleteFunc(rows, func(p popRow) bool {
		return !strings.Contains(strings.ToLower(p.PoPID+" "+p.Region+" "+p.State), search)
	})
	if v.PoPs, err = pageOf(r, rows); err != nil {
		return v, err
	}

	appliances, appliancesErr := c.store.ApplianceStatuses(ctx, "", now)
	lagging := slices.DeleteFunc(appliances, func(a db.ApplianceStatus) bool { return a.Fit && a.PurgesDue == 0 && a.Problem == "" })
	v.Lagging, v.LaggingCount = lagging[:min(len(lagging), pageSize)], len(lagging)
	var releasesErr error
	v.Releases, releasesErr = c.releasesFrom(r, catalog.DayOf(now), "", 0, glanceSize)
	v.Purges, err = c.store.Purges(ctx, db.PurgeFilter{OnlyWaiting: true, Limit: glanceSize}, now)
	if err == nil && len(v.Purges) == 0 {
		v.Purges, err = c.store.Purges(ctx, db.PurgeFilter{Limit: 1}, now)
	}
	return v, errors.Join(err, appliancesErr, releasesErr, c.addCounts(r, v.PoPs.Items))
}

// countStates takes rows that are sorted by state.
func countStates(rows []popRow) []stateCount {
	counts := []stateCount{}
	for i, row := range rows {
		if i == 0 || row.State != rows[i-1].State {
			counts = append(counts, stateCount{State: row.State})
		}
		counts[len(counts)-1].PoPs++
	}
	return counts
}

func hitRates(glances []db.PoPGlance) (actual, expected *float64) {
	var hit, forecast, served float64
	for _, g := range glances {
		if !g.Shield {
			hit, forecast = hit+float64(g.HitBytes), forecast+g.ExpectedHitRate*float64(g.ServedBytes)
			served += float64(g.ServedBytes)
		}
	}
	if served == 0 {
		return nil, nil
	}
	return new(hit / served), new(forecast / served)
}

type popView struct {
	PoP        popRow               `json:"pop"`
	Coming     db.Movements         `json:"coming"`
	Going      db.Movements         `json:"going"`
	Appliances []db.ApplianceStatus `json:"appliances"`
	Queue      list[db.Fill]        `json:"queue"`
}

func (c *console) pop(r request) (v popView, err error) {
	ctx, id := r.Context(), r.PathValue("pop")
	glances, err := c.store.PoPGlances(ctx, id, c.now())
	if err != nil {
		return v, err
	}
	rows := []popRow{newPoPRow(glances[0], c.now())}
	if err := c.addCounts(r, rows); err != nil {
		return v, err
	}
	v.PoP = rows[0]
	if v.Coming, v.Going, err = c.store.Turnover(ctx, id, 2*glanceSize); err != nil {
		return v, err
	}
	if v.Appliances, err = c.store.ApplianceStatuses(ctx, id, c.now()); err != nil {
		return v, err
	}
	v.Queue, err = paged(r, func(offset, limit int) ([]db.Fill, error) {
		return c.store.Queue(ctx, db.QueueFilter{PoPID: id, Offset: offset, Limit: limit})
	})
	return v, err
}
