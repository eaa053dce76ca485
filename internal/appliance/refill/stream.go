package refill

import (
	"bytes"
	"context"
	"fmt"
	"maps"
	"math"
	"sync"
	"sync/atomic"
	"time"

	"cacheadvisor/internal/appliance/live"
	"cacheadvisor/internal/appliance/refill/decide"
)

// phase is where a stream stands with its upstream.
type phase int

const (
	flowing   phase = iota // viewers get all that upstream lists
	holding                // viewers wait
	refilling              // viewers get what has been decided
)

// stream is the state of one media playlist.
type stream struct {
	refiller  *Refiller
	path      string
	requested atomic.Int64 // Unix nanoseconds of the latest request

	mu    sync.Mutex
	phase phase
	// changed is closed and replaced when waiting viewers should look again.
	changed chan struct{}
	latest  *playlist
	// settled is the sequence number of the last segment that has been decided. Once viewers
	// may have seen a segment listed, it cannot become a gap.
	settled   int64
	settledAt time.Time
	speed     float64        // see decide.State.Speed
	gaps      map[int64]*gap // by sequence number
	timing    bool           // a fetch is being timed
}

// gap is a skipped segment.
type gap struct {
	uri      string
	reopenAt time.Time // zero until it has been fetched
}

func newStream(r *Refiller, path string) *stream {
	s := &stream{refiller: r, path: path, changed: make(chan struct{}), gaps: map[int64]*gap{}}
	s.requested.Store(time.Now().UnixNano())
	return s
}

func (s *stream) idle() time.Duration { return time.Since(time.Unix(0, s.requested.Load())) }

// enter changes the phase and wakes waiting viewers. The caller holds s.mu.
func (s *stream) enter(p phase) {
	s.phase = p
	close(s.changed)
	s.changed = make(chan struct{})
}

// settle marks the segments up to a sequence number as decided. The caller holds s.mu.
func (s *stream) settle(sequence int64) {
	s.settled = sequence
	s.settledAt = time.Now()
}

// awaitUpstream returns once the stream is not holding its viewers, or with an error at the
// deadline.
func (s *stream) awaitUpstream(ctx context.Context, deadline time.Time) error {
	s.requested.Store(time.Now().UnixNano())
	for time.Now().Before(deadline) {
		s.mu.Lock()
		phase := s.phase
		changed := s.changed
		s.mu.Unlock()
		if phase != holding {
			return nil
		}
		select {
		case <-changed:
		case <-time.After(time.Until(deadline)):
		case <-s.refiller.background.Done():
			return fmt.Errorf("shutting down: %w", live.ErrOutage)
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	return fmt.Errorf("held for %s: %w", s.refiller.config.Hold, live.ErrOutage)
}

// fail starts holding the stream's viewers, and a recovery if none is running. since is
// when the fetch that failed began.
func (s *stream) fail(since time.Time, up live.Upstream) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.phase == flowing {
		r := &recovery{stream: s, up: up, since: since}
		s.refiller.spawn(r.run)
	}
	s.phase = holding
}

// view returns the playlist for a viewer, or false if the viewer has to wait.
func (s *stream) view(text []byte, up live.Upstream) ([]byte, bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	list := s.parse(text)
	through := int64(math.MaxInt64)
	switch {
	case list == nil:
		return text, true
	case s.phase == flowing:
		s.advance(list, up)
	case s.phase == refilling && list.canEndAt(s.settled):
		through = s.settled
	default:
		s.phase = holding // until the next decision
		return nil, false
	}
	now := time.Now()
	isGap := func(seg segment) bool {
		g := s.gaps[seg.sequence]
		return g != nil && g.uri == seg.uri && (g.reopenAt.IsZero() || now.Before(g.reopenAt))
	}
	return list.render(through, isGap), true
}

// parse reads each version of the playlist once, however many viewers ask.
// The caller holds s.mu.
func (s *stream) parse(text []byte) *playlist {
	if s.latest != nil && bytes.Equal(s.latest.text, text) {
		return s.latest
	}
	list := parsePlaylist(text)
	if list == nil {
		return nil
	}
	// A reply that a newer one has overtaken can be one segment behind. If it is further
	// behind, the encoder has restarted its numbering.
	if s.latest == nil || list.last() < s.settled-1 {
		s.settle(list.last())
		clear(s.gaps)
	}
	maps.DeleteFunc(s.gaps, func(sequence int64, _ *gap) bool { return sequence < list.first()-1 })
	s.latest = list
	return list
}

// advance notes new segments in a flowing stream. The caller holds s.mu.
func (s *stream) advance(list *playlist, up live.Upstream) {
	if list.last() <= s.settled {
		return
	}
	s.settle(list.last())
	if s.refiller.needsSpeed && !s.timing {
		// Viewers are about to ask for this segment, so timing it costs no traffic.
		s.timing = true
		s.refiller.spawn(func(ctx context.Context) {
			_, _ = s.fetch(ctx, up, list.segments[len(list.segments)-1]) // Viewers' own requests will report any error.
			s.mu.Lock()
			defer s.mu.Unlock()
			s.timing = false
		})
	}
}

// fetch brings a segment into the live cache, and learns the link's speed.
func (s *stream) fetch(ctx context.Context, up live.Upstream, seg segment) (time.Duration, error) {
	location, ours := seg.urlFrom(s.path)
	if !ours || seg.gap {
		return 0, nil
	}
	ctx, cancel := context.WithTimeout(ctx, s.refiller.config.Hold)
	defer cancel()
	start := time.Now()
	if _, err := up.Prefetch(ctx, location); err != nil {
		return time.Since(start), err
	}
	took := time.Since(start)
	s.mu.Lock()
	defer s.mu.Unlock()
	s.speed = decide.BlendSpeed(s.speed, seg.duration, took)
	return took, nil
}
