package backtest

import (
	"cmp"
	"errors"
	"math"
	"slices"

	"cacheadvisor/internal/control/planning"
	"cacheadvisor/internal/shared/catalog"
)

func newReplay(data Data, options Options) (*replay, error) {
	r := &replay{Options: options, releases: map[catalog.Day][]catalog.Release{}, timed: allTimed(data)}
	if err := r.check(data); err != nil {
		return nil, err
	}
	r.Peak = cmp.Or(r.Peak, DefaultPeak)
	r.setCapacity(&data)
	var err error
	r.planner, err = planning.New(data.Inputs)
	if err != nil {
		return nil, err
	}
	for _, v := range data.Views {
		r.planner.AddViews(v)
	}
	for _, w := range data.WatchThrough {
		r.planner.AddWatchThrough(w)
	}
	r.indexRenditions()
	for _, release := range data.Releases {
		r.releases[release.Day] = append(r.releases[release.Day], release)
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

// countStrays counts the rows of views for a PoP that is not a listed edge,
// and the others for a title that has no size.
func (r *replay) countStrays(data Data) {
	pops, titles := map[string]bool{}, map[string]bool{}
	for _, pop := range data.PoPs {
		pops[pop.ID] = pop.Role != catalog.Shield
	}
	for _, rendition := range data.Renditions {
		titles[rendition.TitleID] = true
	}
	for _, v := range data.Views {
		if !pops[v.PoPID] {
			r.strayPoPs++
		} else if !titles[v.TitleID] {
			r.strayTitles++
		}
	}
}

func (r *replay) check(data Data) error {
	r.countStrays(data)
	switch {
	case len(data.Views) == 0:
		return errors.New("there are no views to replay")
	case r.strayPoPs == len(data.Views):
		return errors.New("none of the views is for a listed edge PoP")
	case r.strayPoPs+r.strayTitles == len(data.Views):
		return errors.New("none of the views is for a title with a size: give the catalogue a size_bytes column, or add segments")
	case slices.ContainsFunc(r.Sweep, func(scale float64) bool { return !(scale > 0 && scale <= 1000) }):
		return errors.New("a multiple of capacity must be above 0 and at most 1000")
	case !(r.PlanShare >= 0 && r.PlanShare <= 1):
		return errors.New("the plan's share of a disk must be from 0 to 1")
	case r.WarmUp != nil && *r.WarmUp < 0:
		return errors.New("the warm-up cannot be negative")
	}
	return r.Prices.Check()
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
	r.index = make(map[catalog.RenditionID]int32, len(r.renditions))
	r.episodeOf = make([]int32, len(r.renditions))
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
	} else if len(r.days) < 2*WarmUpDays {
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

func (r *replay) scoredDays() int {
	first, _ := slices.BinarySearch(r.days, r.firstScored)
	return len(r.days) - first
}

func (r *replay) addSites(data Data) error {
	chunks := int64(chunksOfTotals)
	if r.timed {
		chunks = chunksOfEvents
	}
	r.layout = newLayout(r.renditions, chunks, r.ChunkSize)
	var files []loggedFile
	if r.timed && data.Log != nil {
		files = r.layOutFiles(data.Segments, data.Log)
	}
	for _, pop := range slices.SortedFunc(slices.Values(data.PoPs), func(a, b catalog.PoP) int { return cmp.Compare(a.ID, b.ID) }) {
		s, err := newSite(r, pop)
		if err != nil {
			return err
		}
		if pop.Role == catalog.Shield {
			r.shields = append(r.shields, s)
		} else {
			r.edges = append(r.edges, s)
		}
	}
	for _, shield := range r.shields {
		shield.addRows()
		for _, edge := range r.edges {
			if shield.pop.Region == "" || shield.pop.Region == edge.pop.Region {
				edge.shields = append(edge.shields, shield)
			}
		}
	}
	for _, edge := range r.edges {
		edge.addRows()
	}
	r.addDemand(data, files)
	return nil
}

// addDemand gives each edge its views and its log.
func (r *replay) addDemand(data Data, files []loggedFile) {
	if r.timed {
		r.addTimedDemand(data, files)
	} else if !r.plansOnly {
		for _, s := range r.edges {
			for _, day := range r.days {
				s.generateViews(day)
			}
		}
	}
	for _, s := range r.edges {
		slices.SortStableFunc(s.views, func(a, b view) int { return cmp.Compare(a.at, b.at) })
	}
	if r.timed {
		// Generated times would bring news from the fleet that the totals do not hold.
		r.plays = r.fleetPlays()
	}
}

func (r *replay) addTimedDemand(data Data, files []loggedFile) {
	events := data.Events
	if data.Log != nil {
		events = data.FileEvents // The rest only sums up the log.
	}
	edges := map[string]*site{}
	for _, s := range r.edges {
		edges[s.pop.ID] = s
		if data.Log != nil {
			s.addLog(data.Log.Requests[s.pop.ID], files)
		}
	}
	for _, e := range events {
		if s := edges[e.PoPID]; s != nil {
			s.addEvent(e)
		}
	}
}
