package planning

import (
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

// mixOf measures the mix of some PoPs. Where they have few plays, it leans on prior.
func (n *Night) mixOf(sites []*site, prior *mix) *mix {
	m := &mix{episodes: make([]float64, len(n.episodes)), rungs: make([]float64, len(n.parts))}
	plays := make([]float64, len(n.targets))
	for _, s := range sites {
		days, weight := s.history.recent(n.from, n.day, mixDays), 1.0
		for i := len(days) - 1; i >= 0; i-- {
			for _, r := range days[i].rows {
				plays[r.target] += summable(weight * float64(r.plays))
			}
			m.days, weight = m.days+weight, weight*mixDecay
		}
	}
	var chosen, offered [bands]float64
	for i, p := range plays {
		t := &n.targets[i]
		if p == 0 || t.beside {
			continue
		}
		if t.episode >= 0 {
			m.episodes[t.episode] += p
		}
		if t.hasBitrate {
			for _, r := range t.renditions {
				m.rungs[r] += summable(p / float64(len(t.renditions)))
			}
		}
	}
	for i := range n.episodes {
		ladder := n.episodes[i].ladder
		if total := sum(m.rungs[ladder.from:ladder.to]); total > 0 && ladder.len() > 1 {
			for r := ladder.from; r < ladder.to; r++ {
				chosen[n.parts[r].band] += m.rungs[r]
				offered[n.parts[r].band] += total / float64(ladder.len())
			}
		}
	}
	for band := range m.appeal {
		usual := 1.0
		if prior != nil {
			usual = prior.appeal[band]
		}
		m.appeal[band] = (chosen[band] + priorPlays*usual) / (offered[band] + priorPlays)
	}
	return m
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

func (n *Night) newSplitter(s *site) *splitter {
	sp := &splitter{Night: n, site: s, lastSeen: catalog.Day(n.forecast.LastSeen(s.index))}
	if len(n.parts) > 0 && len(n.parts) > int(n.titleIndex[n.renditions[len(n.parts)-1].TitleID])+1 {
		sp.fleet = n.fleetMix()
		sp.own = n.mixOf(s.sources, sp.fleet)
	}
	return sp
}

// split calls add with the plays that each of a title's renditions can expect
// on the day, and on the day of its coming release.
func (sp *splitter) split(d forecast.Demand, add func(rendition int32, today, later float64)) {
	t := &sp.titles[d.Title]
	sp.splitEpisodes(t, d)
	for i := range sp.episodesOf(t) {
		e, today, later := &sp.episodesOf(t)[i], sp.today[i], sp.later[i]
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
		own, fleet := sp.own.episodes[int(t.episodes.from)+i], sp.fleet.episodes[int(t.episodes.from)+i]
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
