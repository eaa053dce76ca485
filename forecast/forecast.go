// Package forecast turns history, a release calendar and signals into the
// views that each title can expect in each PoP on one day. It does no I/O and
// reads no clock, and the same input always gives the same forecast.
//
// PoPs and titles are named by their indices in Data, and days are counted
// from 1970-01-01. A forecast for a day reads only the views and signals of
// earlier days.
//
// # One case
//
// It is Friday night, and a PoP with 10,000 views on a usual day has to be planned
// for Saturday. A children's film took 2% of its views today and 6% last Saturday.
//
//  1. History becomes shares of each day (stats.go). If the model used counts, a
//     holiday would look like a rise of every title, and a small PoP could teach
//     nothing to a large one. A day whose logs are lost is skipped. Counting it as
//     zero would empty the PoP's disks on the next night.
//  2. The mix (mix.go) is a weighted sum of simple estimates, such as today's 2%,
//     the usual Saturday's 6% and the region's share. Suppose that it gives 3%.
//  3. Boosted trees (boost.go) correct the mix from the features in features.go.
//     They see that this title's Saturdays are three times its Fridays, and raise
//     it to 5%, which is 500 views.
//  4. Both were fitted on training examples (train.go). An example is one earlier
//     day of one PoP, with inputs computed from the days before it by the same code.
//     The newest examples are held out for validation (validation.go). If the trees
//     rank titles worse there, their correction is reduced or dropped. If the whole model
//     does not clearly beat the naive forecast, which repeats the last known day, the two
//     are blended.
//
// A title that opens on Saturday has no history, so its estimate comes from how
// titles with the same attributes have opened (opening.go).
//
// # Adding a signal
//
// A new kind of Signal needs no code, because the model learns what each kind is
// worth. To derive a new input from what is already known, add one entry to the
// list in features.go. Training, explanations and stored models follow that list.
//
// # Where to start
//
// [New] holds the whole history in memory, as a backtest does. [NewIncremental] gives
// the same forecasts from stored summaries, as the nightly run does.
package forecast

import (
	"cmp"
	"math"
	"slices"
)

// Horizon is how many days ahead a forecast looks for releases.
const Horizon = 7

// Data is all that is known. A Forecaster keeps its slices and does not change them.
type Data struct {
	PoPs     []PoP
	Titles   []Title
	Releases []Release
	Signals  []Signal
}

// PoP is a place with viewers.
type PoP struct {
	Region string
	Days   []Day // oldest first; a day that is left out is unknown, not empty
}

// Day is what was watched in a PoP on one day.
type Day struct {
	Day   int32
	Views []Views // each title once, in order of index
}

// Views is the demand for a title, counted in whole plays.
type Views struct {
	Title int32
	Views float32
}

// Title is described by any columns, each with any values.
type Title struct{ Attributes map[string][]string }

// Release is a day on which a title, or a new part of it, comes out.
type Release struct {
	Title         int32
	Day           int32
	Region        string  // empty for everywhere
	ExpectedViews float64 // on that day, over all the PoPs that it applies to; 0 if unknown
}

// Signal is a hint of demand that is known at the end of Day.
type Signal struct {
	Day    int32
	Title  int32
	Kind   string
	PoP    int32  // -1 for all those of Region
	Region string // empty for everywhere
	Value  float64
}

// Demand is a title's forecast in one PoP.
type Demand struct {
	Title int32
	Views float64

	// The title's next release is DaysAhead days later, and expects LaterViews
	// on that day. Both are 0 if there is none within the Horizon.
	LaterViews float64
	DaysAhead  int
}

// Driver is a part of a forecast. A title's drivers add up to its Views.
type Driver struct {
	Name  string  `json:"name"`
	Views float64 `json:"views"`
}

// Forecast is the forecast for one day. It is safe for concurrent use.
type Forecast struct {
	*dayInputs
	model    *model                 // nil for the classic method
	expected map[*release][]float64 // for each PoP, its part of a release's ExpectedViews
}

// Forecaster makes forecasts from one set of data. It remembers its last
// model, so that consecutive days share the training. It is not safe for concurrent use.
type Forecaster struct {
	data  *dataset
	model *model
}

// New prepares data for forecasting.
func New(data Data) *Forecaster {
	d := newDataset(data)
	d.addHistory(data.PoPs)
	return &Forecaster{data: d}
}

// Classic forecasts a day with fixed rules, from the history that starts on `from`.
func (f *Forecaster) Classic(from, day int32) *Forecast {
	return newForecast(f.data.since(from), day, nil)
}

// Learned forecasts a day with a model of the history that starts on `from`.
// With too little history to learn from, it is Classic.
//
// The model is fitted on days fixed by the calendar and the start of the
// history, so a day's forecast is the same whichever days were asked for before it.
func (f *Forecaster) Learned(from, day int32) *Forecast {
	w := f.data.since(from)
	until := w.fitDay(day)
	if f.model == nil || f.model.From != from || f.model.Until != until {
		f.model = train(w, until, w.sampleExamples(until))
	}
	return newForecast(w, day, f.model)
}

func newForecast(w *window, day int32, m *model) *Forecast {
	f := &Forecast{dayInputs: &dayInputs{window: w, day: day}, expected: map[*release][]float64{}}
	if m.isFitted() {
		pops := make([]int, w.pops)
		for i := range pops {
			pops[i] = i
		}
		f.model = m
		f.dayInputs = newDayInputs(w, m)
		f.compute(day, pops)
	}
	for _, r := range w.releasesAround(day) {
		if r.ExpectedViews > 0 {
			f.expected[r] = w.shareOut(r, day)
		}
	}
	return f
}

// IsLearned reports whether the forecast comes from a model, not from the classic rules.
func (f *Forecast) IsLearned() bool { return f.model != nil }

// Lead returns by how much the model beat the naive forecast, which repeats the last
// known day, on days that it was not fitted on. It is the gain in hit rate, summed over
// caches of 1, e, e², ... titles. It is 0 for the classic rules, which are not validated.
func (f *Forecast) Lead() float64 {
	if f.model == nil {
		return 0
	}
	return f.model.Lead
}

// LastSeen returns the latest earlier day whose logs are there for the PoP or,
// if there is none, the day before the forecast's.
func (f *Forecast) LastSeen(pop int) int32 { return f.series[pop].lastSeen(f.day) }

// usualViews returns the PoP's views on an ordinary recent day.
// A PoP with no history is taken for an average one.
func (f *Forecast) usualViews(pop int) float64 {
	if own := f.series[pop].usual(f.day); own > 0 {
		return own
	}
	return f.series[f.fleet].usual(f.day) / float64(f.pops)
}

// PoP returns the titles that have any demand in a PoP, in order of index.
func (f *Forecast) PoP(pop int) []Demand {
	demand, _ := f.predict(pop, noTitle)
	return demand
}

// Explain returns what makes up a title's forecast in a PoP, the largest part first.
func (f *Forecast) Explain(pop int, title int32) []Driver {
	_, drivers := f.predict(pop, title)
	drivers = slices.DeleteFunc(drivers, func(d Driver) bool { return d.Views == 0 })
	slices.SortStableFunc(drivers, func(a, b Driver) int { return cmp.Compare(math.Abs(b.Views), math.Abs(a.Views)) })
	return drivers
}
