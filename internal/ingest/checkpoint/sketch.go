package checkpoint

import (
	"math/bits"
	"slices"
)

const (
	sketchSize = 64
	// runShift is how far a run's hash is shifted for each record. After openingRecords
	// shifts, nothing of a record is left in it.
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
	hash        uint64
	last        uint64 // the hash of the last record
	records     int
	distinctive uint16 // a bit for each record of the run, set unless the record is routine
}

// minDistinctive is how many records of a run must not be routine for it to identify a file.
const minDistinctive = 4

// next takes a record's hash, and returns that of the run which ends in it. ok is false if
// the run could be in any file. A repeat of the last record is passed over for that reason.
func (r *runs) next(record uint64, isRoutine bool) (run int64, ok bool) {
	if record == r.last {
		return 0, false
	}
	r.hash = r.hash<<runShift + record
	r.last = record
	r.records++
	r.distinctive <<= 1
	if !isRoutine {
		r.distinctive |= 1
	}
	return int64(r.hash), r.records >= openingRecords && bits.OnesCount16(r.distinctive) >= minDistinctive
}
