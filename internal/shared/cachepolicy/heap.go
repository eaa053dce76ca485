package cachepolicy

// heap orders entries by rank, lowest first.
//
// A rule may raise an entry's rank without telling the heap, which corrects the entry's
// place if it ever comes to the top. A hit raises the rank under most rules, and so
// costs nothing here. A rule that lowers a rank must call lower.
type heap struct {
	items []item
	// places maps a ref to its index in items. Heaps that never hold the same
	// entry can share one.
	places *[]uint32
}

type item struct {
	rank int64
	id   ref
}

// With four children to a node, siblings share a cache line.
const arity = 4

func newHeap() heap { return heap{places: new([]uint32)} }

func (h *heap) push(t *table, id ref) {
	for int(id) >= len(*h.places) {
		*h.places = append(*h.places, 0)
	}
	h.items = append(h.items, item{})
	h.up(len(h.items)-1, item{rank: t.at(id).rank, id: id})
}

// top returns the entry of lowest rank, or none.
func (h *heap) top(t *table) ref {
	for len(h.items) > 0 {
		first := h.items[0]
		rank := t.at(first.id).rank
		if rank == first.rank {
			return first.id
		}
		h.down(0, item{rank: rank, id: first.id})
	}
	return none
}

// lower moves an entry up after its rank has fallen.
func (h *heap) lower(t *table, id ref) {
	i := int((*h.places)[id])
	rank := t.at(id).rank
	if rank < h.items[i].rank {
		h.up(i, item{rank: rank, id: id})
	}
}

func (h *heap) remove(id ref) {
	i := int((*h.places)[id])
	n := len(h.items) - 1
	removed := h.items[i]
	last := h.items[n]
	h.items = h.items[:n]
	switch {
	case i == n:
		// The removed item was the last, so no gap is left.
	case last.rank < removed.rank:
		h.up(i, last)
	default:
		h.down(i, last)
	}
}

func (h *heap) set(i int, it item) {
	h.items[i] = it
	(*h.places)[it.id] = uint32(i)
}

// up puts an item at index i, or above it as far as its rank allows.
func (h *heap) up(i int, it item) {
	for i > 0 {
		parent := (i - 1) / arity
		if h.items[parent].rank <= it.rank {
			break
		}
		h.set(i, h.items[parent])
		i = parent
	}
	h.set(i, it)
}

// down puts an item at index i, or below it as far as its rank requires.
func (h *heap) down(i int, it item) {
	for {
		least := i
		rank := it.rank
		firstChild := arity*i + 1
		end := min(firstChild+arity, len(h.items))
		for child := firstChild; child < end; child++ {
			if h.items[child].rank < rank {
				least = child
				rank = h.items[child].rank
			}
		}
		if least == i {
			break
		}
		h.set(i, h.items[least])
		i = least
	}
	h.set(i, it)
}

// ranked is embedded by rules that evict the chunk of lowest rank.
type ranked struct {
	fillAll
	order heap
}

func newRanked(c *cache) ranked { return ranked{fillAll: fillAll{c}, order: newHeap()} }

func (r *ranked) insert(id ref) { r.order.push(&r.chunks, id) }
func (r *ranked) victim() ref   { return r.order.top(&r.chunks) }
func (r *ranked) remove(id ref) { r.order.remove(id) }
