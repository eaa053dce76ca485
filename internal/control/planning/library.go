package planning

import (
	"cmp"
	"fmt"
	"maps"
	"math"
	"slices"
	"strings"

	"cacheadvisor/internal/shared/catalog"
)

// span is a range of indices.
type span struct{ from, to int32 }

func (s span) len() int { return int(s.to - s.from) }

// library is the catalogue with dense indices. Titles, episodes and renditions
// are each in order of key, so a title's are neighbours.
type library struct {
	titles     []title
	episodes   []episode
	renditions []catalog.Rendition
	briefs     []brief // for each rendition
	// rungKbps has the bitrate of each rendition that a bitrate identifies within its
	// ladder, and noRung for the others. It is an array of its own so that it stays in
	// the processor's cache, since every row of history is looked up in it.
	rungKbps []int32

	titleIndex     map[string]int32
	renditionIndex map[catalog.RenditionID]int32
	forced         []int32 // titles with a forced release
}

type title struct {
	id         string
	episodes   span
	playable   int // episodes with a ladder
	attributes map[string][]string
	releases   []catalog.Release
}

// episode has its ladder first, lowest rung first. The ladder is its video or,
// in a title without any, its audio. An episode with no ladder holds files
// that the title's other episodes share.
type episode struct {
	id          string
	all, ladder span
	audio       int // renditions beside the ladder
}

// brief is what the inner loops need of a rendition, in a quarter of the memory and with no pointers.
type brief struct {
	id        catalog.RenditionID
	size      int64
	episode   int32
	kbps      int32
	band      uint8 // of bitrate
	audio     bool
	purged    bool
	divisible bool // its start can be held without the rest
}

// Ladders differ from title to title, so bitrates are compared in bands half an octave wide.
const bands = 48

func bandOf(kbps int) uint8 { return uint8(min(2*math.Log2(float64(max(kbps, 1))), bands-1)) }

var kindOrder = map[catalog.Kind]int{catalog.Video: 0, catalog.Audio: 1, catalog.Subtitle: 2, catalog.Common: 3}

// sortedRenditions returns, in order of key, the renditions that can be planned.
// Sorting the titles, and then each title's few renditions, is much faster than one sort.
func sortedRenditions(all []catalog.Rendition) []catalog.Rendition {
	ofTitle := map[string][]*catalog.Rendition{}
	for i := range all {
		// With neither a size nor files there is nothing to place.
		if r := &all[i]; r.SizeBytes > 0 || r.FileCount != 0 {
			ofTitle[r.TitleID] = append(ofTitle[r.TitleID], r)
		}
	}
	sorted := make([]catalog.Rendition, 0, len(all))
	for _, titleID := range slices.Sorted(maps.Keys(ofTitle)) {
		renditions := ofTitle[titleID]
		slices.SortFunc(renditions, compareWithinTitle)
		for _, r := range renditions {
			sorted = append(sorted, *r)
		}
	}
	return sorted
}

func compareWithinTitle(a, b *catalog.Rendition) int {
	switch {
	case a.EpisodeID != b.EpisodeID:
		return strings.Compare(a.EpisodeID, b.EpisodeID)
	case a.Kind != b.Kind:
		return cmp.Compare(kindOrder[a.Kind], kindOrder[b.Kind])
	}
	return cmp.Or(cmp.Compare(a.BitrateKbps, b.BitrateKbps), cmp.Compare(a.SizeBytes, b.SizeBytes), cmp.Compare(a.Track, b.Track))
}

func newLibrary(in Inputs) (*library, error) {
	l := &library{
		titleIndex:     make(map[string]int32, len(in.Titles)),
		renditionIndex: make(map[catalog.RenditionID]int32, len(in.Renditions)),
		briefs:         make([]brief, 0, len(in.Renditions)),
		renditions:     sortedRenditions(in.Renditions),
	}
	for i, r := range l.renditions {
		if _, twice := l.renditionIndex[r.ID]; twice {
			return nil, fmt.Errorf("rendition %s is listed twice", r.RenditionKey)
		}
		l.add(int32(i), r)
	}
	for _, t := range in.Titles {
		if _, ok := l.titleIndex[t.ID]; !ok {
			l.addTitle(t.ID)
		}
		l.titles[l.titleIndex[t.ID]].attributes = t.Attributes
	}
	for i := range l.titles {
		l.findLadders(&l.titles[i])
	}
	l.indexRungs()
	for _, id := range in.Purged {
		if i, ok := l.renditionIndex[id]; ok {
			l.briefs[i].purged = true
		}
	}
	for _, r := range in.Releases {
		if i, ok := l.titleIndex[r.TitleID]; ok {
			l.titles[i].releases = append(l.titles[i].releases, r)
			if r.Force {
				l.forced = append(l.forced, i)
			}
		}
	}
	return l, nil
}

func (l *library) addTitle(id string) {
	next := int32(len(l.episodes))
	id = strings.Clone(id) // side by side in memory, the ids are quicker to look up
	l.titleIndex[id] = int32(len(l.titles))
	l.titles = append(l.titles, title{id: id, episodes: span{next, next}})
}

// add adds the rendition with the next index, and its title and episode if they are new.
func (l *library) add(i int32, r catalog.Rendition) {
	newTitle := i == 0 || r.TitleID != l.renditions[i-1].TitleID
	if newTitle {
		l.addTitle(r.TitleID)
	}
	if newTitle || r.EpisodeID != l.renditions[i-1].EpisodeID {
		l.episodes = append(l.episodes, episode{id: r.EpisodeID, all: span{i, i}, ladder: span{i, i}})
		l.titles[len(l.titles)-1].episodes.to++
	}
	l.episodes[len(l.episodes)-1].all.to++
	l.renditionIndex[r.ID] = i
	l.briefs = append(l.briefs, brief{
		id: r.ID, size: max(r.SizeBytes, 0), episode: int32(len(l.episodes) - 1),
		kbps: int32(min(r.BitrateKbps, math.MaxInt32)), band: bandOf(r.BitrateKbps), audio: r.Kind == catalog.Audio,
		divisible: r.FileCount != 1 && r.SizeBytes >= catalog.WatchParts && r.Kind != catalog.Common,
	})
}

func (l *library) episodesOf(t *title) []episode { return l.episodes[t.episodes.from:t.episodes.to] }

func (l *library) findLadders(t *title) {
	main := len(kindOrder) // the first kind that any episode has
	for _, e := range l.episodesOf(t) {
		main = min(main, kindOrder[l.renditions[e.all.from].Kind])
	}
	for i := range l.episodesOf(t) {
		e := &l.episodesOf(t)[i]
		for r := e.all.from; r < e.all.to; r++ {
			if kindOrder[l.renditions[r].Kind] == main {
				e.ladder.to++
			} else if l.briefs[r].audio {
				e.audio++
			}
		}
		if e.ladder.len() > 0 {
			t.playable++
		}
	}
}

// noRung equals no bitrate that a row of history can have.
const noRung = math.MinInt32

func (l *library) indexRungs() {
	l.rungKbps = slices.Repeat([]int32{noRung}, len(l.briefs))
	for _, e := range l.episodes {
		for r := e.ladder.from; r < e.ladder.to; r++ {
			kbps := l.briefs[r].kbps
			sameAsLower := r > e.ladder.from && l.briefs[r-1].kbps == kbps
			sameAsHigher := r+1 < e.ladder.to && l.briefs[r+1].kbps == kbps
			if kbps > 0 && !sameAsLower && !sameAsHigher {
				l.rungKbps[r] = kbps
			}
		}
	}
}

// Renditions returns the renditions that can be planned. A Load names one by its index here.
func (l *library) Renditions() []catalog.Rendition { return l.renditions }

func (l *library) renditionsOf(title int32) span {
	episodes := l.episodesOf(&l.titles[title])
	if len(episodes) == 0 {
		return span{}
	}
	return span{episodes[0].all.from, episodes[len(episodes)-1].all.to}
}
