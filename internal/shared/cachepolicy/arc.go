package cachepolicy

// arc is the Adaptive Replacement Cache of Megiddo and Modha, counted in bytes.
// Chunks requested once (probation, their T1) and more often (protected, T2)
// are in separate LRU lists. A request for a chunk that either list evicted
// lately moves the boundary between them in that list's favour.
type arc struct {
	segmented
	target float64 // bytes that probation should hold
}

func newARC(c *cache) rule { return &arc{segmented: segmented{plain: plain{c}}} }

func (a *arc) hit(id ref) { a.move(id, protected) }

func (a *arc) miss(id ref) {
	e := a.chunks.at(id)
	once, often := float64(max(a.lists[probationGhost].bytes, 1)), float64(max(a.lists[protectedGhost].bytes, 1))
	if e.segment == probationGhost {
		a.target = min(a.target+max(often/once, 1)*float64(e.size), float64(a.Capacity))
	} else if e.segment == protectedGhost {
		a.target = max(a.target-max(once/often, 1)*float64(e.size), 0)
	}
	a.segmented.miss(id)
}

func (a *arc) victim() ref {
	once, often := &a.lists[probation], &a.lists[protected]
	if often.count == 0 || float64(once.bytes) > a.target {
		return once.oldest
	}
	return often.oldest
}

func (a *arc) release(id ref) {
	if e := a.chunks.at(id); e.segment == probation {
		e.segment = probationGhost
	} else {
		e.segment = protectedGhost
	}
	a.insert(id)
	a.trim(probationGhost, a.Capacity-a.lists[probation].bytes)
	a.trim(protectedGhost, a.Capacity-a.lists[probationGhost].bytes)
}
