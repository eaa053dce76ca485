package console

import (
	"cmp"
	"errors"
	"html/template"
	"maps"
	"math"
	"slices"
	"time"

	"cacheadvisor/db"
	"cacheadvisor/internal/control/chart"
	"cacheadvisor/internal/control/planning"
	"cacheadvisor/internal/shared/catalog"
	"cacheadvisor/internal/shared/purge"
)

// A title's page shows historyDays of daily views, and the last recentSpan in steps of
// recentStep.
const (
	historyDays = 14
	recentSpan  = 3 * time.Hour
	recentStep  = 5 * time.Minute
)

func (c *console) titles(r request) (list[db.TitleSummary], error) {
	return paged(r, func(offset, limit int) ([]db.TitleSummary, error) {
		return c.store.SearchTitles(r.Context(), r.text("q"), offset, limit)
	})
}

type titleView struct {
	Title db.TitleSummary `json:"title"`
	// Purges holds those that block any of the title's files, or will.
	Purges []purge.Directive `json:"purges"`
	Days   []titleDay        `json:"days"`
	Recent []db.Bucket       `json:"recent"`
	Places list[placeRow]    `json:"places"`
}

// titleDay is a title's real and forecast views on one day. Views is nil until the day
// is over, and ExpectedViews is nil if the day had no plan.
type titleDay struct {
	Day           catalog.Day `json:"day"`
	Views         *float64    `json:"views"`
	ExpectedViews *float64    `json:"expected_views"`
}

// placeRow is what a PoP has of a title, and why.
type placeRow struct {
	PoPID       string   `json:"pop_id"`
	Appliances  []string `json:"appliances"` // that hold any of it
	HeldBytes   int64    `json:"held_bytes"`
	QueuedBytes int64    `json:"queued_bytes"`
	// Forecast is nil if the PoP's active plan is older than the title.
	Forecast *db.TitleForecast `json:"forecast,omitempty"`
	Why      string            `json:"why,omitempty"`
}

func (c *console) title(r request) (v titleView, err error) {
	ctx := r.Context()
	id := r.PathValue("title")
	popID := r.text("pop")
	v.Title, v.Purges, err = c.store.TitleWithPurges(ctx, id, c.now())
	if err != nil {
		return v, err
	}
	whereabouts, err := c.store.TitleWhereabouts(ctx, id, popID)
	if err != nil {
		return v, err
	}
	active, err := c.store.ActiveForecasts(ctx, id, popID)
	if err != nil {
		return v, err
	}
	v.Places, err = pageOf(r, places(whereabouts, active))
	if err != nil {
		return v, err
	}
	// The days end with the newest plan, which may be for any date.
	last := catalog.DayOf(c.now())
	if len(active) > 0 {
		last = slices.MaxFunc(active, func(a, b db.TitleForecast) int { return cmp.Compare(a.Day, b.Day) }).Day
	}
	v.Days, err = c.titleDays(r, id, popID, last)
	if err != nil {
		return v, err
	}
	recent := db.Span{From: c.now().Add(-recentSpan), To: c.now()}
	v.Recent, err = c.demand.Get(ctx, db.Series{PoPID: popID, TitleID: id, Step: recentStep}, recent)
	return v, err
}

func (c *console) titleDays(r request, titleID, popID string, last catalog.Day) ([]titleDay, error) {
	first := last - historyDays
	views, viewsErr := c.store.DailyViews(r.Context(), titleID, popID, first, last)
	forecasts, forecastsErr := c.store.TitleForecasts(r.Context(), titleID, popID, first, last)
	pops, popsErr := c.store.PoPLocations(r.Context())
	if err := errors.Join(viewsErr, forecastsErr, popsErr); err != nil {
		return nil, err
	}
	days := make([]titleDay, len(views))
	for i := range days {
		days[i].Day = first + catalog.Day(i)
		if days[i].Day < catalog.DayOf(c.now()) {
			days[i].Views = new(float64(views[i]))
		}
	}
	isShield := map[string]bool{}
	for _, pop := range pops {
		isShield[pop.ID] = pop.Role == catalog.Shield
	}
	for _, f := range forecasts {
		if isShield[f.PoPID] && popID == "" {
			// A shield's forecast is made of its edges' views, which the total already has.
			continue
		}
		day := &days[f.Day-first]
		if day.ExpectedViews == nil {
			day.ExpectedViews = new(0.0)
		}
		*day.ExpectedViews += f.ExpectedViews
	}
	return days, nil
}

// places returns a row for each PoP that has the title or a forecast for it. Those that
// expect the most views come first.
func places(whereabouts []db.Whereabouts, forecasts []db.TitleForecast) []placeRow {
	byPoP := map[string]placeRow{}
	expected := map[string]float64{}
	for _, f := range forecasts {
		byPoP[f.PoPID] = placeRow{Forecast: &f, Why: planning.Verdict(f.Verdict).Reason()}
		expected[f.PoPID] = f.ExpectedViews
	}
	for _, w := range whereabouts {
		row := byPoP[w.PoPID]
		bytes := cmp.Or(w.StartBytes, w.SizeBytes)
		if w.Status == "held" {
			row.HeldBytes += bytes
			row.Appliances = append(row.Appliances, w.ApplianceID)
		} else {
			row.QueuedBytes += bytes
		}
		byPoP[w.PoPID] = row
	}
	var rows []placeRow
	for _, id := range slices.Sorted(maps.Keys(byPoP)) {
		row := byPoP[id]
		slices.Sort(row.Appliances)
		row.PoPID = id
		row.Appliances = append([]string{}, slices.Compact(row.Appliances)...)
		rows = append(rows, row)
	}
	slices.SortStableFunc(rows, func(a, b placeRow) int { return cmp.Compare(expected[b.PoPID], expected[a.PoPID]) })
	return rows
}

// DailyChart draws the real views of each day beside the forecast.
func (v titleView) DailyChart() (template.HTML, error) {
	c := chart.Chart{Bars: true}
	plays := chart.Series{Name: "Plays"}
	forecast := chart.Series{Name: "Forecast"}
	for _, day := range v.Days {
		c.Labels = append(c.Labels, day.Day.Time().Format("Jan 2"))
		plays.Values = append(plays.Values, valueOrGap(day.Views))
		forecast.Values = append(forecast.Values, valueOrGap(day.ExpectedViews))
	}
	c.Series = []chart.Series{plays, forecast}
	return draw(c)
}

func valueOrGap(value *float64) float64 {
	if value == nil {
		return math.NaN()
	}
	return *value
}

// RecentChart draws the views of the last few hours.
func (v titleView) RecentChart() (template.HTML, error) {
	c := chart.Chart{Series: []chart.Series{{Name: "Plays in five minutes"}}}
	// The last bucket has only begun, and would look like a collapse.
	for _, b := range v.Recent[:len(v.Recent)-1] {
		c.Labels = append(c.Labels, b.Start.Format("15:04"))
		c.Series[0].Values = append(c.Series[0].Values, float64(b.Views))
	}
	return draw(c)
}

// draw returns nothing for a chart that has only zeros.
func draw(c chart.Chart) (template.HTML, error) {
	for _, s := range c.Series {
		if slices.ContainsFunc(s.Values, func(v float64) bool { return v > 0 }) {
			return c.SVG()
		}
	}
	return "", nil
}
