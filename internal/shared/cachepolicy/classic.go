package cachepolicy

// fifo evicts the chunk that was filled longest ago.
type fifo struct {
	fillAll
	order list
}

func newFIFO(c *cache) rule { return &fifo{fillAll: fillAll{c}} }

func (*fifo) hit(ref)         {}
func (f *fifo) insert(id ref) { f.order.push(&f.chunks, id) }
func (f *fifo) victim() ref   { return f.order.oldest }
func (f *fifo) remove(id ref) { f.order.remove(&f.chunks, id) }

// lru evicts the chunk that was requested longest ago.
type lru struct{ fifo }

func newLRU(c *cache) rule { return &lru{fifo: fifo{fillAll: fillAll{c}}} }

func (l *lru) hit(id ref) { l.order.renew(&l.chunks, id) }

// lfu evicts the chunk with the fewest requests since it was filled, and among
// those the one requested longest ago.
type lfu struct{ ranked }

func newLFU(c *cache) rule { return &lfu{ranked: newRanked(c)} }

func (l *lfu) miss(id ref) { l.hit(id) }

func (l *lfu) hit(id ref) {
	// The rank has the count in its high bits, and the position in the trace below it to break ties.
	const positionBits = 44
	const mostHits = 1<<19 - 1
	e := l.chunks.at(id)
	e.hits = min(e.hits+1, mostHits)
	e.rank = int64(e.hits)<<positionBits | l.position
}

// belady evicts the chunk whose next request is farthest away.
type belady struct{ ranked }

func newBelady(c *cache) rule { return &belady{ranked: newRanked(c)} }

func (b *belady) miss(id ref) {
	next := b.request.Next
	if b.Future != nil {
		next = b.Future.Next(b.position)
	}
	b.chunks.at(id).rank = -next
}

func (b *belady) hit(id ref) {
	b.miss(id)
	b.order.lower(&b.chunks, id)
}
