package planning

import (
	"github.com/cespare/xxhash/v2"

	"cacheadvisor/internal/control/packed"
	"cacheadvisor/internal/shared/catalog"
)

// The digests here tell a cache whether a summary or a model still holds. Each covers
// all that its value depends on, and as little else as it can: a catalogue gains titles
// and episodes every day, and those must not make a night start again from nothing.

// NamesDigest changes with what the first n names mean in the catalogue. Names are
// numbered as they first appear, so an old day uses only the first so many.
func (s *Stored) NamesDigest(n int) uint64 {
	if n >= len(s.nameDigests) {
		// Another advisor has added names since. This matches no digest that knows them.
		return s.nameDigests[len(s.nameDigests)-1] + uint64(n)
	}
	return s.nameDigests[n]
}

// scopeDigest covers all that resolving a row with this name looks at.
func (l *library) scopeDigest(number int, name Name, in scope) uint64 {
	w := make(packed.Writer, 0, 256)
	w.Count(number)
	w.Text(name.TitleID)
	w.Text(name.EpisodeID)
	if in.title < 0 {
		return xxhash.Sum64(w)
	}
	w.Count(min(l.titles[in.title].episodes.len(), 2))
	for _, e := range l.episodes[in.episodes.from:in.episodes.to] {
		w.Text(e.id)
		w.Count(e.ladder.len())
		for r := e.all.from; r < e.all.to; r++ {
			if r < e.ladder.to || l.briefs[r].audio {
				w.Int(int64(l.renditions[r].BitrateKbps))
				w.Int(l.briefs[r].size)
			}
		}
	}
	return xxhash.Sum64(w)
}

// ReleasesDigests returns, for each day with releases, a digest of them.
func (s *Stored) ReleasesDigests() map[catalog.Day]uint64 {
	digests := map[catalog.Day]uint64{}
	var w packed.Writer
	for _, t := range s.planner.titles {
		for _, r := range t.releases {
			w = w[:0]
			w.Text(r.TitleID)
			w.Text(r.Region)
			w.Int(int64(r.Day))
			digests[r.Day] += xxhash.Sum64(w)
		}
	}
	return digests
}

// ModelDigest covers what a model depends on besides the summaries and the signals
// before fitDay: the edges, the earlier releases, and the order and attributes of the
// titles that it may have met. Those are the titles of the first so many names, of the
// releases, and of the signals.
func (s *Stored) ModelDigest(fitDay catalog.Day, names int, signalTitles []string) uint64 {
	p := s.planner
	met := make([]bool, len(p.titles))
	for _, in := range s.scopes[:min(names, len(s.scopes))] {
		if in.title >= 0 {
			met[in.title] = true
		}
	}
	for _, id := range signalTitles {
		if index, known := p.titleIndex[id]; known {
			met[index] = true
		}
	}
	var w packed.Writer
	for _, edge := range p.edges {
		w.Text(edge.ID)
		w.Text(edge.Region)
	}
	for i, t := range p.titles {
		for _, r := range t.releases {
			if r.Day < fitDay {
				met[i] = true
				w.Text(r.Region)
				w.Int(int64(r.Day))
			}
		}
		if met[i] {
			w.Text(t.id)
			w.Int(int64(attributesDigest(t.attributes)))
		}
	}
	return xxhash.Sum64(w)
}

func attributesDigest(attributes map[string][]string) (sum uint64) {
	for column, values := range attributes {
		for _, value := range values {
			sum += xxhash.Sum64String(column + "\x00" + value)
		}
	}
	return sum
}
