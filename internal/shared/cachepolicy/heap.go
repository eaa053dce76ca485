package cachepolicy

// heap orders entries by rank, lowest first.
//
// An entry's rank may rise without the heap being told: that is put right if
// the entry ever comes to the top. So a hit, which raises the rank under most
// rules, costs nothing here. A fall must be reported with lower.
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
	h.up(len(h.items)-1, item{t.at(id).rank, id})
}

// top returns the entry of lowest rank, or none.
func (h *heap) top(t *table) ref {
	for len(h.items) > 0 {
		first := h.items[0]
		rank := t.at(first.id).rank
		if rank == first.rank {
			return first.id
		}
		h.down(0, item{rank, first.id})
	}
	return none
}

func (h *heap) lower(t *table, id ref) {
	if i, rank := int((*h.places)[id]), t.at(id).rank; rank < h.items[i].rank {
		h.up(i, item{rank, id})
	}
}

func (h *heap) remove(id ref) {
	i := int((*h.places)[id])
	n := len(h.items) - 1
	removed, last := h.items[i], h.items[n]
	h.items = h.items[:n]
	switch {
	case i == n:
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

func (h *heap) down(i int, it item) {
	for {
		least, rank := i, it.rank
		for child := arity*i + 1; child < min(arity*(i+1)+1, len(h.items)); child++ {
			if h.items[child].rank < rank {
				least, rank = child, h.items[child].rank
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

// ranked is the part of a rule that evicts the chunk of lowest rank.
type ranked struct {
	plain
	order heap
}

func newRanked(c *cache) ranked { return ranked{plain{c}, newHeap()} }

func (r *ranked) insert(id ref) { r.order.push(&r.chunks, id) }
func (r *ranked) victim() ref   { return r.order.top(&r.chunks) }
func (r *ranked) remove(id ref) { r.order.remove(id) }
