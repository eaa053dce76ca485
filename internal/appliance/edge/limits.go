package edge

import (
	"sync"
	"sync/atomic"
	"time"
)

// throttlePeriod is how long upstream counts as under pressure after the origin has asked
// for fewer requests.
const throttlePeriod = 5 * time.Second

// fetchLimiter bounds the fetches under way.
type fetchLimiter struct {
	limit          int64
	active         atomic.Int64
	throttledUntil atomic.Int64
}

// enter takes a place if one is free. The function that gives it back may be called twice.
func (l *fetchLimiter) enter() (leave func(), entered bool) {
	if l.active.Add(1) > l.limit {
		l.active.Add(-1)
		return nil, false
	}
	return sync.OnceFunc(func() { l.active.Add(-1) }), true
}

// throttle notes that the origin has asked for fewer requests.
func (l *fetchLimiter) throttle(now time.Time) {
	l.throttledUntil.Store(now.Add(throttlePeriod).UnixNano())
}

// underPressure reports whether to shed rewinds: the origin is throttling, or half of the
// fetches are in use. The other half is kept for viewers at the live edge.
func (l *fetchLimiter) underPressure(now time.Time) bool {
	return l.active.Load() > l.limit/2 || now.UnixNano() < l.throttledUntil.Load()
}

// shouldShed reports whether to refuse a request for an old live segment, rather than fetch
// it from a source outside the PoP. created is the segment's Last-Modified, or zero if that
// is not known yet.
func (e *Edge) shouldShed(j *job, s source, created time.Time) bool {
	now := e.config.Now()
	return j.isSegment() && !s.inPoP() && e.upstream.underPressure(now) && e.copies.isRewind(j.path, created, now)
}
