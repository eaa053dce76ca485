package forecast

import (
	"cmp"
	"slices"
)

const (
	week = 7
	// A day with less than this share of the usual views has lost its logs.
	collapsedShare = 0.05
)

// series is the history of one place.
type series struct {
	region string
	days   []observed // oldest first
}

type observed struct {
	day   int32
	total float32
	views []Views // in order of title
}

func newSeries(region string, days []Day) series {
	s := series{region: region}
	for _, d := range days {
		var total float64
		for _, v := range d.Views {
			total += float64(v.Views)
		}
		if total > 0 {
			s.days = append(s.days, observed{d.Day, float32(total), d.Views})
		}
	}
	return s
}

// share returns a title's part of the day.
func (o *observed) share(title int32) float32 {
	if i, ok := slices.BinarySearchFunc(o.views, title, func(v Views, t int32) int { return cmp.Compare(v.Title, t) }); ok {
		return o.views[i].Views / o.total
	}
	return 0
}

// before returns the days earlier than day.
func (s series) before(day int32) []observed {
	i, _ := slices.BinarySearchFunc(s.days, day, func(o observed, d int32) int { return cmp.Compare(o.day, d) })
	return s.days[:i]
}

// recent returns at most the last n days earlier than day.
func (s series) recent(day int32, n int) []observed {
	days := s.before(day)
	return days[max(len(days)-n, 0):]
}

// on returns one day, or nil if it is unknown.
func (s series) on(day int32) *observed {
	if i := len(s.before(day)); i < len(s.days) && s.days[i].day == day {
		return &s.days[i]
	}
	return nil
}

func (s series) lastSeen(day int32) int32 {
	if days := s.recent(day, 1); len(days) > 0 {
		return days[0].day
	}
	return day - 1
}

// usual returns the mean views of the last week of known days.
func (s series) usual(day int32) (mean float64) {
	days := s.recent(day, week)
	for _, d := range days {
		mean += float64(d.total) / float64(len(days))
	}
	return mean
}

// since returns the days from `from` on, without those whose logs have
// collapsed. A fall that lasts becomes the usual, and counts again.
func (s series) since(from int32) series {
	days, kept := s.days[len(s.before(from)):], series{region: s.region}
	totals := make([]float32, 0, week)
	for i, d := range days {
		totals = totals[:0]
		for _, earlier := range days[max(i-week, 0):i] {
			totals = append(totals, earlier.total)
		}
		slices.Sort(totals)
		if i == 0 || d.total >= collapsedShare*totals[(len(totals)-1)/2] {
			kept.days = append(kept.days, d)
		}
	}
	return kept
}

// view is the world without the history before one day. It may run past the
// day being forecast: whatever reads it takes a day, and looks only before that.
type view struct {
	*world
	from   int32
	series []series // for each place
	// For each place, what earlier openings there say of each release: on its
	// day, and Horizon days ahead of it.
	onTheDay, ahead []ledger
}

func newView(w *world, from int32) *view {
	v := &view{world: w, from: from}
	for place, s := range w.places {
		v.series = append(v.series, s.since(from))
		v.onTheDay = append(v.onTheDay, v.ledger(place, 0))
		v.ahead = append(v.ahead, v.ledger(place, Horizon))
	}
	return v
}

// signalsOn returns the signals stated for exactly one place and day.
func (v *view) signalsOn(place int, day int32) []signal {
	if day < v.from {
		return nil
	}
	return v.signals[placeDay{place, day}]
}
