package cachepolicy

// s3fifo is S3-FIFO, by Yang and others. A new chunk enters a small queue (probation),
// from which most are evicted without a hit. One that is hit often enough there, or is
// requested again while it is still remembered, enters the main queue (protected).
// There each hit saves it from one eviction.
//
// This is the original algorithm, which admits objects larger than its small queue.
// Current libCacheSim refuses those, and fills the main queue until the first eviction.
type s3fifo struct{ segmented }

const (
	s3MainShare     = 0.9
	s3HitsToPromote = 2
	s3MaxHits       = 3
)

func newS3FIFO(c *cache) rule { return &s3fifo{segmented: segmented{fillAll: fillAll{c}}} }

func (s *s3fifo) mainSize() int64 { return int64(s3MainShare * float64(s.Capacity)) }

func (s *s3fifo) hit(id ref) {
	e := s.chunks.at(id)
	e.hits = min(e.hits+1, s3MaxHits)
}

func (s *s3fifo) victim() ref {
	small := &s.lists[probation]
	main := &s.lists[protected]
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
