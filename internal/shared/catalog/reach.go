package catalog

import "slices"

// Reach is the share of viewers who ask for each part of a rendition. It starts
// at 1 and never rises, so the best bytes of a rendition are always its start.
type Reach [WatchParts]float64

// priorPlays is the number of imagined viewers who watch to the end. They shrink the
// estimate toward a flat reach, so that plans hold whole renditions until there is enough
// evidence.
const priorPlays = 10

// ReachOf estimates the reach from what was measured.
func ReachOf(measured WatchThrough) Reach {
	// Viewers who seek or resume make later parts rise. Each run of parts that
	// rises is replaced by its mean, which is isotonic regression.
	var reach Reach
	for from := 0; from < len(reach); {
		var sum, best float64
		end := from + 1
		for to := from; to < len(reach); to++ {
			sum += measured[to] + priorPlays
			mean := sum / float64(to-from+1)
			if mean >= best {
				best = mean
				end = to + 1
			}
		}
		for ; from < end; from++ {
			reach[from] = best
		}
	}
	// Backward, so that the first part is divided last.
	for part := range slices.Backward(reach[:]) {
		reach[part] /= reach[0]
	}
	return reach
}

// OrFlat returns the reach or, if none was given, that of viewers who all watch to the end.
func (r Reach) OrFlat() Reach {
	if r[0] > 0 {
		return r
	}
	return ReachOf(WatchThrough{})
}

// Flat reports whether every viewer is taken to watch to the end.
func (r *Reach) Flat() bool { return r[len(r)-1] == 1 }

// Mean is the share of a rendition that the average viewer watches.
func (r *Reach) Mean() float64 { return r.watchedIn(1) }

// ShareServed is the share of a rendition's traffic that falls in the given share of its start.
func (r *Reach) ShareServed(start float64) float64 { return r.watchedIn(start) / r.Mean() }

// watchedIn returns the share of a rendition that the average viewer watches within the
// given share of its start.
func (r *Reach) watchedIn(start float64) (watched float64) {
	for part, share := range r {
		covered := min(max(start*WatchParts-float64(part), 0), 1)
		watched += share * covered
	}
	return watched / WatchParts
}

// InStart reports whether the file of the given size at an offset belongs to the
// first bytes of its rendition. The first file always does, and any other whose middle does.
func InStart(offset, size, bytes int64) bool { return offset == 0 || offset+size/2 <= bytes }
