package simulate

import (
	"time"

	"cacheadvisor/internal/shared/cachepolicy"
)

// future implements cachepolicy.Future. It takes four bytes for each position in the
// trace, or twelve if it also keeps the times.
type future struct {
	timed bool
	next  column[uint32] // 0 stands for never, since position 0 follows no other
	times column[time.Duration]
}

// add appends a position. If its chunk has been seen before, previous is the position at
// which it was seen last.
func (f *future) add(at time.Duration, previous int64, seen bool) {
	if seen {
		*f.next.at(previous) = uint32(f.next.length)
	}
	f.next.add(0)
	if f.timed {
		f.times.add(at)
	}
}

func (f *future) Next(position int64) int64 {
	// A log that is still being written has grown since the survey.
	if position >= f.next.length || *f.next.at(position) == 0 {
		return cachepolicy.Never
	}
	return int64(*f.next.at(position))
}

func (f *future) At(position int64) time.Duration { return *f.times.at(position) }

const blockLength = 1 << 14

// column is a list that grows by blocks. A slice would be copied as it grew,
// and need more than twice its size at the peak.
type column[T any] struct {
	blocks []*[blockLength]T
	length int64
}

func (c *column[T]) at(i int64) *T { return &c.blocks[i/blockLength][i%blockLength] }

func (c *column[T]) add(v T) {
	if c.length%blockLength == 0 {
		c.blocks = append(c.blocks, new([blockLength]T))
	}
	*c.at(c.length) = v
	c.length++
}
