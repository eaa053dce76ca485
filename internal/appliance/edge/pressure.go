package edge

import (
	"sync"
	"sync/atomic"
	"time"
)

// pressureSpan is how long upstream counts as under pressure after it has said so.
const pressureSpan = 5 * time.Second

// upstreamLoad bounds the fetches under way.
type upstreamLoad struct {
	limit          int64
	active         atomic.Int64
	throttledUntil atomic.Int64
}

// enter takes a place if one is free. The function that gives it back may be called twice.
func (u *upstreamLoad) enter() (leave func(), entered bool) {
	if u.active.Add(1) > u.limit {
		u.active.Add(-1)
		return nil, false
	}
	return sync.OnceFunc(func() { u.active.Add(-1) }), true
}

// throttle notes that the origin has asked for fewer requests.
func (u *upstreamLoad) throttle(now time.Time) {
	u.throttledUntil.Store(now.Add(pressureSpan).UnixNano())
}

// underPressure leaves half of the fetches to the live edge.
func (u *upstreamLoad) underPressure(now time.Time) bool {
	return u.active.Load() > u.limit/2 || now.UnixNano() < u.throttledUntil.Load()
}

// sheds reports whether to refuse a rewind rather than take it out of the PoP.
func (e *Edge) sheds(j *job, s source, created time.Time) bool {
	now := e.config.Now()
	return j.isSegment() && !s.inPoP() && e.upstream.underPressure(now) && e.copies.isRewind(j.path, created, now)
}
