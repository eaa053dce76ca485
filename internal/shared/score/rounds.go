package score

import (
	"math"

	"cacheadvisor/internal/shared/catalog"
)

// Start is the start of a rendition that a plan wants, and how far its fill has got. Sizes are in bytes.
type Start struct {
	Item    ItemID
	Size    int64 // of the whole rendition
	Planned int64
	Done    int64
	// Target is how far to fill it in this round. NextRound sets it.
	Target int64
}

// NextRound picks the best of the planned bytes that are still missing, up to
// about the given amount, or all of them if that is 0.
//
// A paced night seldom has time for the whole plan. Filling one rendition after
// another would spend it on the ends of the first, which few viewers reach, and
// leave out the openings of the rest. So the night is taken in rounds, and each
// goes by the scores as they are then.
func (m *Model) NextRound(starts []Start, bytes float64) {
	var missing Histogram
	if bytes > 0 {
		for _, s := range starts {
			it := m.item(s.Item)
			score := m.score(it, 0)
			partSize := float64(s.Size) / catalog.WatchParts
			// Kept misses are taken to be the start, as they mostly are.
			for part := s.partsIn(max(s.Done, it.bytes)); part < s.partsIn(s.Planned); part++ {
				missing.Add(score*m.reach[part], partSize)
			}
		}
	}
	threshold := missing.Threshold(bytes)
	for i := range starts {
		s := &starts[i]
		it := m.item(s.Item)
		score := m.score(it, 0)
		parts := s.partsIn(max(s.Done, it.bytes))
		for parts < s.partsIn(s.Planned) && (it.class == required || score*m.reach[parts] >= threshold) {
			parts++
		}
		switch {
		case parts >= s.partsIn(s.Planned):
			s.Target = s.Planned
		case parts > s.partsIn(max(s.Done, it.bytes)):
			s.Target = int64(math.Round(float64(s.Size) * float64(parts) / catalog.WatchParts))
		default:
			s.Target = s.Done
		}
	}
}

// partsIn is how many parts of the rendition lie in its first bytes.
func (s Start) partsIn(bytes int64) int {
	return int(min(math.Round(float64(bytes)/float64(max(s.Size, 1))*catalog.WatchParts), catalog.WatchParts))
}
