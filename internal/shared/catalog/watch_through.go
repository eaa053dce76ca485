package catalog

import "time"

// WatchParts is the number of equal parts, by bytes, into which a rendition is
// cut when measuring how far viewers get.
const WatchParts = 20

// WatchThrough says how often each part of a rendition was asked for, summed
// over any number of renditions. A viewer who watches to the end adds 1 to every
// part. One who stops after an eighth adds 1, 1 and 0.5 to the first three.
//
// View events, log lines and appliances' reports can all be put this way, so
// their figures can simply be added up.
type WatchThrough [WatchParts]float64

// Add counts a request for length bytes at offset, in a rendition of size bytes.
// A view event is a request at offset 0. Bytes past the end are ignored.
func (w *WatchThrough) Add(offset, length, size int64) {
	if size <= 0 || length <= 0 || offset < 0 || offset >= size {
		return
	}
	from := float64(offset) / float64(size) * WatchParts
	to := min(from+float64(length)/float64(size)*WatchParts, WatchParts)
	for part := int(from); float64(part) < to; part++ {
		w[part] += min(to, float64(part+1)) - max(from, float64(part))
	}
}

// Merge adds other to w.
func (w *WatchThrough) Merge(other WatchThrough) {
	for part, count := range other {
		w[part] += count
	}
}

// DailyWatchThrough is the watch-through of one PoP's video renditions on one local day.
type DailyWatchThrough struct {
	PoPID string
	Day   Day
	Parts WatchThrough
}

// TimedWatchThrough is the watch-through of one PoP's video renditions around one
// time, for a source that does not know the PoP's time zone. Every zone's midnight
// falls on a quarter of an hour, so one value may sum up to a quarter of an hour.
type TimedWatchThrough struct {
	PoPID string
	At    time.Time
	Parts WatchThrough
}
