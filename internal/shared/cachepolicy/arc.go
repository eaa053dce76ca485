package cachepolicy

import "math"

// arc is the Adaptive Replacement Cache of Megiddo and Modha, counted in bytes.
// Chunks requested once (probation, their T1) and more often (protected, T2)
// are in separate LRU lists. A request for a chunk that either list evicted
// lately moves the boundary between them in that list's favour. As in
// libCacheSim, the step is not scaled by the chunk's size.
type arc struct {
	segmented
	target float64 // bytes that probation should hold
	// stranger is set if the latest miss was in neither ghost list.
	stranger bool
	// unremembered is a victim for which the ghost lists have no room.
	unremembered ref
}

func newARC(c *cache) rule { return &arc{segmented: segmented{plain: plain{c}}} }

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
	a.stranger = e.segment == unseen
	a.segmented.miss(id)
}

// victim also makes room among the ghosts for a stranger: probation and its
// ghosts may fill the capacity once, and all four lists twice.
func (a *arc) victim() ref {
	once, often := &a.lists[probation], &a.lists[protected]
	onceGhosts, oftenGhosts := &a.lists[probationGhost], &a.lists[protectedGhost]
	a.unremembered = none
	switch crowded := once.bytes+onceGhosts.bytes+a.request.Size > a.Capacity; {
	case !a.stranger:
	case crowded && onceGhosts.count > 0:
		onceGhosts.forgetOldest(&a.chunks)
	case crowded && once.count > 0:
		a.unremembered = once.oldest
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
	if id == a.unremembered {
		a.unremembered = none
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
