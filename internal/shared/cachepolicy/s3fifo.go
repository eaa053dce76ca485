package cachepolicy

// s3fifo is S3-FIFO of Yang and others. New chunks pass through a small queue
// (probation), which most leave unrequested. Those that prove popular there, or
// return while still remembered, enter the main queue (protected), where each
// hit buys another lap.
//
// This is the original algorithm, which admits objects larger than its small queue.
// Current libCacheSim refuses those, and fills the main queue until the first eviction.
type s3fifo struct{ segmented }

const (
	s3MainShare     = 0.9
	s3HitsToPromote = 2
	s3MostLaps      = 3
)

func newS3FIFO(c *cache) rule { return &s3fifo{segmented{plain: plain{c}}} }

func (s *s3fifo) mainSize() int64 { return int64(s3MainShare * float64(s.Capacity)) }

func (s *s3fifo) hit(id ref) {
	e := s.chunks.at(id)
	e.hits = min(e.hits+1, s3MostLaps)
}

func (s *s3fifo) victim() ref {
	small, main := &s.lists[probation], &s.lists[protected]
	if main.bytes <= s.mainSize() {
		for small.count > 0 {
			id := small.oldest
			e := s.chunks.at(id)
			if e.hits < s3HitsToPromote {
				return id
			}
			e.hits = 0
			s.move(id, protected)
		}
	}
	for {
		e := s.chunks.at(main.oldest)
		if e.hits == 0 {
			return main.oldest
		}
		e.hits--
		main.renew(&s.chunks, main.oldest)
	}
}

func (s *s3fifo) release(id ref) {
	e := s.chunks.at(id)
	if e.segment == protected {
		s.chunks.delete(id)
		return
	}
	e.segment = probationGhost
	s.insert(id)
	s.trim(probationGhost, s.mainSize())
}
