package forecast

import (
	"errors"
	"fmt"
	"slices"
)

// Archive holds the history of an Incremental.
type Archive interface {
	// Days returns a place's days from `from` up to `until`, oldest first. Those of
	// a region or the fleet are the ones that Summarize reported.
	Days(place Place, from, until int32) ([]Day, error)
}

// ErrModelFormat means that a stored model is damaged, or was fitted by a release
// with other features. The remedy is to fit it again.
var ErrModelFormat = errors.New("the stored model is not in this release's format")

// Incremental gives the same forecasts as a Forecaster, for a history that is too
// large for memory. It holds only a Summary of each day, and reads each title's views
// from an Archive for the few days that it needs them. The caller can store summaries
// and models, so that a night does not repeat an earlier night's work.
//
// Summarize is safe for concurrent use. The other methods are not.
type Incremental struct{ data *dataset }

// NewIncremental prepares data for forecasting. It ignores the PoPs' Days, and of
// the signals it needs only those of the week before the day to be forecast.
func NewIncremental(data Data) *Incremental { return &Incremental{newDataset(data)} }

// Summarize asks for each PoP's views on a day. It reports the summary and the views
// of every place that had any. They depend only on those views, on the regions of
// the PoPs that had them, and on that day's releases.
func (x *Incremental) Summarize(day int32, viewsOf func(pop int) []Views, report func(Summary, []Views)) {
	x.data.summarize(day, viewsOf, report)
}

// Add adds a day to the history. A place's days must come oldest first.
func (x *Incremental) Add(s Summary) { x.data.addDay(s, nil) }

// FitDay returns the first day that the model for `day` does not learn from.
func (x *Incremental) FitDay(from, day int32) int32 { return x.data.since(from).fitDay(day) }

// Fit trains the model for a day, given the signals since `from`, and returns it in a
// form that can be stored. It depends on the PoPs, and on the views, signals and
// releases before FitDay. Of the titles, it depends only on the order and the
// attributes of those named there.
func (x *Incremental) Fit(from, day int32, signals []Signal, archive Archive) ([]byte, error) {
	data := *x.data
	data.addSignals(signals)
	w := newWindow(&data, from, x.data.since(from).series)
	until := w.fitDay(day)
	examples := w.sampleExamples(until)
	wanted := wantedDays{}
	wanted.add(w.fleet, w.series[w.fleet].before(until))
	for _, e := range examples {
		wider := w.widerPlace[e.pop]
		wanted.add(e.pop, w.series[e.pop].recent(e.day+1, popStatsDays+1))
		wanted.add(wider, w.series[wider].recent(e.day, widerStatsDays))
	}
	loaded, err := w.load(wanted, archive)
	if err != nil {
		return nil, err
	}
	return train(loaded, until, examples).encode()
}

// Forecast forecasts a day with a model from Fit, or with the classic rules if the
// model is nil. Call Load on the result before asking it about a PoP.
func (x *Incremental) Forecast(from, day int32, fitted []byte, archive Archive) (*Forecast, error) {
	var m *model
	if fitted != nil {
		var err error
		m, err = decodeModel(fitted)
		if err != nil {
			return nil, err
		}
	}
	w := x.data.since(from)
	wanted := wantedDays{}
	if m.isFitted() {
		for _, place := range append(slices.Compact(slices.Sorted(slices.Values(w.widerPlace))), w.fleet) {
			wanted.add(place, w.series[place].recent(day, widerStatsDays))
		}
	}
	loaded, err := w.load(wanted, archive)
	if err != nil {
		return nil, err
	}
	f := newForecast(loaded, day, m)
	f.window = w // The statistics have been computed, so the views can be freed.
	return f, nil
}

// Load returns a forecast of an Incremental that can answer for one PoP, having read its recent days.
func (f *Forecast) Load(pop int, archive Archive) (*Forecast, error) {
	wanted := wantedDays{}
	wanted.add(pop, f.series[pop].recent(f.day, popStatsDays))
	if len(wanted[pop]) == 0 && f.model == nil {
		wanted.add(f.widerPlace[pop], f.series[f.widerPlace[pop]].recent(f.day, longDays))
	}
	loaded, err := f.load(wanted, archive)
	if err != nil {
		return nil, err
	}
	inputs := *f.dayInputs
	inputs.window = loaded
	return &Forecast{dayInputs: &inputs, model: f.model, expected: f.expected}, nil
}

// wantedDays has, for some places, the days whose views are needed.
type wantedDays map[int]map[int32]bool

func (w wantedDays) add(place int, days series) {
	if w[place] == nil {
		w[place] = map[int32]bool{}
	}
	for i := range days {
		w[place][days[i].day] = true
	}
}

// load returns a copy of the window in which the wanted days have their views.
// It asks the archive once for each unbroken run of them.
func (w *window) load(wanted wantedDays, archive Archive) (*window, error) {
	loaded := *w
	loaded.series = slices.Clone(w.series)
	for place, isWanted := range wanted {
		days := slices.Clone(w.series[place])
		loaded.series[place] = days
		for first := 0; first < len(days); {
			end := first
			for end < len(days) && isWanted[days[end].day] {
				end++
			}
			if err := days[first:end].fill(w.places[place], archive); err != nil {
				return nil, err
			}
			first = end + 1
		}
	}
	return &loaded, nil
}

// fill reads the views of all the days of a series.
func (s series) fill(place Place, archive Archive) error {
	if len(s) == 0 {
		return nil
	}
	read, err := archive.Days(place, s[0].day, s[len(s)-1].day+1)
	if err != nil {
		return err
	}
	missing := len(s)
	for _, d := range read {
		if known := s.on(d.Day); known != nil {
			known.views = d.Views
			missing--
		}
	}
	// Taking such days for empty ones would empty the PoP's disks.
	if missing > 0 {
		return fmt.Errorf("%d days of the history were removed while it was being read: try again", missing)
	}
	return nil
}
