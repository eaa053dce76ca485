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

const sampleSeconds = int64(score.Sample / time.Second)

// quietHours stands in for a fill window that never closes: the schedule plans
// such a PoP at 02:00, and the fills follow at once.
var quietHours = window.Window{Start: 2 * 60, End: 8 * 60}

// siteDay is one PoP's day as it really was.
type siteDay struct {
	eve
	samples []sample
	// totals is the day's exact demand, if the requests are only generated from it.
	totals []planning.Load
	weight float64 // of each request; see request.weight

	scored bool
	// The first scored night of a plan alone refills from a warm-up, so its fills are not scored.
	fillsScored bool
	// planAt is the sample at which the day's plan reaches the appliances.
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

// bounds returns the Unix time at which a local day begins, and its length in seconds.
func (s *site) bounds(day catalog.Day) (midnight, length int64) {
	year, month, date := day.Time().Date()
	midnight = window.At(year, month, date, 0, s.zone).Unix()
	return midnight, window.At(year, month, date+1, 0, s.zone).Unix() - midnight
}

// dayOf returns a day without its requests.
func (s *site) dayOf(e eve) *siteDay {
	first, _ := slices.BinarySearch(s.days, s.firstScored)
	d := &siteDay{
		eve: e, weight: cmp.Or(s.weights[e.day], 1), openings: s.openingsOn(e.day),
		scored: e.day >= s.firstScored, fillsScored: e.day > s.days[first],
	}
	midnight, length := s.bounds(e.day)
	d.samples = make([]sample, 0, length/sampleSeconds)
	planMinute := s.nightWindow().Start
	if planMinute >= 12*60 {
		planMinute = 0 // The replay knows a day's plan only once the day before has ended.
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
		loads, other := s.planner.Watched(s.pop.ID, e.day)
		d.totals = loads
		d.totals = append(d.totals, planning.Load{Rendition: -1, Bytes: float64(other)})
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

func (d *siteDay) end() int64 { return d.samples[len(d.samples)-1].start + sampleSeconds }

// takeRequests returns the requests of a PoP's viewers that are due by the end of a day, and perhaps later ones.
func (s *site) takeRequests(d *siteDay) []request {
	requests := s.later
	for ; len(s.views) > 0 && s.views[0].at < d.end(); s.views = s.views[1:] {
		requests = s.expand(requests, s.views[0], d.weight)
	}
	for ; len(s.logged) > 0 && s.logged[0].at < d.end(); s.logged = s.logged[1:] {
		requests = s.expandLogged(requests, s.logged[0])
	}
	return requests
}

// distribute gives each sample its requests, in order of time. It returns those
// that come after the day. It overwrites the slice that it was given.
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
	return slices.Clone(later) // The rest of the memory can be freed.
}
