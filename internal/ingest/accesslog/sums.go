package accesslog

import (
	"time"

	"cacheadvisor/internal/shared/catalog"
	"cacheadvisor/internal/shared/plays"
)

const (
	// maxBatch bounds the sums that are held in memory.
	maxBatch = 10_000
	// watchPeriod is the longest span that never crosses a midnight, in any zone.
	watchPeriod = 15 * time.Minute
)

// Sums is a batch of demand, in which a view is a play.
type Sums struct {
	Demand       []catalog.Demand
	WatchThrough []catalog.TimedWatchThrough
}

type demandKey struct {
	pop       *pop
	rendition *rendition
	minute    int64
}

type watchKey struct {
	pop    *pop
	period int64
}

// count adds a request that no earlier import has counted.
func (t *tally) count(req mapped) error {
	if req.file == nil {
		return nil
	}
	t.stats.CountedBefore--
	t.stats.Requests++
	t.stats.Bytes += req.bytes
	demand := t.demandOf(req)
	demand.Bytes += req.bytes
	if req.startsPlay {
		demand.Views++
		t.stats.Plays++
	}
	r := req.file.rendition
	if r.key.Kind == catalog.Video && req.file.offset != unknownOffset && req.offset != plays.UnknownOffset {
		// Some logs count headers among the bytes sent.
		length := min(req.bytes, req.file.size-req.offset)
		t.watchThroughOf(req).Add(req.file.offset+req.offset, length, r.size)
	}
	if t.Trace != nil {
		t.Trace.add(req)
	}
	if len(t.sums.Demand) < maxBatch {
		return nil
	}
	return t.flush()
}

// demandOf returns the sum that a request belongs to, which is valid until the next call.
func (t *tally) demandOf(req mapped) *catalog.Demand {
	key := demandKey{pop: req.pop, rendition: req.file.rendition, minute: req.at.Unix() / 60}
	index, found := t.demandAt[key]
	if !found {
		r := &key.rendition.key
		watched := catalog.Watched{PoPID: req.pop.id, TitleID: r.TitleID, EpisodeID: r.EpisodeID}
		// The bitrate of an audio track says nothing about the picture's.
		if r.Kind == catalog.Video {
			watched.BitrateKbps = r.BitrateKbps
		}
		index = len(t.sums.Demand)
		t.demandAt[key] = index
		t.sums.Demand = append(t.sums.Demand, catalog.Demand{Watched: watched, At: req.at.Truncate(time.Minute)})
	}
	return &t.sums.Demand[index]
}

func (t *tally) watchThroughOf(req mapped) *catalog.WatchThrough {
	key := watchKey{pop: req.pop, period: req.at.Unix() / int64(watchPeriod.Seconds())}
	index, found := t.watchAt[key]
	if !found {
		index = len(t.sums.WatchThrough)
		t.watchAt[key] = index
		t.sums.WatchThrough = append(t.sums.WatchThrough, catalog.TimedWatchThrough{PoPID: req.pop.id, At: req.at.Truncate(watchPeriod)})
	}
	return &t.sums.WatchThrough[index].Parts
}

func (t *tally) flush() error {
	err := t.add(t.sums)
	t.sums.Demand = t.sums.Demand[:0]
	t.sums.WatchThrough = t.sums.WatchThrough[:0]
	clear(t.demandAt)
	clear(t.watchAt)
	return err
}
