package backtest

import (
	"cmp"
	"errors"
	"math"
	"slices"

	"cacheadvisor/internal/control/planning"
	"cacheadvisor/internal/shared/catalog"
)

// newReplay checks the data and the options, and prepares every PoP for its first day.
func newReplay(data Data, options Options) (*replay, error) {
	r := &replay{Options: options, releases: map[catalog.Day][]catalog.Release{}, timed: allTimed(data)}
	r.countUnusableTotals(data)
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

// countUnusableTotals counts the daily totals for a PoP that is not a listed edge, and
// among the rest, those for a title that has no size.
func (r *replay) countUnusableTotals(data Data) {
	isEdge := map[string]bool{}
	hasSize := map[string]bool{}
	for _, pop := range data.PoPs {
		isEdge[pop.ID] = pop.Role != catalog.Shield
	}
	for _, rendition := range data.Renditions {
		hasSize[rendition.TitleID] = true
	}
	for _, v := range data.Views {
		if !isEdge[v.PoPID] {
			r.totalsOfUnlistedPoPs++
		} else if !hasSize[v.TitleID] {
			r.totalsOfSizelessTitles++
		}
	}
}

func (r *replay) check(data Data) error {
	switch {
	case len(data.Views) == 0:
		return errors.New("there are no views to replay")
	case r.totalsOfUnlistedPoPs == len(data.Views):
		return errors.New("none of the views is for a listed edge PoP")
	case r.totalsOfUnlistedPoPs+r.totalsOfSizelessTitles == len(data.Views):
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
	hasCapacity := func(p catalog.PoP) bool { return p.CapacityBytes > 0 }
	r.assumedCapacity = r.Capacity == 0 && !slices.ContainsFunc(data.PoPs, hasCapacity)
	if r.assumedCapacity {
		r.Capacity = int64(max(watchedBytes(*data)*assumedShare, 1))
	}
	if r.Capacity == 0 {
		return
	}
	// The slices are the caller's, so they are changed in a copy.
	data.PoPs = slices.Clone(data.PoPs)
	data.Appliances = slices.Clone(data.Appliances)
	for i := range data.PoPs {
		data.PoPs[i].CapacityBytes = r.Capacity
	}
	// The appliances of a PoP share its new capacity in proportion to their own.
	weight := func(a catalog.Appliance) float64 { return float64(max(a.CapacityBytes, 1)) }
	totals := map[string]float64{}
	for _, a := range data.Appliances {
		totals[a.PoPID] += weight(a)
	}
	for i, a := range data.Appliances {
		data.Appliances[i].CapacityBytes = int64(math.Round(weight(a) / totals[a.PoPID] * float64(r.Capacity)))
	}
}

// watchedBytes returns the size of all the titles that have any views.
func watchedBytes(data Data) (total float64) {
	watched := map[string]bool{}
	for _, v := range data.Views {
		watched[v.TitleID] = true
	}
	for _, rendition := range data.Renditions {
		if watched[rendition.TitleID] {
			total += float64(rendition.SizeBytes)
		}
	}
	return total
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
		r.index[rendition.ID] = int32(i)
		r.episodeOf[i] = int32(first)
	}
}

// setDays lists the days to replay, which are those with views and the gaps between
// them, and decides where the warm-up ends.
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

// addSites makes a site for each PoP, links the edges to their shields, and gives the
// edges their demand.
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
	byID := func(a, b catalog.PoP) int { return cmp.Compare(a.ID, b.ID) }
	for _, pop := range slices.SortedFunc(slices.Values(data.PoPs), byID) {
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
		// Plays at generated times would tell the appliances more about a day than the
		// history knows, so they are passed on only if their times are real.
		r.plays = r.fleetPlays()
	}
}

func (r *replay) addTimedDemand(data Data, files []loggedFile) {
	events := data.Events
	if data.Log != nil {
		// The other events are sums of the log's lines, which are replayed themselves.
		events = data.FileEvents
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
