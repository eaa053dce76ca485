package backtest

// unplanned is embedded by the caches that know of no plan.
type unplanned struct{}

func (unplanned) beginDay(*siteDay) error { return nil }
func (unplanned) endSample(*siteDay, int) {}

// lru keeps every miss, and evicts what was asked for longest ago. So does nginx.
type lru struct {
	unplanned
	queues
	capacity int64
}

func newLRU(numbers *numbering, capacity int64) *lru {
	return &lru{queues: queues{numbers: numbers}, capacity: capacity}
}

func (l *lru) has(number int32) bool { return l.place(number) != noQueue }

func (l *lru) serve(r *request) outcome {
	if r.size > l.capacity {
		return passed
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

// s3fifo is S3-FIFO, by Yang and others. A new chunk is tried in a tenth of the
// disk. It moves to the rest if it is hit there, or if it comes back soon after
// being evicted. There each hit buys it another lap, up to three.
type s3fifo struct {
	unplanned
	queues
	hits     []uint8 // by chunk number
	capacity int64
}

func (f *s3fifo) serve(r *request) outcome {
	const mostLaps = 3
	f.hits = reaching(f.hits, r.number)
	place := f.place(r.number)
	if place == mainQueue || place == trialQueue {
		f.hits[r.number] = min(f.hits[r.number]+1, mostLaps)
		return hit
	}
	if r.size > f.capacity {
		return passed
	}
	for f.bytes[trialQueue]+f.bytes[mainQueue]+r.size > f.capacity {
		f.retireOldest()
	}
	f.hits[r.number] = 0
	if place == evictedQueue {
		f.push(mainQueue, r.number)
	} else {
		f.push(trialQueue, r.number)
	}
	return kept
}

// retireOldest evicts the chunk whose turn it is, or moves it on if it has been hit.
func (f *s3fifo) retireOldest() {
	mainCapacity := f.capacity - f.capacity/10
	from := trialQueue
	if f.bytes[mainQueue] > mainCapacity || f.bytes[trialQueue] == 0 {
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
		f.push(evictedQueue, number)
		f.trim(evictedQueue, mainCapacity)
	}
}
