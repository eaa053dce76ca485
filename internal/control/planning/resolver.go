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
	slot     int32 // in resolver.known
}

var unknownScope = scope{title: -1}

func (l *library) scopeOf(titleID, episodeID string) scope {
	index, found := l.titleIndex[titleID]
	if !found || l.titles[index].playable == 0 {
		return unknownScope
	}
	t := &l.titles[index]
	if t.episodes.len() > 1 {
		i, found := slices.BinarySearchFunc(l.episodesOf(t), episodeID, func(e episode, id string) int { return cmp.Compare(e.id, id) })
		e := t.episodes.from + int32(i)
		if found && l.episodes[e].ladder.len() > 0 {
			return scope{title: index, episodes: span{e, e + 1}, slot: int32(len(l.titles)) + e}
		}
	}
	return scope{title: index, episodes: t.episodes, slot: index}
}

// target is what a row of history may have meant: the renditions that match
// as much as it told, each as likely as the next.
type target struct {
	title      int32
	episode    int32 // -1 if the row did not tell
	hasBitrate bool
	beside     bool    // audio beside a ladder, whose plays the ladder has counted
	playBytes  float64 // the renditions' mean size
	renditions []int32
}

// resolver finds the targets of rows, and numbers them as it meets them. Those
// numbers mean nothing to another resolver. It is not safe for concurrent use.
type resolver struct {
	*library
	targets []target
	// countedTitle has each target's title, or -1 if its plays do not count toward one.
	countedTitle []int32
	known        [][]knownTarget // for each scope

	// Scratch space for sumByTitle, which leaves it clear.
	titlePlays []float64
	titleSeen  []uint64
}

func newResolver(l *library) *resolver {
	r := &resolver{
		library:    l,
		known:      make([][]knownTarget, len(l.titles)+len(l.episodes)),
		titlePlays: make([]float64, len(l.titles)),
		titleSeen:  make([]uint64, len(l.titles)/64+1),
	}
	// Rows come in order of title, so they are resolved much faster if the lists lie in
	// that order in memory. Each has room for its ladder, which is all that most need.
	room := make([]knownTarget, len(l.parts))
	for t := range l.titles {
		for e := l.titles[t].episodes.from; e < l.titles[t].episodes.to; e++ {
			slot := len(l.titles) + int(e)
			if l.titles[t].episodes.len() == 1 {
				slot = t
			}
			all := l.episodes[e].all
			r.known[slot] = room[all.from:all.from:all.to]
		}
	}
	return r
}

// knownTarget remembers what a bitrate resolved to. It repeats playBytes, to spare each row a cache miss.
type knownTarget struct {
	kbps, target int32
	playBytes    float64
}

// maxKnownTargets bounds the search when a log has measured bitrates in place of the ladder's.
const maxKnownTargets = 64

// resolve returns a row's target, unless nothing in the catalogue matches.
func (r *resolver) resolve(w *catalog.Watched) (_ knownTarget, ok bool) {
	s := r.scopeOf(w.TitleID, w.EpisodeID)
	if s.title < 0 {
		return knownTarget{}, false
	}
	return r.resolveIn(s, int32(min(w.BitrateKbps, math.MaxInt32))), true
}

// resolveIn returns the target of a bitrate in a scope that is known.
func (r *resolver) resolveIn(s scope, kbps int32) knownTarget {
	for _, k := range r.known[s.slot] {
		if k.kbps == kbps {
			return k
		}
	}
	return r.remember(&r.known[s.slot], kbps, r.match(s.title, s.episodes, int(kbps)))
}

func (r *resolver) remember(known *[]knownTarget, kbps int32, match target) knownTarget {
	k := knownTarget{kbps, int32(len(r.targets)), match.playBytes}
	same := slices.IndexFunc(*known, func(k knownTarget) bool {
		if k.playBytes != match.playBytes {
			return false
		}
		other := &r.targets[k.target]
		return other.hasBitrate == match.hasBitrate && slices.Equal(other.renditions, match.renditions)
	})
	if same >= 0 {
		k.target = (*known)[same].target
	} else {
		counted := match.title
		if match.beside {
			counted = -1
		}
		r.targets = append(r.targets, match)
		r.countedTitle = append(r.countedTitle, counted)
	}
	if same < 0 || len(*known) < maxKnownTargets {
		*known = append(*known, k)
	}
	return k
}

// match finds, in some of a title's episodes, the renditions nearest a bitrate.
func (l *library) match(title int32, episodes span, kbps int) target {
	t := target{title: title, episode: -1, hasBitrate: kbps > 0}
	if episodes.len() == 1 {
		t.episode = episodes.from
	}
	distance := func(r int32) int {
		if kbps <= 0 {
			return 0
		}
		return max(int(l.parts[r].kbps)-kbps, kbps-int(l.parts[r].kbps))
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
				t.renditions = append(t.renditions, r)
			} else if l.parts[r].audio && distance(r) == 0 {
				audio = append(audio, r)
			}
		}
	}
	if !exact && len(audio) > 0 {
		t.renditions, t.beside = audio, true
	}
	for _, r := range t.renditions {
		t.playBytes += float64(max(l.parts[r].size, 1)) / float64(len(t.renditions))
	}
	return t
}
