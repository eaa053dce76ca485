package planning

import (
	"slices"

	"gonum.org/v1/gonum/floats"

	"cacheadvisor/forecast"
	"cacheadvisor/internal/shared/catalog"
)

const (
	// Bitrates and episodes are judged by this many known days, each worth mixDecay of the next.
	mixDays, mixDecay = 14, 0.75
	// What is usual for the PoP or the fleet counts for as much as this many plays of a title's own.
	priorPlays = 8
	// On its first day a new episode takes at least this share of its show's views.
	freshShare = 0.5
)

// mix is how viewers have lately chosen among a title's episodes and bitrates.
type mix struct {
	episodes []float64      // plays of each
	rungs    []float64      // plays of each rendition
	appeal   [bands]float64 // how often a band is chosen where it is offered, against an even choice
	days     float64        // the sum of the days' weights
}

// choices is the part of a mix that can be added up over PoPs and days.
type choices struct {
	episodes []float64 // plays of each
	// For each band, its plays, and those that it would have had if viewers chose evenly.
	chosen, offered [bands]float64
}

// hasChoices reports whether any title has more than one rendition.
func (l *library) hasChoices() bool {
	return len(l.parts) > 0 && len(l.parts) > int(l.titleIndex[l.renditions[len(l.parts)-1].TitleID])+1
}

// addPlays adds rows, times a weight, to the plays of each target.
func (r *resolver) addPlays(plays []float64, rows []row, weight float64) []float64 {
	plays = append(plays, make([]float64, len(r.playBytes)-len(plays))...)
	for _, row := range rows {
		plays[row.target] += summable(weight * float64(row.plays))
	}
	return plays
}

// tally turns the plays of each target into choices, and into the plays of each
// rendition. Those take the place of the plays that it was given.
func (r *resolver) tally(plays []float64) (c choices, rungs []float64) {
	plays = r.addPlays(plays, nil, 0) // which gives every target an entry
	rungs = plays[:len(r.parts)]
	c.episodes = make([]float64, len(r.episodes))
	for i, e := range r.episodes {
		c.episodes[i] = sum(rungs[e.ladder.from:e.ladder.to])
	}
	for i, p := range plays[len(r.parts):] {
		m := &r.matches[i]
		if p == 0 || m.sideAudio {
			continue
		}
		if m.episode >= 0 {
			c.episodes[m.episode] += p
		}
		if m.hasBitrate {
			for _, rung := range m.renditions {
				rungs[rung] += summable(p / float64(len(m.renditions)))
			}
		}
	}
	for i := range r.episodes {
		ladder := r.episodes[i].ladder
		total := sum(rungs[ladder.from:ladder.to])
		if total <= 0 || ladder.len() < 2 {
			continue
		}
		even := total / float64(ladder.len())
		for rung := ladder.from; rung < ladder.to; rung++ {
			c.chosen[r.parts[rung].band] += rungs[rung]
			c.offered[r.parts[rung].band] += even
		}
	}
	return c, rungs
}

// appeal says how often each band is chosen. Where there are few plays, it is shrunk toward prior.
func (c *choices) appeal(prior [bands]float64) (appeal [bands]float64) {
	for band := range appeal {
		appeal[band] = (c.chosen[band] + priorPlays*prior[band]) / (c.offered[band] + priorPlays)
	}
	return appeal
}

// mixOf measures the mix of a PoP's recent days, which come oldest first.
func (r *resolver) mixOf(days []dayRows, fleet *mix) *mix {
	m := &mix{}
	var plays []float64
	weight := 1.0
	for _, d := range slices.Backward(days) {
		plays = r.addPlays(plays, d.rows, weight)
		m.days += weight
		weight *= mixDecay
	}
	c, rungs := r.tally(plays)
	m.episodes, m.rungs, m.appeal = c.episodes, rungs, c.appeal(fleet.appeal)
	return m
}

// fleetMixOf adds up the whole fleet's recent days, which come oldest first. Its mix has no rungs.
func (l *library) fleetMixOf(days []choices) *mix {
	total := choices{episodes: make([]float64, len(l.episodes))}
	weight := 1.0
	for _, d := range slices.Backward(days) {
		floats.AddScaled(total.episodes, weight, d.episodes)
		floats.AddScaled(total.chosen[:], weight, d.chosen[:])
		floats.AddScaled(total.offered[:], weight, d.offered[:])
		weight *= mixDecay
	}
	var even [bands]float64
	floats.AddConst(1, even[:])
	return &mix{episodes: total.episodes, appeal: total.appeal(even)}
}

func sum(values []float64) (total float64) {
	for _, v := range values {
		total += v
	}
	return total
}

// splitter turns one PoP's forecast for titles into demand for renditions.
type splitter struct {
	*Night
	site       *site
	lastSeen   catalog.Day
	own, fleet *mix // nil if no title offers a choice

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
			today, later = d.Views, d.LaterViews
		}
		var appeal, seen float64
		for r := e.ladder.from; r < e.ladder.to && sp.own != nil; r++ {
			appeal, seen = appeal+sp.own.appeal[sp.parts[r].band], seen+sp.own.rungs[r]
		}
		for r := e.all.from; r < e.all.to; r++ {
			share := 1.0
			if r < e.ladder.to && e.ladder.len() > 1 {
				share = (sp.own.rungs[r] + priorPlays*sp.own.appeal[sp.parts[r].band]/appeal) / (seen + priorPlays)
			} else if r >= e.ladder.to && sp.parts[r].audio {
				share = 1 / float64(e.audio)
			}
			add(r, share*today, share*later)
		}
	}
}

// splitEpisodes sets sp.today and sp.later.
func (sp *splitter) splitEpisodes(t *title, d forecast.Demand) {
	episodes := sp.episodesOf(t)
	sp.today, sp.later = zeros(sp.today, len(episodes)), zeros(sp.later, len(episodes))
	if len(episodes) == 1 {
		sp.today[0], sp.later[0] = d.Views, d.LaterViews
		return
	}
	fresh := make([]float64, len(episodes))
	var running, atLeast, fleetPlays float64
	if len(episodes) > 0 {
		fleetPlays = sum(sp.fleet.episodes[t.episodes.from:t.episodes.to])
	}
	for i := range episodes {
		if episodes[i].ladder.len() == 0 {
			continue
		}
		own := sp.own.episodes[int(t.episodes.from)+i]
		fleet := sp.fleet.episodes[int(t.episodes.from)+i]
		day, listed := releaseDay(t, episodes[i].id, sp.site.Region)
		switch {
		case !listed || day <= sp.lastSeen || day > sp.day && own > 0:
			sp.today[i] = own + priorPlays*(fleet+1/float64(t.playable))/(fleetPlays+1)
			running += own / max(sp.own.days, 1)
		case day <= sp.day:
			fresh[i], atLeast = 1, freshShare
		case day <= sp.day+forecast.Horizon && !sp.forecast.IsLearned():
			fresh[i] = 1 // the classic curve rises ahead of a release
		}
		if listed && day == sp.day+catalog.Day(d.DaysAhead) {
			sp.later[i] = 1
		}
	}
	if sum(sp.later) == 0 {
		copy(sp.later, sp.today)
	}
	var freshViews float64
	if sum(sp.today) == 0 {
		freshViews = d.Views
	} else if sum(fresh) > 0 {
		freshViews = max(atLeast*d.Views, d.Views-running)
	}
	scale(sp.today, d.Views-freshViews)
	scale(sp.later, d.LaterViews)
	for i, views := range scale(fresh, freshViews) {
		sp.today[i] += views
	}
}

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
			day, listed = r.Day, true
		}
	}
	return day, listed
}
