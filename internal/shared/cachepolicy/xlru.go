package cachepolicy

import "time"

// xlru is the xLRU of Mokhtarian and Jacobsen: LRU behind a test of popularity. A miss
// is filled only if the time since its video's previous request, times alpha, is within
// the cache age. The cache age is the time since the next victim was requested. Unlike
// in their paper, a request whose chunks are all held is always a hit.
type xlru struct {
	lru
	videos table
	recent list // of videos, by latest request

	// idle is how long the requested video had gone without a request.
	idle time.Duration
}

// unknown stands for the time between requests for what was never requested.
const unknown time.Duration = -1

func newXLRU(c *cache) rule {
	return &xlru{lru: lru{fifo: fifo{fillAll: fillAll{c}}}, videos: newTable()}
}

func (x *xlru) hit(id ref) {
	x.miss(id)
	x.lru.hit(id)
}

func (x *xlru) miss(id ref) {
	e := x.chunks.at(id)
	if e.key == x.request.Key { // once for each request
		x.track(e.key.Video)
	}
	e.last = x.now
}

// track records a request for a video, and forgets the videos that have been idle for
// too long to pass the test.
func (x *xlru) track(video uint64) {
	id := x.videos.intern(Key{Video: video})
	v := x.videos.at(id)
	x.idle = unknown
	if v.segment != unseen {
		x.idle = x.now - v.last
		x.recent.remove(&x.videos, id)
	}
	v.segment = probationGhost
	v.last = x.now
	x.recent.push(&x.videos, id)

	useful := float64(x.age()) / min(x.Alpha, 1)
	for x.recent.count > x.historyLimit() || float64(x.now-x.videos.at(x.recent.oldest).last) > useful {
		x.recent.forgetOldest(&x.videos)
	}
}

func (x *xlru) age() time.Duration { return x.now - x.chunks.at(x.order.oldest).last }

func (x *xlru) admit(shortfall int64) bool {
	if shortfall <= 0 {
		return true
	}
	return x.idle != unknown && float64(x.idle)*x.Alpha <= float64(x.age())
}
