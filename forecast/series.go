package forecast

import (
	"cmp"
	"slices"
	"sync"
)

const (
	week = 7
	// A day with less than this share of the usual views has lost its logs.
	collapsedShare = 0.05
)

// series is the known days of one place, oldest first.
type series []knownDay

type knownDay struct {
	day      int32
	total    float32
	titles   int32   // how many were watched
	openings []Views // of the titles released on the day
	// views is in order of title. An Incremental has it only for the days that it has loaded.
	views []Views
}

// viewsIn returns a title's entry in a list that is in order of title, or 0.
func viewsIn(list []Views, title int32) float32 {
	i, found := slices.BinarySearchFunc(list, title, func(v Views, t int32) int { return cmp.Compare(v.Title, t) })
	if !found {
		return 0
	}
	return list[i].Views
}

// before returns the days earlier than day.
func (s series) before(day int32) series {
	i, _ := slices.BinarySearchFunc(s, day, func(known knownDay, day int32) int { return cmp.Compare(known.day, day) })
	return s[:i]
}

// recent returns at most the last n days earlier than day.
func (s series) recent(day int32, n int) series {
	days := s.before(day)
	return days[max(len(days)-n, 0):]
}

// on returns one day, or nil if it is unknown.
func (s series) on(day int32) *knownDay {
	i := len(s.before(day))
	if i == len(s) || s[i].day != day {
		return nil
	}
	return &s[i]
}

// lastSeen returns the latest known day before `day` or, if there is none, the day before.
func (s series) lastSeen(day int32) int32 {
	if days := s.recent(day, 1); len(days) > 0 {
		return days[0].day
	}
	return day - 1
}

// usual returns the mean views of the last week of known days.
func (s series) usual(day int32) (mean float64) {
	days := s.recent(day, week)
	for i := range days {
		mean += float64(days[i].total) / float64(len(days))
	}
	return mean
}

// since returns the days from `from` on, without those whose logs have
// collapsed. A day is compared with the median of the week before it, so after a fall
// that lasts, the days soon count again.
func (s series) since(from int32) series {
	days := s[len(s.before(from)):]
	var collapsed []int32
	totals := make([]float32, 0, week)
	for i := 1; i < len(days); i++ {
		totals = totals[:0]
		for earlier := max(i-week, 0); earlier < i; earlier++ {
			totals = append(totals, days[earlier].total)
		}
		slices.Sort(totals)
		median := totals[(len(totals)-1)/2]
		if days[i].total < collapsedShare*median {
			collapsed = append(collapsed, days[i].day)
		}
	}
	if len(collapsed) == 0 {
		return days
	}
	return slices.DeleteFunc(slices.Clone(days), func(d knownDay) bool { return slices.Contains(collapsed, d.day) })
}

// window is the dataset without the history before one day. It may include the day
// being forecast and later ones, so every reader must look only at the days before.
type window struct {
	*dataset
	from   int32
	series []series // for each place
	// For each place, what earlier openings there say of each release: on its
	// day, and Horizon days ahead of it. They are worked out on first use.
	onTheDay, ahead []func() precedents
}

// since returns the window that starts on a day.
func (d *dataset) since(from int32) *window {
	if d.lastWindow == nil || d.lastWindow.from != from {
		kept := make([]series, len(d.history))
		for place, s := range d.history {
			kept[place] = s.since(from)
		}
		d.lastWindow = newWindow(d, from, kept)
	}
	return d.lastWindow
}

func newWindow(d *dataset, from int32, days []series) *window {
	w := &window{dataset: d, from: from, series: days}
	for place := range days {
		w.onTheDay = append(w.onTheDay, sync.OnceValue(func() precedents { return w.findPrecedents(place, 0) }))
		w.ahead = append(w.ahead, sync.OnceValue(func() precedents { return w.findPrecedents(place, Horizon) }))
	}
	return w
}

// signalsOn returns the signals stated for exactly one place and day.
func (w *window) signalsOn(place int, day int32) []signal {
	if day < w.from {
		return nil
	}
	return w.signals[placeDay{place: place, day: day}]
}
