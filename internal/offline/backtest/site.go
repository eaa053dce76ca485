package backtest

import (
	"cmp"
	"fmt"
	"math"
	"slices"
	"time"

	"cacheadvisor/internal/control/planning"
	"cacheadvisor/internal/shared/cachepolicy"
	"cacheadvisor/internal/shared/catalog"
	"cacheadvisor/internal/shared/window"
)

const week = 7

// request is demand for one rendition at one time or, in daily totals, on one day.
type request struct {
	at        int64 // Unix seconds; 0 in daily totals
	day       catalog.Day
	rendition int32 // -1 for a title that is not in the catalogue
	views     int32
	bytes     float64
}

// site is one PoP under every policy and capacity.
type site struct {
	*replay
	pop      catalog.PoP
	zone     *time.Location
	requests []request // those still to come, if they are timed
	caches   []*cache  // the first is ours, at the PoP's own capacity
	split    []planning.Load
}

func newSite(r *replay, pop catalog.PoP) (*site, error) {
	zone, err := time.LoadLocation(pop.Timezone)
	if err != nil {
		return nil, fmt.Errorf("PoP %s: %w", pop.ID, err)
	}
	s := &site{replay: r, pop: pop, zone: zone}
	for _, scale := range r.scales {
		for _, p := range r.policiesAt(scale) {
			c, err := newCache(s, p, scale)
			if err != nil {
				return nil, err
			}
			s.caches = append(s.caches, c)
		}
	}
	return s, nil
}

func (s *site) addEvent(e catalog.Demand) {
	req := request{at: e.At.Unix(), day: catalog.DayOf(e.At.In(s.zone)), rendition: -1, views: int32(min(max(e.Views, 1), math.MaxInt32))}
	if s.split = s.planner.Split(s.split[:0], e); len(s.split) == 0 {
		s.split = append(s.split, planning.Load{Rendition: -1, Bytes: float64(e.Bytes)})
	}
	for _, load := range s.split {
		req.rendition, req.bytes = load.Rendition, load.Bytes
		s.requests = append(s.requests, req)
	}
}

// lastKnownDay returns the demand of yesterday or, if its logs are missing, of a day up to a week before.
func (s *site) lastKnownDay(day catalog.Day) []planning.Load {
	for back := catalog.Day(1); back <= week; back++ {
		if loads, _ := s.planner.Watched(s.pop.ID, day-back); len(loads) > 0 {
			return loads
		}
	}
	return nil
}

func (s *site) outlook(e eve, p Policy) (*planning.Outlook, error) {
	var loads []planning.Load
	switch p {
	case Ours:
		return e.ours.Outlook(s.pop.ID)
	case Classic:
		return e.classic.Outlook(s.pop.ID)
	case Yesterday:
		loads = s.lastKnownDay(e.day)
	case LastWeek:
		for back := catalog.Day(1); back <= week; back++ {
			day, _ := s.planner.Watched(s.pop.ID, e.day-back)
			loads = append(loads, day...)
		}
	case Global:
		loads = e.fleetList
	default:
		loads, _ = s.planner.Watched(s.pop.ID, e.day)
	}
	return e.ours.Given(s.pop.ID, loads)
}

// play plans one night for every cache, and serves the day that follows.
func (s *site) play(e eve) error {
	today, outlooks := s.dayOf(e.day), map[Policy]*planning.Outlook{}
	for _, c := range s.caches {
		if p, share := c.planned(); share > 0 {
			if outlooks[p] == nil {
				outlook, err := s.outlook(e, p)
				if err != nil {
					return err
				}
				outlooks[p] = outlook
			}
			c.fill(today, outlooks[p].Plan(planning.State{Inventory: c.inventory}, c.scale*share))
		}
		c.serve(today)
	}
	return nil
}

func (c *cache) planned() (by Policy, shareOfDisk float64) {
	switch c.policy {
	case LRU:
		return "", 0
	case OursAndLRU:
		return Ours, cmp.Or(c.site.PlanShare, cachepolicy.DefaultPlanShare)
	default:
		return c.policy, 1
	}
}

// siteDay is one PoP's day as it really was.
type siteDay struct {
	day      catalog.Day
	requests []request
	opening  []bool // for each request

	// The first scored night refills from a warm-up, so its fills are not scored.
	scored, fillsScored bool
	midnight            int64 // Unix seconds
	opens, closes       int64 // the fill window that leads to the day
}

func (s *site) dayOf(day catalog.Day) *siteDay {
	y, m, date := day.Time().Date()
	first, _ := slices.BinarySearch(s.days, s.firstScored)
	d := &siteDay{day: day, scored: day >= s.firstScored, fillsScored: day > s.days[first]}
	midnight := window.At(y, m, date, 0, s.zone)
	opens, closes := s.pop.FillWindow.Next(midnight)
	d.midnight, d.opens, d.closes = midnight.Unix(), opens.Unix(), closes.Unix()
	if s.timed {
		n := 0
		for n < len(s.requests) && s.requests[n].day <= day {
			n++
		}
		d.requests, s.requests = s.requests[:n], s.requests[n:]
	} else {
		loads, other := s.planner.Watched(s.pop.ID, day)
		for _, load := range append(loads, planning.Load{Rendition: -1, Bytes: float64(other)}) {
			d.requests = append(d.requests, request{rendition: load.Rendition, bytes: load.Bytes})
		}
	}
	for _, req := range d.requests {
		d.opening = append(d.opening, req.rendition >= 0 && s.opens(&s.renditions[req.rendition], day))
	}
	return d
}

func (s *site) opens(r *catalog.Rendition, day catalog.Day) bool {
	return slices.ContainsFunc(s.openings[titleDay{r.TitleID, day}], func(release catalog.Release) bool {
		return (release.EpisodeID == "" || release.EpisodeID == r.EpisodeID) && (release.Region == "" || release.Region == s.pop.Region)
	})
}
