package backtest

// unplanned is embedded by the caches that know of no plan.
type unplanned struct{}

func (unplanned) beginDay(*siteDay) error { return nil }
func (unplanned) endSample(*siteDay, int) {}

// lru keeps every miss and evicts the least recently used chunk, as nginx does.
type lru struct {
	unplanned
	queues
	capacity int64
}

func newLRU(numbers *numbering, capacity int64) *lru {
	return &lru{queues: queues{numbers: numbers}, capacity: capacity}
}

func (l *lru) has(number int32) bool { return l.queueOf(number) != noQueue }

func (l *lru) serve(r *request) outcome {
	if r.size > l.capacity {
		return passedThrough
	}
	held := l.has(r.number)
	l.push(mainQueue, r.number)
	if held {
		return hit
	}
	l.trim(mainQueue, l.capacity)
	return kept
}

func (l *lru) resize(capacity int64) {
	l.capacity = capacity
	l.trim(mainQueue, capacity)
}

// s3fifo is S3-FIFO, by Yang and others. A new chunk enters the small queue, which has a
// tenth of the disk. It moves to the main queue if it is hit there, or if it is
// requested again while the ghost queue still remembers its eviction. In the main queue
// each hit saves it from one eviction, up to three.
type s3fifo struct {
	unplanned
	queues
	hits     []uint8 // by chunk number
	capacity int64
}

func (f *s3fifo) serve(r *request) outcome {
	const maxHits = 3
	f.hits = grownTo(f.hits, r.number)
	place := f.queueOf(r.number)
	if place == mainQueue || place == smallQueue {
		f.hits[r.number] = min(f.hits[r.number]+1, maxHits)
		return hit
	}
	if r.size > f.capacity {
		return passedThrough
	}
	for f.bytes[smallQueue]+f.bytes[mainQueue]+r.size > f.capacity {
		f.retireOldest()
	}
	f.hits[r.number] = 0
	if place == ghostQueue {
		f.push(mainQueue, r.number)
	} else {
		f.push(smallQueue, r.number)
	}
	return kept
}

// retireOldest evicts the oldest chunk of the queue that is over its share. If that
// chunk has been hit, it goes to the head of the main queue instead.
func (f *s3fifo) retireOldest() {
	mainCapacity := f.capacity - f.capacity/10
	from := smallQueue
	if f.bytes[mainQueue] > mainCapacity || f.bytes[smallQueue] == 0 {
		from = mainQueue
	}
	number := f.oldest(from)
	switch {
	case f.hits[number] > 0 && from == mainQueue:
		f.hits[number]--
		f.push(mainQueue, number)
	case f.hits[number] > 0:
		f.hits[number] = 0
		f.push(mainQueue, number)
	case from == mainQueue:
		f.remove(number)
	default:
		f.push(ghostQueue, number)
		f.trim(ghostQueue, mainCapacity)
	}
}
