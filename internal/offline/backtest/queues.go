package backtest

// queues keeps a PoP's chunks in a few queues, each in order of arrival. A chunk
// is in one of them at most. The simulator's policies do the same for keys of any
// kind, in ten times the memory.
type queues struct {
	numbers *numbering
	links   []link    // by chunk number
	places  []queueID // by chunk number
	ends    [queueIDs]link
	bytes   [queueIDs]int64
}

type queueID uint8

const (
	noQueue queueID = iota
	mainQueue
	trialQueue
	evictedQueue
	queueIDs
)

// link holds chunk numbers plus one, so that 0 can stand for the end of the queue.
// An end's older is the queue's newest chunk, and its newer the oldest.
type link struct{ older, newer int32 }

func (q *queues) link(in queueID, numberPlusOne int32) *link {
	if numberPlusOne == 0 {
		return &q.ends[in]
	}
	return &q.links[numberPlusOne-1]
}

func (q *queues) place(number int32) queueID {
	if int(number) >= len(q.places) {
		return noQueue
	}
	return q.places[number]
}

// push makes a chunk the newest of a queue, wherever it was before.
func (q *queues) push(in queueID, number int32) {
	q.remove(number)
	q.links = reaching(q.links, number)
	q.places = reaching(q.places, number)
	newest := q.ends[in].older
	q.links[number] = link{older: newest}
	q.link(in, newest).newer = number + 1
	q.ends[in].older = number + 1
	q.places[number] = in
	q.bytes[in] += q.numbers.sizes[number]
}

// remove reports whether the chunk was in a queue.
func (q *queues) remove(number int32) bool {
	in := q.place(number)
	if in == noQueue {
		return false
	}
	l := q.links[number]
	q.link(in, l.older).newer = l.newer
	q.link(in, l.newer).older = l.older
	q.places[number] = noQueue
	q.bytes[in] -= q.numbers.sizes[number]
	return true
}

func (q *queues) oldest(in queueID) int32 { return q.ends[in].newer - 1 }

// trim removes a queue's oldest chunks until the rest fit in the given bytes.
func (q *queues) trim(in queueID, bytes int64) {
	for q.bytes[in] > bytes {
		q.remove(q.oldest(in))
	}
}
