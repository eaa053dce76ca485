package score

import (
	"cmp"
	"math"
	"time"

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
// about the given amount, or all of them if that is 0. stay is how long a file
// can be expected to stay on the disk.
//
// A paced night seldom has time for the whole plan. Filling one rendition after
// another would spend it on the ends of the first, which few viewers reach, and
// leave out the openings of the rest. So the night is taken in rounds, and each
// goes by the scores as they are then.
func (m *Model) NextRound(starts []Start, bytes float64, stay time.Duration) {
	lasting := m.lastingScale(stay)
	scores := make([]float64, len(starts))
	held := make([]int, len(starts))
	planned := make([]int, len(starts))
	var missing Histogram
	for i, s := range starts {
		it := m.item(s.Item)
		for e := range estimates {
			scores[i] += lasting[e] * float64(it.counts[e])
		}
		if it.class == required {
			scores[i] = math.Inf(1)
		}
		// Misses that were kept are assumed to lie at the rendition's start, as most do.
		held[i] = s.partsIn(max(s.Done, it.bytes))
		planned[i] = s.partsIn(s.Planned)
		for part := held[i]; part < planned[i] && it.class != required; part++ {
			missing.Add(scores[i]*m.reach[part], float64(s.Size)/catalog.WatchParts)
		}
	}
	var threshold float32
	if bytes > 0 {
		threshold = float32(missing.Best(bytes).Least)
	}
	for i := range starts {
		s := &starts[i]
		parts := held[i]
		for parts < planned[i] && float32(scores[i]*m.reach[parts]) >= threshold {
			parts++
		}
		switch {
		case parts >= planned[i]:
			s.Target = s.Planned
		case parts > held[i]:
			s.Target = max(int64(float64(s.Size)*float64(parts)/catalog.WatchParts), s.Done+1)
		default:
			s.Target = s.Done
		}
	}
}

// lastingScale is Model.scale for all the plays of the coming stay, and not just
// the next. Each estimate is taken to fade at the pace of its own half-life, so a
// burst at 02:00 counts for little, and steady demand for much.
func (m *Model) lastingScale(stay time.Duration) (scale [estimates]float64) {
	const day = 24 * time.Hour
	for e := range estimates {
		halfLife := cmp.Or(halfLives[e], day)
		// A fill is for the coming evening at least.
		faded := math.Exp2(-float64(max(stay, day)) / float64(halfLife))
		scale[e] = m.scale[e] * halfLife.Hours() * (1 - faded)
	}
	return scale
}

// Turnover returns how long a cache's misses take to fill it, which is about how
// long a file stays in it unwatched. With no history of misses it is for ever.
func Turnover(capacity int64, upstream catalog.Upstream) time.Duration {
	const forever = 100 * 365 * 24 * time.Hour
	if upstream.MeanBytesPerSecond <= 0 {
		return forever
	}
	seconds := min(float64(capacity)/upstream.MeanBytesPerSecond, forever.Seconds())
	return time.Duration(seconds * float64(time.Second))
}

// partsIn is how many parts of the rendition lie in its first bytes.
func (s Start) partsIn(bytes int64) int {
	share := float64(bytes) / float64(max(s.Size, 1))
	return int(min(math.Round(share*catalog.WatchParts), catalog.WatchParts))
}
