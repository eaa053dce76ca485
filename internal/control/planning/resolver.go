package planning

import (
	"cmp"
	"math"
	"slices"

	"cacheadvisor/internal/shared/catalog"
)

// scope is the episodes that a row of history may have meant, going by its title and episode.
type scope struct {
	title    int32 // -1 if the catalogue has nothing playable of that name
	episodes span
	ladder   span // of the episode, if there is only one
}

var unknownScope = scope{title: -1}

func (l *library) scopeOf(titleID, episodeID string) scope {
	index, found := l.titleIndex[titleID]
	if !found || l.titles[index].playable == 0 {
		return unknownScope
	}
	t := &l.titles[index]
	e := t.episodes.from
	if t.episodes.len() > 1 {
		i, found := slices.BinarySearchFunc(l.episodesOf(t), episodeID, func(e episode, id string) int { return cmp.Compare(e.id, id) })
		e += int32(i)
		if !found || l.episodes[e].ladder.len() == 0 {
			return scope{title: index, episodes: t.episodes}
		}
	}
	return scope{title: index, episodes: span{e, e + 1}, ladder: l.episodes[e].ladder}
}

// A target is what a row of history meant, as a number. If the row names one rung of one
// episode, as most do, its target is the index of that rendition. The higher numbers
// stand for the matches of all other rows, such as those that give no bitrate.
type target = int32

// match is the renditions that fit as much as a row told, each as likely as the next.
type match struct {
	episode    int32 // -1 if the row did not tell
	hasBitrate bool
	sideAudio  bool // audio beside a ladder, whose plays the ladder has counted
	renditions []int32
}

// resolver finds the targets of rows. It numbers matches as it meets them, so those
// targets mean nothing to another resolver. It is not safe for concurrent use.
type resolver struct {
	*library
	matches []match         // of the targets from len(renditions) on
	known   [][]knownTarget // for each scope; see knownIn

	// For each target, the mean size of its renditions, and the title toward which
	// its plays count. That is -1 for audio beside a ladder.
	playBytes    []float64
	countedTitle []int32

	// Scratch space for sumByTitle, which leaves it clear.
	titlePlays []float64
	titleSeen  []uint64
}

// knownTarget remembers what a bitrate resolved to.
type knownTarget struct {
	kbps   int32
	target target
}

// maxKnownTargets bounds the search when a log has measured bitrates in place of the ladder's.
const maxKnownTargets = 64

func newResolver(l *library) *resolver {
	r := &resolver{
		library:      l,
		known:        make([][]knownTarget, len(l.titles)+len(l.episodes)),
		playBytes:    make([]float64, len(l.briefs)),
		countedTitle: make([]int32, len(l.briefs)),
		titlePlays:   make([]float64, len(l.titles)),
		titleSeen:    make([]uint64, len(l.titles)/64+1),
	}
	for title := range int32(len(l.titles)) {
		all := l.renditionsOf(title)
		for i := all.from; i < all.to; i++ {
			r.playBytes[i] = float64(max(l.briefs[i].size, 1))
			r.countedTitle[i] = title
		}
	}
	return r
}

// matchOf returns the match that a target stands for, or nil if the target is a rendition.
func (r *resolver) matchOf(t target) *match {
	if int(t) < len(r.briefs) {
		return nil
	}
	return &r.matches[int(t)-len(r.briefs)]
}

// resolve returns a row's target, unless nothing in the catalogue matches.
func (r *resolver) resolve(w *catalog.Watched) (_ target, ok bool) {
	s := r.scopeOf(w.TitleID, w.EpisodeID)
	if s.title < 0 {
		return 0, false
	}
	return r.resolveIn(&s, int32(min(w.BitrateKbps, math.MaxInt32))), true
}

// resolveIn returns the target of a bitrate in a scope that is known.
func (r *resolver) resolveIn(s *scope, kbps int32) target {
	// The loop does not stop at the rung, because the processor could not predict where.
	rung := -1
	for i, rungKbps := range r.rungKbps[s.ladder.from:s.ladder.to] {
		if rungKbps == kbps {
			rung = i
		}
	}
	if rung >= 0 {
		return s.ladder.from + int32(rung)
	}
	return r.resolveInexact(s, kbps)
}

// resolveInexact returns the target of a row that does not name exactly one rung.
func (r *resolver) resolveInexact(s *scope, kbps int32) target {
	known := r.knownIn(s)
	for _, k := range *known {
		if k.kbps == kbps {
			return k.target
		}
	}
	m := r.match(s.episodes, int(kbps))
	t, exists := r.targetOf(m, *known)
	if !exists {
		t = r.addMatch(s.title, m)
	}
	if !exists || len(*known) < maxKnownTargets {
		*known = append(*known, knownTarget{kbps: kbps, target: t})
	}
	return t
}

// knownIn returns a scope's list of the bitrates that it has resolved.
func (r *resolver) knownIn(s *scope) *[]knownTarget {
	if s.episodes.len() == 1 {
		return &r.known[len(r.titles)+int(s.episodes.from)]
	}
	return &r.known[s.title]
}

// targetOf finds the target of a match among the renditions and a scope's known targets.
func (r *resolver) targetOf(m match, known []knownTarget) (_ target, exists bool) {
	if len(m.renditions) == 1 && m.episode >= 0 && m.hasBitrate && !m.sideAudio {
		return m.renditions[0], true
	}
	for _, k := range known {
		other := r.matchOf(k.target)
		if other != nil && other.hasBitrate == m.hasBitrate && slices.Equal(other.renditions, m.renditions) {
			return k.target, true
		}
	}
	return 0, false
}

func (r *resolver) addMatch(title int32, m match) target {
	var meanSize float64
	for _, i := range m.renditions {
		meanSize += r.playBytes[i] / float64(len(m.renditions))
	}
	if m.sideAudio {
		title = -1
	}
	r.matches = append(r.matches, m)
	r.playBytes = append(r.playBytes, meanSize)
	r.countedTitle = append(r.countedTitle, title)
	return target(len(r.playBytes) - 1)
}

// match finds, in some of a title's episodes, the renditions nearest a bitrate.
func (l *library) match(episodes span, kbps int) match {
	m := match{episode: -1, hasBitrate: kbps > 0}
	if episodes.len() == 1 {
		m.episode = episodes.from
	}
	distance := func(r int32) int {
		if kbps <= 0 {
			return 0
		}
		return max(int(l.briefs[r].kbps)-kbps, kbps-int(l.briefs[r].kbps))
	}
	var audio []int32
	exact := false
	for _, e := range l.episodes[episodes.from:episodes.to] {
		nearest := math.MaxInt
		for r := e.ladder.from; r < e.ladder.to; r++ {
			nearest = min(nearest, distance(r))
		}
		exact = exact || nearest == 0
		for r := e.all.from; r < e.all.to; r++ {
			if r < e.ladder.to && distance(r) == nearest {
				m.renditions = append(m.renditions, r)
			} else if l.briefs[r].audio && distance(r) == 0 {
				audio = append(audio, r)
			}
		}
	}
	if !exact && len(audio) > 0 {
		m.renditions = audio
		m.sideAudio = true
	}
	return m
}
