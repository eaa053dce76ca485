package planning

import (
	"cacheadvisor/forecast"
	"cacheadvisor/internal/shared/catalog"
)

// On its first day a new episode takes at least this share of its show's views.
const newEpisodeShare = 0.5

// splitter turns one PoP's forecast for titles into demand for renditions.
//
// Say that a show expects 1,000 views, and that its running episodes have lately had 300
// a day. An episode that comes out on the day gets the other 700. Each episode's views
// are then shared among its bitrates, as the PoP's viewers have lately chosen them.
type splitter struct {
	*Night
	site       *site
	lastSeen   catalog.Day
	own, fleet *preferences // nil if no title offers a choice

	today, later []float64 // for each episode of the title in hand
}

// split calls add with the plays that each of a title's renditions can expect
// on the day, and on the day of its coming release.
func (sp *splitter) split(d forecast.Demand, add func(rendition int32, today, later float64)) {
	t := &sp.titles[d.Title]
	sp.splitEpisodes(t, d)
	for i := range sp.episodesOf(t) {
		e := &sp.episodesOf(t)[i]
		today := sp.today[i]
		later := sp.later[i]
		if e.ladder.len() == 0 {
			// Every play of the title uses the files that its episodes share.
			today = d.Views
			later = d.LaterViews
		}
		var ladderAppeal, ladderPlays float64
		for r := e.ladder.from; r < e.ladder.to && sp.own != nil; r++ {
			ladderAppeal += sp.own.appeal[sp.briefs[r].band]
			ladderPlays += sp.own.rungs[r]
		}
		for r := e.all.from; r < e.all.to; r++ {
			share := 1.0
			if r < e.ladder.to && e.ladder.len() > 1 {
				prior := priorPlays * sp.own.appeal[sp.briefs[r].band] / ladderAppeal
				share = (sp.own.rungs[r] + prior) / (ladderPlays + priorPlays)
			} else if r >= e.ladder.to && sp.briefs[r].audio {
				share = 1 / float64(e.audio)
			}
			add(r, share*today, share*later)
		}
	}
}

// splitEpisodes sets sp.today and sp.later.
func (sp *splitter) splitEpisodes(t *title, d forecast.Demand) {
	episodes := sp.episodesOf(t)
	sp.today = zeros(sp.today, len(episodes))
	sp.later = zeros(sp.later, len(episodes))
	if len(episodes) == 0 {
		return
	}
	if len(episodes) == 1 {
		sp.today[0] = d.Views
		sp.later[0] = d.LaterViews
		return
	}
	fresh := sp.weighEpisodes(t, d)
	if sum(sp.later) == 0 {
		copy(sp.later, sp.today)
	}
	var freshViews float64
	if sum(sp.today) == 0 {
		freshViews = d.Views
	} else if sum(fresh.weights) > 0 {
		freshViews = max(fresh.minShare*d.Views, d.Views-fresh.runningViews)
	}
	scale(sp.today, d.Views-freshViews)
	scale(sp.later, d.LaterViews)
	for i, views := range scale(fresh.weights, freshViews) {
		sp.today[i] += views
	}
}

// freshEpisodes describes the episodes of a title that are too new to have a history.
type freshEpisodes struct {
	weights      []float64 // for each episode, 1 if it is one of them
	minShare     float64   // of the title's views
	runningViews float64   // what the other episodes have lately had in a day
}

// weighEpisodes sets sp.today to the weights of the episodes that are running, and
// sp.later to those of the title's coming release. It returns the other episodes.
func (sp *splitter) weighEpisodes(t *title, d forecast.Demand) freshEpisodes {
	fresh := freshEpisodes{weights: make([]float64, t.episodes.len())}
	ownPlays := sp.own.episodes[t.episodes.from:t.episodes.to]
	fleetPlays := sp.fleet.episodes[t.episodes.from:t.episodes.to]
	fleetTotal := sum(fleetPlays)
	for i, e := range sp.episodesOf(t) {
		if e.ladder.len() == 0 {
			continue
		}
		day, listed := releaseDay(t, e.id, sp.site.Region)
		playedEarly := day > sp.day && ownPlays[i] > 0
		switch {
		case !listed || day <= sp.lastSeen || playedEarly:
			prior := priorPlays * (fleetPlays[i] + 1/float64(t.playable)) / (fleetTotal + 1)
			sp.today[i] = ownPlays[i] + prior
			fresh.runningViews += ownPlays[i] / max(sp.own.days, 1)
		case day <= sp.day:
			fresh.weights[i] = 1
			fresh.minShare = newEpisodeShare
		case day <= sp.day+forecast.Horizon && !sp.forecast.IsLearned():
			fresh.weights[i] = 1 // The classic curve rises ahead of a release.
		}
		if listed && day == sp.day+catalog.Day(d.DaysAhead) {
			sp.later[i] = 1
		}
	}
	return fresh
}

// zeros returns n zeros, in the memory of s if that is large enough.
func zeros(s []float64, n int) []float64 { return append(s[:0], make([]float64, n)...) }

// scale makes weights add up to total, unless they are all zero.
func scale(weights []float64, total float64) []float64 {
	if was := sum(weights); was > 0 {
		for i := range weights {
			weights[i] *= total / was
		}
	}
	return weights
}

// releaseDay returns the first day on which the calendar names an episode for a region.
func releaseDay(t *title, episodeID, region string) (day catalog.Day, listed bool) {
	for _, r := range t.releases {
		if r.EpisodeID == episodeID && (r.Region == "" || r.Region == region) && (!listed || r.Day < day) {
			day = r.Day
			listed = true
		}
	}
	return day, listed
}
