package backtest

// queues keeps a PoP's chunks in a few queues, each in order of arrival. A chunk is in
// at most one of them. Each queue is a doubly linked list, whose links are kept in an
// array by chunk number. Package cachepolicy does the same for keys of any kind, but
// needs ten times the memory.
type queues struct {
	numbers   *numbering
	links     []link           // by chunk number
	places    []queueID        // by chunk number
	sentinels [queueCount]link // by queue
	bytes     [queueCount]int64
}

type queueID uint8

const (
	noQueue queueID = iota
	mainQueue
	smallQueue
	ghostQueue
	queueCount
)

// link names a chunk's neighbours in its queue. It holds chunk numbers plus one, so that
// 0 can stand for the queue's sentinel. Each list is a ring, so the sentinel's older is
// the newest chunk, and its newer is the oldest.
type link struct{ older, newer int32 }

func (q *queues) link(in queueID, numberPlusOne int32) *link {
	if numberPlusOne == 0 {
		return &q.sentinels[in]
	}
	return &q.links[numberPlusOne-1]
}

// queueOf returns the queue that a chunk is in, or noQueue.
func (q *queues) queueOf(number int32) queueID {
	if int(number) >= len(q.places) {
		return noQueue
	}
	return q.places[number]
}

// push makes a chunk the newest of a queue, wherever it was before.
func (q *queues) push(in queueID, number int32) {
	q.remove(number)
	q.links = grownTo(q.links, number)
	q.places = grownTo(q.places, number)
	newest := q.sentinels[in].older
	q.links[number] = link{older: newest}
	q.link(in, newest).newer = number + 1
	q.sentinels[in].older = number + 1
	q.places[number] = in
	q.bytes[in] += q.numbers.sizes[number]
}

// remove takes a chunk out of its queue, and reports whether it was in one.
func (q *queues) remove(number int32) bool {
	in := q.queueOf(number)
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

func (q *queues) oldest(in queueID) int32 { return q.sentinels[in].newer - 1 }

// trim removes a queue's oldest chunks until the rest fit in the given bytes.
func (q *queues) trim(in queueID, bytes int64) {
	for q.bytes[in] > bytes {
		q.remove(q.oldest(in))
	}
}
