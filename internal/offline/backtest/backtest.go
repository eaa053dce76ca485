// Package backtest replays history to show what Cache Advisor would have saved beside
// the cache that an operator already runs. Start at Run. Load reads its input, and
// Result is what it reports.
//
// Each PoP's history is replayed through several caches of the same size. Each cache
// follows a different Policy, and becomes one row of the report. Take one PoP on 19
// March:
//
//  1. The night is planned from the views up to 18 March, by the same package planning
//     that 'advisor run' uses (site.go).
//  2. The day's views and log lines become requests for chunks (demand.go, logged.go).
//     They are sorted into the five-minute samples in which transit is billed (day.go).
//  3. Each row serves the requests, one sample at a time, and makes its fills at the
//     end of each sample (row.go). The rows Appliance and Warmed decide by package
//     score, as the real filler does (filler.go).
//  4. Each row's meter adds up what the row fetched from upstream (meter.go).
//  5. What the row fetched becomes the requests of the same row in the PoP's shield.
//
// A row never sees a view before its time, apart from Oracle, which exists to show what
// a perfect forecast would achieve. To add a row, see the interface cache.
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
	// WarmUpDays is how many days are replayed before scoring begins, unless the history
	// is too short to spare them.
	WarmUpDays = 28
	// maxGapDays is for how many days the nights are still planned during a gap in the
	// logs.
	maxGapDays = 28
	// assumedShare is the share of all requested content that a PoP holds if no capacity
	// is given.
	assumedShare = 0.1
)

// DefaultPeak is the evening, from 20:00 to midnight.
var DefaultPeak = window.Window{Start: 20 * 60, End: 0}

// These are the multiples of the capacity that are tried unless Options.Sweep is set.
// The wide sweep is for a capacity that was only assumed.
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
	// Notes tell the reader of the report what Load had to leave out.
	Notes []string
}

// Options are the choices of a backtest. The zero value has the defaults.
type Options struct {
	planning.Options

	// Capacity replaces the capacity of every PoP, unless it is 0.
	Capacity int64
	// Sweep lists further multiples of the capacity to try. If it is nil, the usual ones
	// are tried.
	Sweep []float64
	// WarmUp is the number of days that are not scored. If it is nil, the length of the
	// history decides.
	WarmUp *int
	// PlanShare is the share of the disk that the row OursAndLRU gives to the plan.
	PlanShare float64
	// ChunkSize, if set, rounds every rendition to whole chunks of this size.
	ChunkSize int64
	// Peak is the local hours whose upstream traffic is reported apart. The zero value is DefaultPeak.
	Peak   window.Window
	Prices planning.Prices

	// plansOnly leaves out the caches, for the tests that judge only the forecast over months.
	plansOnly bool

	// OnPlan is given our plans, in order of day and PoP.
	OnPlan func(day catalog.Day, popID string, titleIDs []string) error
	// OnMove is given each chunk that the row Appliance adds or drops, in order of time
	// within each PoP.
	OnMove func(Move) error
	// OnProgress is called after each night.
	OnProgress func(done, nights int)
}

// replay is what all the PoPs of one backtest share. It does not change once they start,
// so they can be replayed in parallel.
type replay struct {
	Options
	planner *planning.Planner

	// The replay names a rendition by its index in renditions, which is sorted by title and episode.
	renditions []catalog.Rendition
	index      map[catalog.RenditionID]int32
	// episodeOf has, for each rendition, the index of the first rendition of its episode.
	episodeOf []int32
	layout    *layout
	releases  map[catalog.Day][]catalog.Release
	// plays has the plays of the whole fleet, by the Unix time at which their sample starts.
	plays map[int64][]catalog.RenditionPlays

	days        []catalog.Day
	firstScored catalog.Day
	// timed says that all the demand has times of day. Otherwise times are generated.
	timed           bool
	assumedCapacity bool
	// These count the daily totals that cannot be replayed in full, for the report's notes.
	totalsOfUnlistedPoPs, totalsOfSizelessTitles int
	// scales lists the multiples of the capacity that are replayed. The first is 1.
	scales []float64

	edges, shields []*site
}

// Run replays the data. Each night sees only the views and signals of earlier days, and the calendar.
func Run(ctx context.Context, data Data, options Options) (*Result, error) {
	// Keeping only the notes lets the data be freed once the replay has its own form of it.
	notes := data.Notes
	r, err := newReplay(data, options)
	if err != nil {
		return nil, err
	}
	group, ctx := errgroup.WithContext(ctx)
	// One goroutine forecasts ahead, so that the next model is trained while the days of
	// the previous one are replayed.
	nights := make(chan night, forecast.MaxRefitDays)
	group.Go(func() error {
		defer close(nights)
		for _, day := range r.days {
			select {
			case nights <- r.nightBefore(day):
			case <-ctx.Done():
				return ctx.Err()
			}
		}
		return nil
	})
	group.Go(func() error {
		for done := 1; ctx.Err() == nil; done++ {
			n, more := <-nights
			if !more {
				break
			}
			if err := r.replayDay(n); err != nil {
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

// night holds the forecasts that are made before one day, for all the PoPs.
type night struct {
	day           catalog.Day
	ours, classic *planning.Night
	// fleetList is yesterday's demand in all the edges together, for the row Global.
	fleetList []planning.Load
}

func (r *replay) nightBefore(day catalog.Day) night {
	classic := r.Options.Options
	classic.Policy = planning.Classic
	n := night{
		day:     day,
		ours:    r.planner.Night(day, r.Options.Options),
		classic: r.planner.Night(day, classic),
	}
	for _, s := range r.edges {
		n.fleetList = append(n.fleetList, s.lastKnownDay(day)...)
	}
	n.fleetList = planning.SumLoads(n.fleetList)
	return n
}

// replayDay replays the edges first, and then the shields, which serve what the edges
// fetched.
func (r *replay) replayDay(n night) error {
	if err := replaySites(r.edges, n); err != nil {
		return err
	}
	for _, s := range r.edges {
		s.passToShields()
	}
	if err := replaySites(r.shields, n); err != nil {
		return err
	}
	return errors.Join(r.reportPlans(n.day), r.reportMoves())
}

func replaySites(sites []*site, n night) error {
	var group errgroup.Group
	group.SetLimit(runtime.GOMAXPROCS(0))
	for _, s := range sites {
		group.Go(func() error { return s.replayDay(n) })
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
