// Package backtest replays history night by night through the code that plans
// real nights, and scores it beside the placements that an operator has without it.
package backtest

import (
	"context"
	"runtime"

	"golang.org/x/sync/errgroup"

	"cacheadvisor/forecast"
	"cacheadvisor/internal/control/planning"
	"cacheadvisor/internal/ingest/accesslog"
	"cacheadvisor/internal/shared/catalog"
)

const (
	// WarmUpDays are planned but not scored, unless the history is too short to spare them.
	WarmUpDays = 28
	// Nights go on through a gap in the logs, for this many days.
	maxGapDays = 28
	// With no capacity given, a PoP holds this share of all that it was asked for.
	assumedShare = 0.1
)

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

	// OnPlan is given our plans, in order of day and PoP.
	OnPlan func(day catalog.Day, popID string, titleIDs []string) error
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
	openings   map[titleDay][]catalog.Release

	days                   []catalog.Day
	firstScored            catalog.Day
	timed                  bool // the demand has times of day
	assumedCapacity        bool
	shields                int
	strayPoPs, strayTitles int       // rows of views
	scales                 []float64 // the first is 1
	sites                  []*site
}

type titleDay struct {
	titleID string
	day     catalog.Day
}

// Run replays the data. Each night sees only the views and signals of earlier days, and the calendar.
func Run(ctx context.Context, data Data, options Options) (*Result, error) {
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
	result.Notes = append(result.Notes, data.Notes...)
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
	for _, s := range r.sites {
		e.fleetList = append(e.fleetList, s.lastKnownDay(day)...)
	}
	e.fleetList = planning.SumLoads(e.fleetList)
	return e
}

func (r *replay) play(e eve) error {
	var group errgroup.Group
	group.SetLimit(runtime.GOMAXPROCS(0))
	for _, s := range r.sites {
		group.Go(func() error { return s.play(e) })
	}
	if err := group.Wait(); err != nil || r.OnPlan == nil {
		return err
	}
	for _, s := range r.sites {
		if err := r.OnPlan(e.day, s.pop.ID, s.caches[0].titles(r.renditions)); err != nil {
			return err
		}
	}
	return nil
}
