// Package backtest replays history to show what Cache Advisor would have saved
// beside the cache that an operator already runs.
//
// Demand is turned into requests for chunks (demand.go, logged.go), and each
// PoP's day is replayed through several caches of the same size, one for each row
// of the result (row.go). Nights are planned by package planning, and the appliance
// decides by package score, so the backtest measures the code that would have run.
package backtest

import (
	"context"
	"errors"
	"runtime"
	"slices"

	"golang.org/x/sync/errgroup"

	"cacheadvisor/forecast"
	"cacheadvisor/internal/control/planning"
	"cacheadvisor/internal/ingest/accesslog"
	"cacheadvisor/internal/shared/catalog"
	"cacheadvisor/internal/shared/window"
)

const (
	// WarmUpDays are planned but not scored, unless the history is too short to spare them.
	WarmUpDays = 28
	// Nights go on through a gap in the logs, for this many days.
	maxGapDays = 28
	// With no capacity given, a PoP holds this share of all that it was asked for.
	assumedShare = 0.1
)

// DefaultPeak is the evening.
var DefaultPeak = window.Window{Start: 20 * 60, End: 0}

// The multiples of capacity that are swept by default, and when the capacity is assumed.
var (
	defaultSweep = []float64{0.5, 0.8, 1.2, 1.5, 2}
	wideSweep    = []float64{0.1, 0.2, 0.5, 1.2, 2, 5}
)

// Data is what is replayed.
type Data struct {
	planning.Inputs
	Views []catalog.DailyViews
	// Events are the same demand with its times, if those are known.
	Events []catalog.Demand
	// FileEvents is the part of Events that came from views files, and not from logs.
	FileEvents []catalog.Demand
	// Log holds each request of the access logs. It is nil if there were none.
	Log *accesslog.Trace
	// WatchThrough is that of the access logs, by day and PoP.
	WatchThrough []catalog.DailyWatchThrough
	// Segments are the catalogue's files, as listed or as inferred from the logs.
	Segments []catalog.Segment
	// Notes say what was left out in reading it.
	Notes []string
}

// Options are the choices of a backtest. The zero value has the defaults.
type Options struct {
	planning.Options

	Capacity  int64     // of every PoP, in place of its own
	Sweep     []float64 // multiples of capacity to try as well; nil for the usual ones
	WarmUp    *int      // days
	PlanShare float64   // of a disk that goes to the plan when LRU runs beside it
	ChunkSize int64     // see layout
	// Peak is the local hours whose upstream traffic is reported apart. The zero value is DefaultPeak.
	Peak   window.Window
	Prices planning.Prices

	// plansOnly leaves out the caches, for the tests that judge only the forecast over months.
	plansOnly bool

	// OnPlan is given our plans, in order of day and PoP.
	OnPlan func(day catalog.Day, popID string, titleIDs []string) error
	// OnMove is given all that the row Appliance adds and drops, in order of time within each PoP.
	OnMove func(Move) error
	// OnProgress is called after each night.
	OnProgress func(done, nights int)
}

// replay is what all the PoPs of one backtest share. It does not change once they start.
type replay struct {
	Options
	planner    *planning.Planner
	renditions []catalog.Rendition
	index      map[catalog.RenditionID]int32
	episodeOf  []int32 // for each rendition, its episode's first
	releases   map[catalog.Day][]catalog.Release
	layout     *layout
	plays      map[int64][]catalog.RenditionPlays // of the fleet, by the start of their sample

	days                   []catalog.Day
	firstScored            catalog.Day
	timed                  bool // the demand has times of day
	assumedCapacity        bool
	strayPoPs, strayTitles int       // rows of views
	scales                 []float64 // the first is 1
	edges, shields         []*site
}

// Run replays the data. Each night sees only the views and signals of earlier days, and the calendar.
func Run(ctx context.Context, data Data, options Options) (*Result, error) {
	notes := data.Notes // The rest of the data can be freed once the replay has its own form of it.
	r, err := newReplay(data, options)
	if err != nil {
		return nil, err
	}
	group, ctx := errgroup.WithContext(ctx)
	// The next model is trained while the nights of the last one are planned.
	eves := make(chan eve, forecast.MaxRefitDays)
	group.Go(func() error {
		defer close(eves)
		for _, day := range r.days {
			select {
			case eves <- r.eveOf(day):
			case <-ctx.Done():
				return ctx.Err()
			}
		}
		return nil
	})
	group.Go(func() error {
		for done := 1; ctx.Err() == nil; done++ {
			e, more := <-eves
			if !more {
				break
			}
			if err := r.play(e); err != nil {
				return err
			}
			if r.OnProgress != nil {
				r.OnProgress(done, len(r.days))
			}
		}
		return ctx.Err()
	})
	if err := group.Wait(); err != nil {
		return nil, err
	}
	result := r.result()
	result.Notes = append(result.Notes, notes...)
	return result, nil
}

// eve is what is known before one day.
type eve struct {
	day           catalog.Day
	ours, classic *planning.Night
	fleetList     []planning.Load
}

func (r *replay) eveOf(day catalog.Day) eve {
	classic := r.Options.Options
	classic.Policy = planning.Classic
	e := eve{day: day, ours: r.planner.Night(day, r.Options.Options), classic: r.planner.Night(day, classic)}
	for _, s := range r.edges {
		e.fleetList = append(e.fleetList, s.lastKnownDay(day)...)
	}
	e.fleetList = planning.SumLoads(e.fleetList)
	return e
}

// play replays one day: the edges first, and then the shields, which serve what the edges fetched.
func (r *replay) play(e eve) error {
	if err := playAll(r.edges, e); err != nil {
		return err
	}
	for _, s := range r.edges {
		s.passToShields()
	}
	if err := playAll(r.shields, e); err != nil {
		return err
	}
	return errors.Join(r.reportPlans(e.day), r.reportMoves())
}

func playAll(sites []*site, e eve) error {
	var group errgroup.Group
	group.SetLimit(runtime.GOMAXPROCS(0))
	for _, s := range sites {
		group.Go(func() error { return s.play(e) })
	}
	return group.Wait()
}

func (r *replay) reportPlans(day catalog.Day) error {
	if r.OnPlan == nil {
		return nil
	}
	for _, s := range r.edges {
		ours := s.row(Ours, 1).cache.(*planAlone)
		if err := r.OnPlan(day, s.pop.ID, ours.titles()); err != nil {
			return err
		}
	}
	return nil
}

func (r *replay) reportMoves() error {
	if r.OnMove == nil {
		return nil
	}
	for _, s := range slices.Concat(r.edges, r.shields) {
		a := s.row(Appliance, 1).cache.(*appliance)
		for _, move := range a.moves {
			if err := r.OnMove(move); err != nil {
				return err
			}
		}
		a.moves = a.moves[:0]
	}
	return nil
}
