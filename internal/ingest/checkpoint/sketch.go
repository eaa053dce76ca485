package checkpoint

import (
	"math/bits"
	"slices"
)

const (
	sketchSize = 64
	// runShift makes a record's hash leave a run's after openingRecords more.
	runShift = 64 / openingRecords
)

// sketch samples the runs of records in a file by keeping their smallest hashes.
// Two files that have a good part in common, wherever it lies in each, almost
// surely share one of those.
type sketch []int64

func (s *sketch) add(run int64) {
	if len(*s) == sketchSize && run >= (*s)[sketchSize-1] {
		return
	}
	if i, found := slices.BinarySearch(*s, run); !found {
		*s = slices.Insert(*s, i, run)
		*s = (*s)[:min(len(*s), sketchSize)]
	}
}

// runs hashes the last openingRecords records at each point of a file.
type runs struct {
	hash, last uint64
	records    int
	telling    uint16 // a bit for each record of the run, set unless the record is routine
}

// minTelling is how many records of a run must not be routine for it to identify a file.
const minTelling = 4

// next passes over repeats of a record, because any two files may hold a row of those.
func (r *runs) next(record uint64, isRoutine bool) (run int64, ok bool) {
	if record == r.last {
		return 0, false
	}
	r.hash = r.hash<<runShift + record
	r.last = record
	r.records++
	r.telling <<= 1
	if !isRoutine {
		r.telling |= 1
	}
	return int64(r.hash), r.records >= openingRecords && bits.OnesCount16(r.telling) >= minTelling
}
