package backtest

import (
	"fmt"
	"slices"
	"time"

	"cacheadvisor/internal/control/planning"
	"cacheadvisor/internal/shared/catalog"
)

const week = 7

// site replays one PoP. It has a row for each policy at each multiple of the capacity.
type site struct {
	*replay
	pop     catalog.PoP
	zone    *time.Location
	shields []*site // those of an edge's region
	rows    []*row
	numbers numbering

	// The demand that is still to come, each part in order of time.
	views       []view
	logged      []loggedRequest
	carriedOver []request               // of views that began on an earlier day
	weights     map[catalog.Day]float64 // of generated views; see request.weight

	// outlooks caches each policy's forecast for the day under way.
	outlooks map[Policy]*planning.Outlook
	// heldChunks has the number of chunks of each rendition that the planAlone under way
	// holds. The rows take turns, so they share one array.
	heldChunks []int32
	// split is a buffer for addEvent.
	split []planning.Load
	// loggedHits is what the real cache did on the scored days, where its log says.
	loggedHits hitCount
	// rangesOfSlices is set if the log asks for parts of files that are replayed in slices.
	rangesOfSlices bool
}

func newSite(r *replay, pop catalog.PoP) (*site, error) {
	zone, err := time.LoadLocation(pop.Timezone)
	if err != nil {
		return nil, fmt.Errorf("PoP %s: %w", pop.ID, err)
	}
	return &site{
		replay: r, pop: pop, zone: zone, weights: map[catalog.Day]float64{},
		numbers: numbering{layout: r.layout, runs: map[chunk]int32{}},
	}, nil
}

func (s *site) addRows() {
	for _, scale := range s.scales {
		for _, p := range s.policiesAt(scale) {
			shieldsHaveRow := scale == 1 && p.replaysShields()
			if s.pop.Role != catalog.Shield || shieldsHaveRow {
				s.rows = append(s.rows, newRow(s, p, scale))
			}
		}
	}
}

// row returns the row of a policy at a multiple of the capacity, or nil if the PoP has
// none.
func (s *site) row(p Policy, scale float64) *row {
	i := slices.IndexFunc(s.rows, func(r *row) bool { return r.policy == p && r.scale == scale })
	if i < 0 {
		return nil
	}
	return s.rows[i]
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

// outlook returns the demand that a policy plans for. The rows of every capacity share
// it.
func (s *site) outlook(n night, p Policy) (outlook *planning.Outlook, err error) {
	if s.outlooks[p] != nil {
		return s.outlooks[p], nil
	}
	switch p {
	case Ours:
		outlook, err = n.ours.Outlook(s.pop.ID)
	case Classic:
		outlook, err = n.classic.Outlook(s.pop.ID)
	default:
		outlook, err = n.ours.Given(s.pop.ID, s.loadsFor(n, p))
	}
	s.outlooks[p] = outlook
	return outlook, err
}

// loadsFor returns the views that a policy with no forecast takes as the coming demand.
func (s *site) loadsFor(n night, p Policy) (loads []planning.Load) {
	switch p {
	case Yesterday:
		loads = s.lastKnownDay(n.day)
	case LastWeek:
		for back := catalog.Day(1); back <= week; back++ {
			day, _ := s.planner.Watched(s.pop.ID, n.day-back)
			loads = append(loads, day...)
		}
	case Global:
		loads = n.fleetList
	case Oracle:
		loads, _ = s.planner.Watched(s.pop.ID, n.day)
	}
	return loads
}

// replayDay plans one night for every row, and serves the day that follows.
func (s *site) replayDay(n night) error {
	s.outlooks = map[Policy]*planning.Outlook{}
	defer func() {
		// A large fleet cannot keep these for every PoP at once.
		s.outlooks = nil
		s.heldChunks = nil
	}()
	d := s.dayOf(n)
	s.carriedOver = d.distribute(s.takeRequests(d))
	for _, r := range s.rows {
		if s.pop.Role == catalog.Shield {
			r.inbox = d.distribute(r.inbox)
		}
		if err := r.replayDay(d); err != nil {
			return err
		}
	}
	return nil
}

// passToShields hands what an edge has fetched to the same row of its shields.
// Several shields share the renditions among them.
func (s *site) passToShields() {
	for _, r := range s.rows {
		if !r.shielded {
			continue
		}
		shieldRows := make([]*row, len(s.shields))
		for i, shield := range s.shields {
			shieldRows[i] = shield.row(r.policy, 1)
		}
		for _, req := range r.fetched {
			to := shieldRows[int(max(req.rendition, 0))%len(shieldRows)]
			if req.rendition != noRendition {
				req.number = to.site.numbers.assign(req.chunk)
			}
			to.inbox = append(to.inbox, req)
		}
		for _, id := range r.toFill {
			to := shieldRows[int(s.index[id])%len(shieldRows)]
			to.toFill = append(to.toFill, id)
		}
		r.fetched = r.fetched[:0]
		r.toFill = r.toFill[:0]
	}
}
