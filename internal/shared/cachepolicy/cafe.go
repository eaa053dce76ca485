package cachepolicy

import "time"

// cafe is the Chunk-Aware, Fill-Efficient cache of Mokhtarian and Jacobsen. It
// keeps a moving average of each chunk's time between requests (entry.span),
// evicts the chunk for which that is longest, and fills a miss only if that
// costs less than redirecting it.
//
// The paper leaves some choices open. Here everything is filled while there is
// room, costs are weighed by bytes, and the cache age is the estimate for the
// next victim. A new chunk starts from the longest estimate among its video's
// held chunks. With none it is redirected, and its next request gives the interval.
type cafe struct {
	ranked
	tradeoff tradeoff
	history  list          // chunks that are not held, by when they were last of interest
	age      time.Duration // the cache age, as of the latest decision; 0 until the cache is full

	// videos orders the held chunks of each video. Chunk 0 is left out, and
	// looked up when needed, so that an object that stands alone needs no heap.
	videos      map[uint64]*heap
	videoPlaces []uint32
}

// smoothing is 1/γ: the newest interval counts for a quarter of the average.
const smoothing = 4

func newCafe(c *cache) rule {
	return &cafe{ranked: newRanked(c), tradeoff: newTradeoff(c.Alpha), videos: map[uint64]*heap{}}
}

// interArrival estimates a chunk's time between requests. It is what the moving average
// would become if a request came now.
func interArrival(e *entry, now time.Duration) time.Duration {
	return e.span + (now-e.last-e.span)/smoothing
}

// virtualTime is a chunk's rank: −interArrival(e, 0), times smoothing so that it stays a
// whole number. All estimates grow at the same rate, so their order at one time is their
// order at every time, and the heap need not be sorted again as time passes. A request
// never lowers the rank.
func virtualTime(e *entry) int64 { return int64(e.last - (smoothing-1)*e.span) }

func (c *cafe) hit(id ref) {
	e := c.chunks.at(id)
	e.span = interArrival(e, c.now)
	e.last = c.now
	e.rank = virtualTime(e)
}

func (c *cafe) miss(id ref) {
	e := c.chunks.at(id)
	switch {
	case e.segment == unseen:
		e.segment = probationGhost
		e.span = c.estimate(e.key)
	case e.span == unknown:
		c.history.remove(&c.chunks, id)
		e.span = c.now - e.last
	default:
		c.history.remove(&c.chunks, id)
		e.span = interArrival(e, c.now)
	}
	e.last = c.now
}

// estimate takes a chunk never seen to be as popular as the least popular held
// chunk of its video.
func (c *cafe) estimate(key Key) time.Duration {
	longest := unknown
	if held := c.videos[key.Video]; held != nil {
		longest = interArrival(c.chunks.at(held.top(&c.chunks)), c.now)
	}
	if key.Chunk != 0 {
		if first := c.chunks.at(c.chunks.find(Key{Video: key.Video})); first.held {
			longest = max(longest, interArrival(first, c.now))
		}
	}
	return longest
}

func (c *cafe) admit(shortfall int64) bool {
	if shortfall <= 0 {
		return true
	}
	c.age = max(interArrival(c.chunks.at(c.victim()), c.now), 1)
	return c.tradeoff.favoursFill(&c.ranked, c, shortfall)
}

// expected returns the requests that a chunk can expect within the cache age.
func (c *cafe) expected(e *entry) float64 {
	switch {
	case e.held:
		return float64(c.age) / float64(max(interArrival(e, c.now), 1))
	case e.span == unknown:
		return 0
	default: // It has just been requested, so its average is up to date.
		return float64(c.age) / float64(max(e.span, 1))
	}
}

func (c *cafe) insert(id ref) {
	e := c.chunks.at(id)
	if e.span == unknown {
		// A chunk with no estimate is given the cache age, which makes it as popular as the
		// next victim. Until the cache is full there is no cache age, and this value keeps
		// such chunks in their order of arrival.
		e.span = c.now / smoothing
		if c.age > 0 {
			e.span = c.age
		}
	}
	e.rank = virtualTime(e)
	c.ranked.insert(id)
	if e.key.Chunk == 0 {
		return
	}
	held := c.videos[e.key.Video]
	if held == nil {
		held = &heap{places: &c.videoPlaces}
		c.videos[e.key.Video] = held
	}
	held.push(&c.chunks, id)
}

func (c *cafe) remove(id ref) {
	c.ranked.remove(id)
	if key := c.chunks.at(id).key; key.Chunk != 0 {
		held := c.videos[key.Video]
		held.remove(id)
		if len(held.items) == 0 {
			delete(c.videos, key.Video)
		}
	}
}

// release remembers a chunk until it has been idle for so long that its next
// request could not bring its average under the cache age.
func (c *cafe) release(id ref) {
	c.history.push(&c.chunks, id)
	useful := smoothing * float64(c.age) / min(c.Alpha, 1)
	for c.history.count > 0 {
		idle := c.now - c.chunks.at(c.history.oldest).last
		if c.history.count <= c.historyLimit() && float64(idle) <= useful {
			break
		}
		c.history.forgetOldest(&c.chunks)
	}
}
