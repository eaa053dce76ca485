package forecast

// The classic blend: a short average for what is happening, a long one for stability.
const (
	shortDays   = 7
	shortAlpha  = 0.3
	shortWeight = 0.7
	longDays    = 30
	longAlpha   = 0.05
)

// releaseCurve is demand around a release relative to its opening day, from
// the day after it to Horizon days before it.
var releaseCurve = [Horizon + 2]float64{5. / 8, 1, 6. / 8, 4. / 8, 2.5 / 8, 1.8 / 8, 1.5 / 8, 1.3 / 8, 1.2 / 8}

// classic is the blend of averages, raised to the curve around each release.
func (f *Forecast) classic(in *popInputs, explain int32) (demand []Demand, drivers []Driver) {
	views := make([]float64, f.titles)
	history := f.series[in.pop]
	scale := 1.0
	if in.usual == 0 {
		// A new PoP starts from its region.
		history = f.series[f.widerPlace[in.pop]]
		scale = f.usualViews(in.pop) / max(history.usual(f.day), 1)
	}
	addAverage(views, history.recent(f.day, shortDays), shortAlpha, scale*shortWeight)
	addAverage(views, history.recent(f.day, longDays), longAlpha, scale*(1-shortWeight))
	if explain != noTitle {
		drivers = []Driver{{Name: recentViews, Views: views[explain]}}
	}
	for _, r := range f.releasesAround(f.day) {
		// Once a title's opening has been seen, its own views say more than a guess.
		if f.applies(r, in.pop) && (r.Day > in.lastSeen || r.ExpectedViews > 0) {
			onCurve := f.openingViews(in, r) * releaseCurve[r.Day-f.day+1]
			views[r.Title] = max(views[r.Title], onCurve)
		}
	}
	if explain != noTitle {
		drivers = append(drivers, Driver{Name: releaseCalendar, Views: views[explain] - drivers[0].Views})
	}
	for t, v := range views {
		if v > 0 {
			demand = append(demand, Demand{Title: int32(t), Views: v})
		}
	}
	return demand, drivers
}

// addAverage adds each title's exponential average, times weight. The average
// starts at the oldest day and moves toward each newer one, so the newest weighs most.
func addAverage(views []float64, days series, alpha, weight float64) {
	for i := len(days) - 1; i >= 0; i-- {
		part := weight * alpha
		if i == 0 {
			part = weight
		}
		for _, v := range days[i].views {
			views[v.Title] += part * float64(v.Views)
		}
		weight -= part
	}
}
