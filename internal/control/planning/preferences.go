package planning

import (
	"slices"

	"gonum.org/v1/gonum/floats"
)

const (
	// Bitrates and episodes are judged by this many known days, each worth preferenceDecay of the next.
	preferenceDays  = 14
	preferenceDecay = 0.75
	// What is usual for the PoP or the fleet counts for as much as this many plays of a title's own.
	priorPlays = 8
)

// preferences is how viewers have lately chosen among a title's episodes and bitrates.
type preferences struct {
	episodes []float64      // plays of each
	rungs    []float64      // plays of each rendition
	appeal   [bands]float64 // how often a band is chosen where it is offered, against an even choice
	days     float64        // the sum of the days' weights
}

// choices is the part of the preferences that can be added up over PoPs and days.
type choices struct {
	episodes []float64 // plays of each
	// For each band, its plays, and those that it would have had if viewers chose evenly.
	chosen, offered [bands]float64
}

// hasChoices reports whether any title has more than one rendition.
func (l *library) hasChoices() bool {
	if len(l.renditions) == 0 {
		return false
	}
	// The titles that have renditions are numbered first.
	lastTitle := l.titleIndex[l.renditions[len(l.renditions)-1].TitleID]
	return len(l.renditions) > int(lastTitle)+1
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
	rungs = plays[:len(r.briefs)]
	c.episodes = make([]float64, len(r.episodes))
	for i, e := range r.episodes {
		c.episodes[i] = sum(rungs[e.ladder.from:e.ladder.to])
	}
	for i, p := range plays[len(r.briefs):] {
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
			c.chosen[r.briefs[rung].band] += rungs[rung]
			c.offered[r.briefs[rung].band] += even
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

// preferencesOf measures the preferences of a PoP's recent days, which come oldest first.
func (r *resolver) preferencesOf(days []dayRows, fleet *preferences) *preferences {
	m := &preferences{}
	var plays []float64
	weight := 1.0
	for _, d := range slices.Backward(days) {
		plays = r.addPlays(plays, d.rows, weight)
		m.days += weight
		weight *= preferenceDecay
	}
	c, rungs := r.tally(plays)
	m.episodes = c.episodes
	m.rungs = rungs
	m.appeal = c.appeal(fleet.appeal)
	return m
}

// fleetPreferencesOf adds up the whole fleet's recent days, which come oldest first. The result has no rungs.
func (l *library) fleetPreferencesOf(days []choices) *preferences {
	total := choices{episodes: make([]float64, len(l.episodes))}
	weight := 1.0
	for _, d := range slices.Backward(days) {
		floats.AddScaled(total.episodes, weight, d.episodes)
		floats.AddScaled(total.chosen[:], weight, d.chosen[:])
		floats.AddScaled(total.offered[:], weight, d.offered[:])
		weight *= preferenceDecay
	}
	var even [bands]float64
	floats.AddConst(1, even[:])
	return &preferences{episodes: total.episodes, appeal: total.appeal(even)}
}

func sum(values []float64) (total float64) {
	for _, v := range values {
		total += v
	}
	return total
}
