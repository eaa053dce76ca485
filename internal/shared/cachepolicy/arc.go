package cachepolicy

import "math"

// arc is the Adaptive Replacement Cache of Megiddo and Modha, counted in bytes. It has
// one LRU list for chunks that were requested once (probation, their T1), and one for
// those requested more often (protected, T2). Each has a ghost list, which remembers the
// chunks that it evicted lately. A request for a ghost gives its list a larger share of
// the capacity. As in libCacheSim, that step is not scaled by the chunk's size.
type arc struct {
	segmented
	target float64 // bytes that probation should hold
	// missWasUnseen is set if the latest miss was in neither ghost list.
	missWasUnseen bool
	// victimToForget is a victim for which the ghost lists have no room.
	victimToForget ref
}

func newARC(c *cache) rule { return &arc{segmented: segmented{fillAll: fillAll{c}}} }

func (a *arc) hit(id ref) { a.move(id, protected) }

func (a *arc) miss(id ref) {
	e := a.chunks.at(id)
	once := float64(max(a.lists[probationGhost].bytes, 1))
	often := float64(max(a.lists[protectedGhost].bytes, 1))
	switch e.segment {
	case probationGhost:
		a.target = min(a.target+max(often/once, 1), float64(a.Capacity))
	case protectedGhost:
		a.target = max(a.target-max(once/often, 1), 0)
	}
	a.missWasUnseen = e.segment == unseen
	a.segmented.miss(id)
}

// victim also makes room in the ghost lists if the latest miss was in neither. Probation
// and its ghosts may together take the capacity, and all four lists twice the capacity.
func (a *arc) victim() ref {
	once := &a.lists[probation]
	often := &a.lists[protected]
	onceGhosts := &a.lists[probationGhost]
	oftenGhosts := &a.lists[protectedGhost]
	a.victimToForget = none
	crowded := once.bytes+onceGhosts.bytes+a.request.Size > a.Capacity
	switch {
	case !a.missWasUnseen:
		// The miss has left a ghost list, which makes room there.
	case crowded && onceGhosts.count > 0:
		onceGhosts.forgetOldest(&a.chunks)
	case crowded && once.count > 0:
		a.victimToForget = once.oldest
		return once.oldest
	case (a.used+onceGhosts.bytes+oftenGhosts.bytes)/2 >= a.Capacity && oftenGhosts.count > 0:
		oftenGhosts.forgetOldest(&a.chunks)
	}
	if often.count == 0 || float64(once.bytes) > a.target {
		return once.oldest
	}
	return often.oldest
}

func (a *arc) release(id ref) {
	if id == a.victimToForget {
		a.victimToForget = none
		a.chunks.delete(id)
		return
	}
	ghosts := protectedGhost
	e := a.chunks.at(id)
	if e.segment == probation {
		ghosts = probationGhost
	}
	e.segment = ghosts
	a.insert(id)
	a.trim(ghosts, math.MaxInt64)
}
