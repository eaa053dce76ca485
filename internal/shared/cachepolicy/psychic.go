package cachepolicy

// psychic is Cafe with knowledge of the future. It evicts as Belady does, and values a
// chunk by how soon its next few requests come. It shows what better prediction could
// gain.
type psychic struct {
	belady
	tradeoff tradeoff

	// The cache age is the mean time that evicted chunks had been held, which is stayed
	// over evictions. A chunk's time of arrival is its entry.span.
	stayed    float64
	evictions int
}

// psychicLookahead is how many of a chunk's future requests count toward its value.
const psychicLookahead = 10

func newPsychic(c *cache) rule {
	return &psychic{belady: belady{ranked: newRanked(c)}, tradeoff: newTradeoff(c.Alpha)}
}

func (p *psychic) miss(id ref) {
	p.belady.miss(id)
	p.chunks.at(id).span = p.now
}

func (p *psychic) remove(id ref) {
	p.stayed += float64(p.now - p.chunks.at(id).span)
	p.evictions++
	p.belady.remove(id)
}

func (p *psychic) admit(shortfall int64) bool {
	if shortfall > 0 {
		return p.tradeoff.favoursFill(&p.ranked, p, shortfall)
	}
	// There is room, so the fill is declined only if it costs more than a redirect and
	// none of its chunks is ever requested again.
	for _, id := range p.missing {
		if p.chunks.at(id).rank != -Never {
			return true
		}
	}
	return p.Alpha <= 1
}

func (p *psychic) expected(e *entry) float64 {
	age := float64(p.now)
	if p.evictions > 0 {
		age = p.stayed / float64(p.evictions)
	}
	var sum float64
	next := -e.rank
	for i := 0; i < psychicLookahead && next != Never; i++ {
		wait := p.Future.At(next) - p.origin - p.now
		sum += max(age, 1) / float64(max(wait, 1))
		next = p.Future.Next(next)
	}
	return sum
}
