package records

import (
	"fmt"
	"hash/maphash"

	"cacheadvisor/internal/ingest/table"
	"cacheadvisor/internal/ingest/value"
)

// repeats finds rows with the key of an earlier one. It keeps hashes and not
// rows, because a file may list many millions of segments.
type repeats struct {
	seed  maphash.Seed
	first map[uint64]firstRow
}

type firstRow struct{ line, content uint32 }

func newRepeats() *repeats {
	return &repeats{seed: maphash.MakeSeed(), first: map[uint64]firstRow{}}
}

// isNew reports whether the row is the first with its key. A repeat with the same
// content is harmless. One with other content is an error, which is reported in column.
func isNew[T comparable](r *repeats, t *table.Reader, column, key string, content T) bool {
	k := maphash.String(r.seed, key)
	this := firstRow{line: uint32(t.Line()), content: uint32(maphash.Comparable(r.seed, content))}
	first, seen := r.first[k]
	if !seen {
		r.first[k] = this
	} else if first.content != this.content {
		t.Fail(column, fmt.Errorf("%s is also on line %d, with other values", value.Quote(t.Text(column)), first.line))
	}
	return !seen
}
