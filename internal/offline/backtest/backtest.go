// Package backtest replays history night by night through the code that plans
// real nights, and scores it beside the placements that an operator has without it.
package backtest

import (
	"cmp"
	"context"
	"errors"
	"math"
	"runtime"
	"slices"

	"golang.org/x/sync/errgroup"

	"cacheadvisor/forecast"
	"cacheadvisor/internal/control/night"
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
	night.Inputs
	Views []catalog.DailyViews
	// Events are the same demand with its times, if those are known.
	Events []catalog.Demand
	// Notes say what was left out in reading it.
	Notes []string
}

// Options are the choices of a backtest. The zero value has the defaults.
type Options struct {
	night.Options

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
	planner    *night.Planner
	renditions []catalog.Rendition
	index      map[catalog.RenditionID]int32
	episodeOf  []int32 // for each rendition, its episode's first
	openings   map[titleDay][]catalog.Release

	days            []catalog.Day
	firstScored     catalog.Day
	timed           bool // the demand has times of day
	assumedCapacity bool
	shields         int
	scales          []float64 // the first is 1
	sites           []*site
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
	ours, classic *night.Night
	fleetList     []night.Load
}

func (r *replay) eveOf(day catalog.Day) eve {
	classic := r.Options.Options
	classic.Policy = night.Classic
	e := eve{day: day, ours: r.planner.Night(day, r.Options.Options), classic: r.planner.Night(day, classic)}
	for _, s := range r.sites {
		e.fleetList = append(e.fleetList, s.lastKnownDay(day)...)
	}
	e.fleetList = night.SumLoads(e.fleetList)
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

func newReplay(data Data, options Options) (*replay, error) {
	r := &replay{Options: options, openings: map[titleDay][]catalog.Release{}, timed: allTimed(data)}
	if err := r.check(data); err != nil {
		return nil, err
	}
	r.setCapacity(&data)
	var err error
	if r.planner, err = night.New(data.Inputs); err != nil {
		return nil, err
	}
	for _, v := range data.Views {
		r.planner.AddViews(v)
	}
	r.indexRenditions()
	for _, release := range data.Releases {
		at := titleDay{release.TitleID, release.Day}
		r.openings[at] = append(r.openings[at], release)
	}
	r.setDays(data.Views)
	r.setScales()
	if len(r.days) < 2 {
		return nil, errors.New("the views cover only one day: a backtest needs one to learn from and another to score")
	}
	if r.firstScored > r.days[len(r.days)-1] {
		return nil, errors.New("the warm-up leaves no day to score")
	}
	return r, r.addSites(data)
}

func (r *replay) check(data Data) error {
	pops, titles := map[string]bool{}, map[string]bool{}
	for _, pop := range data.PoPs {
		pops[pop.ID] = pop.Role != catalog.Shield
	}
	for _, rendition := range data.Renditions {
		titles[rendition.TitleID] = true
	}
	switch {
	case len(data.Views) == 0:
		return errors.New("there are no views to replay")
	case !slices.ContainsFunc(data.Views, func(v catalog.DailyViews) bool { return pops[v.PoPID] }):
		return errors.New("none of the views is for a listed edge PoP")
	case !slices.ContainsFunc(data.Views, func(v catalog.DailyViews) bool { return titles[v.TitleID] }):
		return errors.New("none of the views is for a title with a size: give the catalogue a size_bytes column, or add segments")
	case slices.ContainsFunc(r.Sweep, func(scale float64) bool { return !(scale > 0 && scale <= 1000) }):
		return errors.New("a multiple of capacity must be above 0 and at most 1000")
	case !(r.PlanShare >= 0 && r.PlanShare <= 1):
		return errors.New("the plan's share of a disk must be from 0 to 1")
	case r.WarmUp != nil && *r.WarmUp < 0:
		return errors.New("the warm-up cannot be negative")
	}
	return nil
}

// allTimed reports whether the events account for all the views.
func allTimed(data Data) bool {
	var events, views float64
	for _, e := range data.Events {
		events += float64(e.Views)
	}
	for _, v := range data.Views {
		views += float64(v.Views)
	}
	return len(data.Events) > 0 && events >= views
}

// setCapacity applies Options.Capacity, or assumes one if no PoP has any.
func (r *replay) setCapacity(data *Data) {
	r.assumedCapacity = r.Capacity == 0 && !slices.ContainsFunc(data.PoPs, func(p catalog.PoP) bool { return p.CapacityBytes > 0 })
	if r.assumedCapacity {
		watched := map[string]bool{}
		for _, v := range data.Views {
			watched[v.TitleID] = true
		}
		var total float64
		for _, rendition := range data.Renditions {
			if watched[rendition.TitleID] {
				total += float64(rendition.SizeBytes)
			}
		}
		r.Capacity = int64(max(total*assumedShare, 1))
	}
	if r.Capacity == 0 {
		return
	}
	data.PoPs, data.Appliances = slices.Clone(data.PoPs), slices.Clone(data.Appliances)
	for i := range data.PoPs {
		data.PoPs[i].CapacityBytes = r.Capacity
	}
	weight := func(a catalog.Appliance) float64 { return float64(max(a.CapacityBytes, 1)) }
	totals := map[string]float64{}
	for _, a := range data.Appliances {
		totals[a.PoPID] += weight(a)
	}
	for i, a := range data.Appliances {
		data.Appliances[i].CapacityBytes = int64(math.Round(weight(a) / totals[a.PoPID] * float64(r.Capacity)))
	}
}

func (r *replay) indexRenditions() {
	r.renditions = r.planner.Renditions()
	r.index, r.episodeOf = make(map[catalog.RenditionID]int32, len(r.renditions)), make([]int32, len(r.renditions))
	first := 0
	for i, rendition := range r.renditions {
		if rendition.TitleID != r.renditions[first].TitleID || rendition.EpisodeID != r.renditions[first].EpisodeID {
			first = i
		}
		r.index[rendition.ID], r.episodeOf[i] = int32(i), int32(first)
	}
}

func (r *replay) setDays(views []catalog.DailyViews) {
	var known []catalog.Day
	for _, v := range views {
		if len(known) == 0 || known[len(known)-1] != v.Day {
			known = append(known, v.Day)
		}
	}
	slices.Sort(known)
	known = slices.Compact(known)
	for i, day := range known {
		next := day + 1
		if i+1 < len(known) {
			next = min(known[i+1], next+maxGapDays)
		}
		for ; day < next; day++ {
			r.days = append(r.days, day)
		}
	}
	warmUp := WarmUpDays
	if r.WarmUp != nil {
		warmUp = min(*r.WarmUp, math.MaxInt16)
	} else if len(r.days) < WarmUpDays+7 {
		warmUp = max(len(r.days)/4, 1)
	}
	r.firstScored = known[0] + catalog.Day(warmUp)
}

func (r *replay) setScales() {
	sweep := r.Sweep
	if sweep == nil && r.assumedCapacity {
		sweep = wideSweep
	} else if sweep == nil {
		sweep = defaultSweep
	}
	r.scales = []float64{1}
	for _, scale := range sweep {
		if !slices.Contains(r.scales, scale) {
			r.scales = append(r.scales, scale)
		}
	}
}

func (r *replay) addSites(data Data) error {
	byID := map[string]*site{}
	for _, pop := range slices.SortedFunc(slices.Values(data.PoPs), func(a, b catalog.PoP) int { return cmp.Compare(a.ID, b.ID) }) {
		if pop.Role == catalog.Shield {
			r.shields++
			continue
		}
		s, err := newSite(r, pop)
		if err != nil {
			return err
		}
		r.sites, byID[pop.ID] = append(r.sites, s), s
	}
	if r.timed {
		for _, e := range data.Events {
			if s := byID[e.PoPID]; s != nil {
				s.addEvent(e)
			}
		}
	}
	for _, s := range r.sites {
		slices.SortStableFunc(s.requests, func(a, b request) int { return cmp.Compare(a.at, b.at) })
	}
	return nil
}
