package cachepolicy

import "time"

// rule makes the decisions that set one policy apart from another. For each request, the
// cache calls it in this order:
//
//  1. It calls hit or miss for each chunk of the request. If all were hits, it is done.
//  2. It calls admit, unless the request is too large for the cache. If the request is
//     declined, it calls release for each chunk that missed, and is done.
//  3. While there is too little room, it calls victim, and then remove and release for
//     that chunk.
//  4. It calls insert for each chunk that missed.
//
// A rule keeps what it knows of a chunk in the chunk's entry, which it gets from
// c.chunks.at.
type rule interface {
	// hit notes a request for a held chunk.
	hit(ref)
	// miss notes a request for a chunk that is not held, and takes it out of
	// the rule's history if it is there.
	miss(ref)
	// admit decides whether to fill the missing chunks, for which shortfall
	// bytes would have to be evicted.
	admit(shortfall int64) bool
	// insert puts a chunk in the order of eviction.
	insert(ref)
	// victim names the held chunk to evict next.
	victim() ref
	// remove takes a chunk out of the order of eviction.
	remove(ref)
	// release hands over a chunk that was evicted or declined. The rule keeps
	// it as history, or deletes it from the table.
	release(ref)
}

// cache does the accounting that all policies share.
type cache struct {
	Config
	rule   rule
	chunks table
	used   int64 // bytes
	held   int   // chunks

	// The request being decided.
	request  Request
	missing  []ref
	position int64 // of the chunk being looked at, in the trace

	// now is the time since the first request, so that rules see small,
	// positive numbers that never go back.
	now, origin time.Duration
	started     bool
}

func (c *cache) Access(r Request) Outcome {
	// Copying r as a whole would go through the stack, which is measurably slower.
	c.request.More = r.More
	c.request.Size = r.Size
	c.request.Next = r.Next
	c.begin(r.Key, r.At)
	var present, absent int64
	key := r.Key
	for i := 0; i <= r.More; i++ {
		id := c.chunks.intern(key)
		if e := c.chunks.at(id); e.held {
			present += e.size
			c.rule.hit(id)
		} else {
			absent += r.Size
			c.noteMiss(id, r.Size)
		}
		key.Chunk++
		c.position++
	}
	if len(c.missing) == 0 {
		return Outcome{Decision: Hit}
	}
	tooLarge := present+absent > c.Capacity
	shortfall := c.used + absent - c.Capacity
	if tooLarge || !c.rule.admit(shortfall) {
		for _, id := range c.missing {
			c.rule.release(id)
		}
		return Outcome{Decision: Redirect}
	}
	c.fill(absent)
	return Outcome{Decision: Fill, Filled: absent}
}

// begin starts on a new request, and moves the clock forward to its time.
func (c *cache) begin(key Key, at time.Duration) {
	if !c.started {
		c.origin = at
		c.started = true
	}
	c.now = max(c.now, at-c.origin)
	c.request.Key = key
	c.missing = c.missing[:0]
}

func (c *cache) noteMiss(id ref, size int64) {
	c.rule.miss(id)
	c.chunks.at(id).size = size
	c.missing = append(c.missing, id)
}

// requested reports whether the request being decided asks for the chunk.
func (c *cache) requested(key Key) bool {
	// For a chunk before the request's first, the unsigned difference is huge.
	return key.Video == c.request.Video && key.Chunk-c.request.Chunk <= uint64(c.request.More)
}

// fill makes room for the missing chunks and holds them. A request is served whole, so a
// victim that the same request asks for is not evicted. It is inserted again with the
// missing chunks.
func (c *cache) fill(size int64) {
	for c.used+size > c.Capacity {
		id := c.rule.victim()
		if e := c.chunks.at(id); c.requested(e.key) {
			c.drop(id)
			c.missing = append(c.missing, id)
			size += e.size
		} else {
			c.evict(id)
		}
	}
	for _, id := range c.missing {
		e := c.chunks.at(id)
		e.held = true
		c.used += e.size
		c.held++
		c.rule.insert(id)
	}
}

// drop stops holding a chunk, but leaves its entry in the table.
func (c *cache) drop(id ref) {
	c.rule.remove(id)
	e := c.chunks.at(id)
	e.held = false
	c.used -= e.size
	c.held--
}

func (c *cache) evict(id ref) {
	c.drop(id)
	if c.OnEvict != nil {
		c.OnEvict(c.chunks.at(id).key)
	}
	c.rule.release(id)
}

func (c *cache) Insert(key Key, size int64, at time.Duration) bool {
	if size > c.Capacity {
		c.Remove(key)
		return false
	}
	c.request = Request{Size: size, Next: Never}
	c.begin(key, at)
	id := c.chunks.intern(key)
	switch e := c.chunks.at(id); {
	case !e.held:
		c.noteMiss(id, size)
	case e.size != size:
		c.drop(id)
		e.size = size
		c.missing = append(c.missing, id)
	default:
		return true
	}
	c.fill(size)
	return true
}

func (c *cache) Remove(key Key) bool {
	if !c.Contains(key) {
		return false
	}
	id := c.chunks.find(key)
	c.drop(id)
	c.chunks.delete(id)
	return true
}

// Contains relies on the entry of none, which find returns for an unknown key, never
// being held.
func (c *cache) Contains(key Key) bool { return c.chunks.at(c.chunks.find(key)).held }

func (c *cache) Resize(capacity int64) {
	c.Capacity = max(capacity, 0)
	for c.used > c.Capacity {
		c.evict(c.rule.victim())
	}
}

func (c *cache) Used() int64 { return c.used }

// historyLimit bounds the entries that a rule keeps on what it does not hold,
// so that a stream of one-off requests cannot exhaust memory.
func (c *cache) historyLimit() int {
	const perHeldChunk = 8
	const least = 4096
	return max(perHeldChunk*c.held, least)
}

// fillAll is embedded by rules that fill every miss and keep no history of evicted
// chunks.
type fillAll struct{ *cache }

func (fillAll) miss(ref)         {}
func (fillAll) admit(int64) bool { return true }
func (p fillAll) release(id ref) { p.chunks.delete(id) }
