package cachepolicy

import (
	"math"
	"time"
)

// popularity evicts the chunk with the lowest score:
//
//	ln(1+requests) × 2^(−idle/halfLife) × (2 while new) / ln(1+gigabytes)
//
// All scores decay at the same rate, so their order changes only on a request
// or when a chunk stops being new. The rank is the time at which the score
// would decay to 1, and nothing is ever scanned.
type popularity struct {
	ranked
	novel list // the new chunks, by their time of arrival, which is entry.span
}

const (
	halfLife      = 3 * 24 * time.Hour
	noveltyPeriod = 24 * time.Hour
)

func newPopularity(c *cache) rule { return &popularity{ranked: newRanked(c)} }

func (p *popularity) score(e *entry) {
	// An empty file counts as one byte, or its score would divide by zero.
	gigabytes := float64(max(e.size, 1)) / 1e9
	doublings := math.Log2(math.Log1p(float64(e.hits)) / math.Log1p(gigabytes))
	if e.segment == probation {
		doublings++
	}
	e.rank = int64(e.last) + int64(doublings*float64(halfLife))
}

func (p *popularity) miss(id ref) {
	e := p.chunks.at(id)
	e.segment = probation
	e.hits = 1
	e.span = p.now
	e.last = p.now
}

func (p *popularity) hit(id ref) {
	e := p.chunks.at(id)
	if e.hits < math.MaxUint32 {
		e.hits++
	}
	e.last = p.now
	p.score(e)
}

func (p *popularity) insert(id ref) {
	e := p.chunks.at(id)
	if e.segment == probation {
		p.novel.push(&p.chunks, id)
	}
	p.score(e)
	p.ranked.insert(id)
}

func (p *popularity) remove(id ref) {
	if p.chunks.at(id).segment == probation {
		p.novel.remove(&p.chunks, id)
	}
	p.ranked.remove(id)
}

// victim first takes the doubling away from the chunks that are no longer new.
func (p *popularity) victim() ref {
	for p.novel.count > 0 {
		id := p.novel.oldest
		e := p.chunks.at(id)
		if p.now-e.span < noveltyPeriod {
			break
		}
		p.novel.remove(&p.chunks, id)
		e.segment = protected
		p.score(e)
		p.order.lower(&p.chunks, id)
	}
	return p.ranked.victim()
}
