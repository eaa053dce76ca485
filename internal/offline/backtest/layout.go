package backtest

import (
	"math"
	"slices"

	"cacheadvisor/internal/shared/catalog"
	"cacheadvisor/internal/shared/score"
)

// Without --chunk-size, a rendition whose files are not replayed is cut into this many
// equal chunks. Views that are generated from daily totals always play to the end, so
// two chunks are enough for them.
const (
	chunksOfEvents = 32
	chunksOfTotals = 2
)

// noRendition stands for the rendition of a title that has no size. A request for it
// always misses.
const noRendition = -1

// chunk is the unit that a replayed cache keeps: a file, or a slice of a file or rendition.
type chunk struct {
	rendition int32 // an index into replay.renditions, or noRendition
	index     int32 // within the rendition
}

// layout holds the chunking of every rendition.
type layout struct {
	renditions []catalog.Rendition
	chunking   []chunking
}

// chunking says how one rendition is cut into chunks. They have equal sizes unless ends
// is set.
type chunking struct {
	count int32
	bytes int64   // of them all
	ends  []int64 // the offset at which each chunk ends
}

// newLayout cuts every rendition into the given number of chunks or, if
// chunkSize is set, rounds it to a whole number of chunks of that size.
func newLayout(renditions []catalog.Rendition, chunks, chunkSize int64) *layout {
	l := &layout{renditions: renditions, chunking: make([]chunking, len(renditions))}
	for i, r := range renditions {
		size := max(r.SizeBytes, 1)
		l.chunking[i] = chunking{count: int32(min(chunks, size)), bytes: size}
		if chunkSize > 0 {
			count := min(max(math.Round(float64(size)/float64(chunkSize)), 1), math.MaxInt32)
			l.chunking[i] = chunking{count: int32(count), bytes: int64(count) * chunkSize}
		}
	}
	return l
}

// setEnds gives a rendition chunks that end at the given offsets.
func (l *layout) setEnds(rendition int32, ends []int64) {
	l.chunking[rendition] = chunking{count: int32(len(ends)), bytes: ends[len(ends)-1], ends: ends}
}

// offset returns the first byte of a chunk, or the rendition's size for the one after the last.
func (c *chunking) offset(index int32) int64 {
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

// shareBefore returns the share of the rendition's bytes that comes before a chunk.
func (c *chunking) shareBefore(index int32) float64 {
	return float64(c.offset(index)) / float64(c.bytes)
}

// chunksWithin returns how many chunks have their middle within the first bytes of the
// rendition, but at least one. The real filler picks the files of a start by the same
// rule.
func (c *chunking) chunksWithin(bytes float64) int32 {
	if c.ends == nil {
		count := math.Round(bytes / float64(c.bytes) * float64(c.count))
		return int32(min(max(count, 1), float64(c.count)))
	}
	whole, _ := slices.BinarySearch(c.ends, int64(min(bytes, float64(c.bytes))))
	count := int32(whole)
	middleOfNext := float64(c.offset(count)+c.offset(count+1)) / 2
	if bytes >= middleOfNext {
		count++
	}
	return max(count, 1)
}

// chunksInStart returns how many chunks make up a planned start, which is given in
// bytes. A start of 0 is the whole rendition.
func (l *layout) chunksInStart(rendition int32, start int64) int32 {
	c := &l.chunking[rendition]
	if start == 0 {
		return c.count
	}
	// The chunks may add up to a size that differs from the catalogue's.
	share := float64(start) / float64(l.renditions[rendition].SizeBytes)
	return c.chunksWithin(share * float64(c.bytes))
}

func (l *layout) size(c chunk) int64 {
	chunking := &l.chunking[c.rendition]
	return chunking.offset(c.index+1) - chunking.offset(c.index)
}

// file describes a chunk of the given size to package score.
func (l *layout) file(c chunk, size int64) score.File {
	chunking := &l.chunking[c.rendition]
	return score.FileOf(&l.renditions[c.rendition], chunking.offset(c.index), size, chunking.bytes)
}

// numbering gives each chunk that one PoP deals with a small number, so that
// its caches can be arrays. Millions of chunks in maps would take gigabytes.
type numbering struct {
	layout *layout
	// Neighbouring chunks are numbered together, in runs of chunksPerRun, which keeps the
	// map small. runs maps the first chunk of each run to its number.
	runs  map[chunk]int32
	sizes []int64 // by number
	// lastRun and lastFirst cache the latest look-up in runs, because the next request is
	// usually for the same run.
	lastRun   chunk
	lastFirst int32
}

const chunksPerRun = 4

// find returns a chunk's number, and whether it has one.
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

// assign returns a chunk's number. If the chunk has none, it first numbers the chunk's
// run.
func (n *numbering) assign(c chunk) int32 {
	if number, known := n.find(c); known {
		return number
	}
	n.lastRun = chunk{rendition: c.rendition, index: c.index - c.index%chunksPerRun}
	n.lastFirst = int32(len(n.sizes))
	n.runs[n.lastRun] = n.lastFirst
	end := min(n.lastRun.index+chunksPerRun, n.layout.chunking[c.rendition].count)
	for index := n.lastRun.index; index < end; index++ {
		n.sizes = append(n.sizes, n.layout.size(chunk{rendition: c.rendition, index: index}))
	}
	return n.lastFirst + c.index%chunksPerRun
}

// request returns a request for all of a chunk.
func (n *numbering) request(c chunk, at int64) request {
	r := request{at: at, chunk: c, number: n.assign(c), weight: 1}
	r.size = n.sizes[r.number]
	r.bytes = float64(r.size)
	return r
}

// grownTo extends a slice that is indexed by chunk number, so that it includes the given
// number.
func grownTo[T any](array []T, number int32) []T {
	if int(number) < len(array) {
		return array
	}
	return append(array, make([]T, int(number)+1-len(array))...)
}
