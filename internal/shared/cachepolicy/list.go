package cachepolicy

// segment tells which list an entry is in, for rules that have several.
type segment uint8

const (
	unseen         segment = iota // in no list
	probation                     // held, and not yet requested again
	protected                     // held, and asked for again
	probationGhost                // evicted or declined, but remembered
	protectedGhost                // evicted from protected, but remembered
	segmentCount
)

// list orders entries of a table by age. An entry is in one list at most.
type list struct {
	newest, oldest ref
	count          int
	bytes          int64
}

// push adds an entry as the newest.
func (l *list) push(t *table, id ref) {
	e := t.at(id)
	e.newer = none
	e.older = l.newest
	if l.newest == none {
		l.oldest = id
	} else {
		t.at(l.newest).newer = id
	}
	l.newest = id
	l.count++
	l.bytes += e.size
}

func (l *list) remove(t *table, id ref) {
	e := t.at(id)
	if e.newer == none {
		l.newest = e.older
	} else {
		t.at(e.newer).older = e.older
	}
	if e.older == none {
		l.oldest = e.newer
	} else {
		t.at(e.older).newer = e.newer
	}
	l.count--
	l.bytes -= e.size
}

// renew makes an entry of the list its newest.
func (l *list) renew(t *table, id ref) {
	l.remove(t, id)
	l.push(t, id)
}

// forgetOldest deletes the oldest entry from the list and from the table.
func (l *list) forgetOldest(t *table) {
	id := l.oldest
	l.remove(t, id)
	t.delete(id)
}

// segmented is embedded by rules that keep a list for each segment.
type segmented struct {
	fillAll
	lists [segmentCount]list
}

func (s *segmented) insert(id ref) { s.lists[s.chunks.at(id).segment].push(&s.chunks, id) }
func (s *segmented) remove(id ref) { s.lists[s.chunks.at(id).segment].remove(&s.chunks, id) }

// move makes a listed entry the newest of a segment.
func (s *segmented) move(id ref, to segment) {
	s.remove(id)
	s.chunks.at(id).segment = to
	s.insert(id)
}

// miss sends a remembered chunk to the protected segment, and a new one to probation.
func (s *segmented) miss(id ref) {
	e := s.chunks.at(id)
	e.hits = 0
	if e.segment == unseen {
		e.segment = probation
		return
	}
	s.remove(id)
	e.segment = protected
}

// trim forgets a segment's oldest ghosts until the rest fit in limit bytes.
func (s *segmented) trim(ghosts segment, limit int64) {
	l := &s.lists[ghosts]
	for l.count > 0 && (l.bytes > limit || l.count > s.historyLimit()) {
		l.forgetOldest(&s.chunks)
	}
}
