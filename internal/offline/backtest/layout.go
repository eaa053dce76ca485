package backtest

import (
	"math"
	"slices"

	"cacheadvisor/internal/shared/catalog"
	"cacheadvisor/internal/shared/score"
)

// Without --chunk-size, a rendition whose files are not replayed is cut into so
// many equal chunks. Views with generated times have no stopping points of their
// own, so two chunks are enough for them.
const (
	chunksOfEvents = 32
	chunksOfTotals = 2
)

// chunk is the unit that a replayed cache keeps: a file, or a slice of a file or rendition.
type chunk struct {
	rendition int32 // an index into replay.renditions; -1 for a title with no size
	index     int32 // within the rendition
}

// layout says how each rendition is cut into chunks.
type layout struct {
	renditions []catalog.Rendition
	cuts       []cuts
}

// cuts is the chunks of one rendition. They are equal unless ends is set.
type cuts struct {
	count int32
	bytes int64   // of them all
	ends  []int64 // the offset at which each chunk ends
}

// newLayout cuts every rendition into the given number of chunks or, if
// chunkSize is set, rounds it to a whole number of chunks of that size.
func newLayout(renditions []catalog.Rendition, chunks, chunkSize int64) *layout {
	l := &layout{renditions: renditions, cuts: make([]cuts, len(renditions))}
	for i, r := range renditions {
		size := max(r.SizeBytes, 1)
		l.cuts[i] = cuts{count: int32(min(chunks, size)), bytes: size}
		if chunkSize > 0 {
			count := min(max(math.Round(float64(size)/float64(chunkSize)), 1), math.MaxInt32)
			l.cuts[i] = cuts{count: int32(count), bytes: int64(count) * chunkSize}
		}
	}
	return l
}

// setEnds gives a rendition chunks that end at the given offsets.
func (l *layout) setEnds(rendition int32, ends []int64) {
	l.cuts[rendition] = cuts{count: int32(len(ends)), bytes: ends[len(ends)-1], ends: ends}
}

// offset returns the first byte of a chunk, or the rendition's size for the one after the last.
func (c *cuts) offset(index int32) int64 {
	switch {
	case index == 0:
		return 0
	case c.ends != nil:
		return c.ends[index-1]
	default:
		// The chunks that take the remainder come first.
		count := int64(c.count)
		return c.bytes/count*int64(index) + min(c.bytes%count, int64(index))
	}
}

// covering returns how many chunks have their middle within the first bytes of
// the rendition, but at least one. A filler picks the files of a start likewise.
func (c *cuts) covering(bytes float64) int32 {
	if c.ends == nil {
		return int32(min(max(math.Round(bytes/float64(c.bytes)*float64(c.count)), 1), float64(c.count)))
	}
	whole, _ := slices.BinarySearch(c.ends, int64(min(bytes, float64(c.bytes))))
	count := int32(whole)
	if bytes >= float64(c.offset(count)+c.offset(count+1))/2 {
		count++
	}
	return max(count, 1)
}

// planned returns how many chunks make up the start that a plan holds. A start of 0 is the whole.
func (l *layout) planned(rendition int32, start int64) int32 {
	c := &l.cuts[rendition]
	if start == 0 {
		return c.count
	}
	return c.covering(float64(start) / float64(l.renditions[rendition].SizeBytes) * float64(c.bytes))
}

func (l *layout) size(c chunk) int64 {
	cuts := &l.cuts[c.rendition]
	return cuts.offset(c.index+1) - cuts.offset(c.index)
}

// file describes a chunk of the given size to the score.
func (l *layout) file(c chunk, size int64) score.File {
	cuts := &l.cuts[c.rendition]
	return score.FileOf(&l.renditions[c.rendition], cuts.offset(c.index), size, cuts.bytes)
}

// numbering gives each chunk that one PoP deals with a small number, so that
// its caches can be arrays. Millions of chunks in maps would take gigabytes.
type numbering struct {
	layout *layout
	// Neighbouring chunks are numbered together, in runs. runs has the number of each run's first.
	runs  map[chunk]int32
	sizes []int64 // by number
	// The run that was last asked for, which is usually the next one too.
	lastRun   chunk
	lastFirst int32
}

const chunksPerRun = 4

// find returns a chunk's number, unless it has none yet.
func (n *numbering) find(c chunk) (number int32, known bool) {
	place := c.index % chunksPerRun
	c.index -= place
	if c != n.lastRun || len(n.sizes) == 0 {
		first, known := n.runs[c]
		if !known {
			return 0, false
		}
		n.lastRun = c
		n.lastFirst = first
	}
	return n.lastFirst + place, true
}

// of returns a chunk's number, and gives it one if need be.
func (n *numbering) of(c chunk) int32 {
	if number, known := n.find(c); known {
		return number
	}
	n.lastRun = chunk{c.rendition, c.index - c.index%chunksPerRun}
	n.lastFirst = int32(len(n.sizes))
	n.runs[n.lastRun] = n.lastFirst
	end := min(n.lastRun.index+chunksPerRun, n.layout.cuts[c.rendition].count)
	for index := n.lastRun.index; index < end; index++ {
		n.sizes = append(n.sizes, n.layout.size(chunk{c.rendition, index}))
	}
	return n.lastFirst + c.index%chunksPerRun
}

// request returns a request for all of a chunk.
func (n *numbering) request(c chunk, at int64) request {
	r := request{at: at, chunk: c, number: n.of(c), weight: 1}
	r.size = n.sizes[r.number]
	r.bytes = float64(r.size)
	return r
}

// reaching extends an array by chunk number, so that it has a place for the given one.
func reaching[T any](array []T, number int32) []T {
	if int(number) < len(array) {
		return array
	}
	return append(array, make([]T, int(number)+1-len(array))...)
}
