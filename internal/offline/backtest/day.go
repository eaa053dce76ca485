package backtest

import (
	"cmp"
	"slices"
	"time"

	"cacheadvisor/internal/control/planning"
	"cacheadvisor/internal/shared/catalog"
	"cacheadvisor/internal/shared/score"
	"cacheadvisor/internal/shared/window"
)

const (
	sampleSeconds = int64(score.Sample / time.Second)
	sampleMinutes = int(score.Sample / time.Minute)
)

// quietHours stands in for a fill window that never closes. The schedule plans such a
// PoP at 02:00, and the fills follow at once.
var quietHours = window.Window{Start: 2 * 60, End: 8 * 60}

// siteDay is one PoP's day: its forecasts, and the demand that really came.
type siteDay struct {
	night
	samples []sample
	// totals is the day's exact demand. It is set only if the history has no times, so
	// that the requests are generated from it.
	totals []planning.Load
	// weight is the number of real requests that each replayed one stands for.
	weight float64

	// scored is false during the warm-up.
	scored bool
	// fillsScored is like scored, but is false on the first scored day too. That night a
	// planAlone still replaces what it held in the warm-up.
	fillsScored bool
	// planAt is the index of the sample in which the day's plan reaches the appliances.
	planAt   int
	openings map[int32]bool // the renditions that are released on the day
}

// sample is five minutes of a day.
type sample struct {
	start    int64 // in Unix seconds
	minute   int   // of the local day
	open     bool  // in the fill window
	requests []request
}

// lastSecond is when a sample's fills are made. By then its misses are known.
func (s *sample) lastSecond() time.Time { return time.Unix(s.start+sampleSeconds-1, 0) }

// dayBounds returns the Unix time at which a local day begins, and its length in seconds.
func (s *site) dayBounds(day catalog.Day) (midnight, length int64) {
	year, month, date := day.Time().Date()
	midnight = window.At(year, month, date, 0, s.zone).Unix()
	nextMidnight := window.At(year, month, date+1, 0, s.zone).Unix()
	return midnight, nextMidnight - midnight
}

// dayOf returns a day without its requests.
func (s *site) dayOf(n night) *siteDay {
	firstScoredIndex, _ := slices.BinarySearch(s.days, s.firstScored)
	d := &siteDay{
		night:       n,
		weight:      cmp.Or(s.weights[n.day], 1),
		openings:    s.openingsOn(n.day),
		scored:      n.day >= s.firstScored,
		fillsScored: n.day > s.days[firstScoredIndex],
	}
	midnight, length := s.dayBounds(n.day)
	d.samples = make([]sample, 0, length/sampleSeconds)
	planMinute := s.nightWindow().Start
	if planMinute >= 12*60 {
		// The window opens on the evening before, but the replay knows a day's plan
		// only once the day before has ended.
		planMinute = 0
	}
	for start := midnight; start < midnight+length; start += sampleSeconds {
		hour, minute, _ := time.Unix(start, 0).In(s.zone).Clock()
		minute += 60 * hour
		d.samples = append(d.samples, sample{start: start, minute: minute, open: s.pop.FillWindow.HasMinute(minute)})
		if minute < planMinute {
			d.planAt = min(len(d.samples), cap(d.samples)-1)
		}
	}
	if !s.timed {
		loads, unlistedBytes := s.planner.Watched(s.pop.ID, n.day)
		d.totals = loads
		d.totals = append(d.totals, planning.Load{Rendition: noRendition, Bytes: float64(unlistedBytes)})
	}
	return d
}

// nightWindow is when a plan's fills are made, if nothing holds them back.
func (s *site) nightWindow() window.Window {
	if s.pop.FillWindow.Always() {
		return quietHours
	}
	return s.pop.FillWindow
}

// openingsOn returns the renditions that are released in the PoP on a day.
func (s *site) openingsOn(day catalog.Day) map[int32]bool {
	openings := map[int32]bool{}
	for _, release := range s.releases[day] {
		if release.Region != "" && release.Region != s.pop.Region {
			continue
		}
		first, _ := slices.BinarySearchFunc(s.renditions, release.TitleID, func(r catalog.Rendition, id string) int {
			return cmp.Compare(r.TitleID, id)
		})
		for r := first; r < len(s.renditions) && s.renditions[r].TitleID == release.TitleID; r++ {
			if release.EpisodeID == "" || release.EpisodeID == s.renditions[r].EpisodeID {
				openings[int32(r)] = true
			}
		}
	}
	return openings
}

// end returns the Unix time at which the next day begins.
func (d *siteDay) end() int64 { return d.samples[len(d.samples)-1].start + sampleSeconds }

// takeRequests returns the requests of the views and log lines that begin before the end
// of a day, and those carried over from earlier days. A view that runs past midnight
// also gives requests for the next day.
func (s *site) takeRequests(d *siteDay) []request {
	requests := s.carriedOver
	for ; len(s.views) > 0 && s.views[0].at < d.end(); s.views = s.views[1:] {
		requests = s.appendViewRequests(requests, s.views[0], d.weight)
	}
	for ; len(s.logged) > 0 && s.logged[0].at < d.end(); s.logged = s.logged[1:] {
		requests = s.appendLoggedRequests(requests, s.logged[0])
	}
	return requests
}

// distribute gives each sample its requests, in order of time, and returns the requests
// that come after the day. It overwrites the slice that it is given.
func (d *siteDay) distribute(requests []request) (later []request) {
	midnight := d.samples[0].start
	end := d.end()
	counts := make([]int, len(d.samples))
	total := 0
	for i := range requests {
		// A shield can be asked late, by an edge whose day ends after its own.
		r := &requests[i]
		r.at = max(r.at, midnight)
		if r.at < end {
			counts[(r.at-midnight)/sampleSeconds]++
			total++
		}
	}
	// One allocation is shared out among the samples.
	room := make([]request, total)
	for i, count := range counts {
		d.samples[i].requests = room[:0:count]
		room = room[count:]
	}
	later = requests[:0]
	for _, r := range requests {
		if r.at >= end {
			later = append(later, r)
			continue
		}
		s := &d.samples[(r.at-midnight)/sampleSeconds]
		s.requests = append(s.requests, r)
	}
	for _, s := range d.samples {
		slices.SortFunc(s.requests, func(a, b request) int {
			if a.at != b.at {
				return cmp.Compare(a.at, b.at)
			}
			return cmp.Or(cmp.Compare(a.rendition, b.rendition), cmp.Compare(a.index, b.index))
		})
	}
	// The copy lets the much larger array of requests be freed.
	return slices.Clone(later)
}
