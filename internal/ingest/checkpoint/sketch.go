package checkpoint

import "slices"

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

// runs hashes the last few records at each point of a file.
type runs struct {
	hash, last uint64
	records    int
}

// next passes over repeats of a record: any two files may hold a row of those.
func (r *runs) next(record uint64) (run int64, ok bool) {
	if record == r.last {
		return 0, false
	}
	r.hash, r.last = r.hash<<runShift+record, record
	r.records++
	return int64(r.hash), r.records >= openingRecords
}
