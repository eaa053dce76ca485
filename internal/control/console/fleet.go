package console

import (
	"cmp"
	"slices"
	"strings"
	"time"

	"cacheadvisor/db"
	"cacheadvisor/internal/shared/catalog"
	"cacheadvisor/internal/shared/window"
)

const (
	// summarySize is how many releases or purges a summary shows.
	summarySize = 5
	// staleAfter is the age at which a plan should have been replaced: a day, and an hour
	// more for a slow run or a change of the clock.
	staleAfter = 25 * time.Hour
)

// fillStates lists the states that a PoP's nightly fill can be in, with the most urgent
// first.
var fillStates = []string{"failed", "held", "failing", "late", "stale", "no_plan", "filling", "waiting", "done"}

// fillState returns one of fillStates. now must be in the PoP's time zone.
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

// popRow is how a PoP's nightly fill stands.
type popRow struct {
	db.PoPStatus
	Region   string        `json:"region"`
	State    string        `json:"state"`
	Timezone string        `json:"timezone"`
	Window   window.Window `json:"fill_window"`
	// WindowCloses is when the fill window closes. It is zero if the window is closed, or
	// never closes.
	WindowCloses time.Time `json:"window_closes,omitzero"`
	// Upstream is set only on the fleet's page.
	Upstream *catalog.UpstreamTraffic `json:"upstream,omitempty"`
}

func newPoPRow(g db.PoPGlance, now time.Time) popRow {
	if zone, err := time.LoadLocation(g.Timezone); err == nil {
		now = now.In(zone)
	}
	row := popRow{
		PoPStatus: db.PoPStatus{PoPID: g.PoPID},
		Region:    g.Region,
		State:     fillState(g, now),
		Timezone:  g.Timezone,
		Window:    g.Window,
	}
	if !g.Window.Always() && g.Window.Contains(now) {
		_, row.WindowCloses = g.Window.Next(now)
	}
	return row
}

// addCounts fills in each row's PoPStatus. That counts the PoP's queue, which would take
// too long for a whole fleet, so it is done only for the rows that are shown.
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

// fleetView is the console's first page. It sums up the traffic, the fills, the coming
// releases and the purges, and then lists the PoPs.
type fleetView struct {
	Upstream upstreamTotal      `json:"upstream"`
	Fills    []stateCount       `json:"fills"`
	Releases []releaseRow       `json:"releases"`
	Purges   []db.PurgeProgress `json:"purges"` // those that wait, or else the latest
	// Both hit rates cover the edges, each weighted by the bytes that it served. They are
	// nil if none served any.
	HitRate         *float64 `json:"hit_rate"`
	ExpectedHitRate *float64 `json:"expected_hit_rate"`

	PoPs list[popRow] `json:"pops"`
	// Lagging has one page of the appliances that are unfit, owe an acknowledgement or
	// report a problem. LaggingCount counts them all.
	Lagging      []db.ApplianceStatus `json:"lagging"`
	LaggingCount int                  `json:"lagging_count"`
}

func (c *console) fleet(r request) (v fleetView, err error) {
	now := c.now()
	glances, err := c.store.PoPGlances(r.Context(), "", now)
	if err != nil {
		return v, err
	}
	upstream, err := c.upstream.get(r.Context(), c.store, now)
	if err != nil {
		return v, err
	}
	v.Upstream = totalUpstream(glances, upstream)
	v.HitRate, v.ExpectedHitRate = hitRates(glances)

	rows := make([]popRow, len(glances))
	for i, glance := range glances {
		rows[i] = newPoPRow(glance, now)
		rows[i].Upstream = new(upstream[glance.PoPID])
	}
	slices.SortStableFunc(rows, func(a, b popRow) int {
		return cmp.Compare(slices.Index(fillStates, a.State), slices.Index(fillStates, b.State))
	})
	v.Fills = countStates(rows)
	v.PoPs, err = c.pageOfPoPs(r, rows)
	if err != nil {
		return v, err
	}
	v.Releases, err = c.releasesFrom(r, catalog.DayOf(now), "", 0, summarySize)
	if err != nil {
		return v, err
	}
	v.Purges, err = c.waitingOrLatestPurges(r)
	if err != nil {
		return v, err
	}
	v.Lagging, err = c.laggingAppliances(r)
	v.LaggingCount = len(v.Lagging)
	v.Lagging = v.Lagging[:min(v.LaggingCount, pageSize)]
	return v, err
}

// pageOfPoPs returns the requested page of the PoPs that match the search.
func (c *console) pageOfPoPs(r request, rows []popRow) (list[popRow], error) {
	search := strings.ToLower(r.text("q"))
	matching := slices.DeleteFunc(rows, func(p popRow) bool {
		return !strings.Contains(strings.ToLower(p.PoPID+" "+p.Region+" "+p.State), search)
	})
	page, err := pageOf(r, matching)
	if err != nil {
		return page, err
	}
	return page, c.addCounts(r, page.Items)
}

func (c *console) waitingOrLatestPurges(r request) ([]db.PurgeProgress, error) {
	waiting, err := c.store.Purges(r.Context(), db.PurgeFilter{OnlyWaiting: true, Limit: summarySize}, c.now())
	if err != nil || len(waiting) > 0 {
		return waiting, err
	}
	return c.store.Purges(r.Context(), db.PurgeFilter{Limit: 1}, c.now())
}

func (c *console) laggingAppliances(r request) ([]db.ApplianceStatus, error) {
	appliances, err := c.store.ApplianceStatuses(r.Context(), "", c.now())
	isWell := func(a db.ApplianceStatus) bool { return a.Fit && a.PurgesDue == 0 && a.Problem == "" }
	return slices.DeleteFunc(appliances, isWell), err
}

// countStates counts the PoPs in each state. The rows must be sorted by state.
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
			hit += float64(g.HitBytes)
			forecast += g.ExpectedHitRate * float64(g.ServedBytes)
			served += float64(g.ServedBytes)
		}
	}
	if served == 0 {
		return nil, nil
	}
	return new(hit / served), new(forecast / served)
}
