package fill

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"

	"cacheadvisor/internal/shared/retry"
)

// burstsPerSecond sets how much a rate limiter may save up: the bytes of a twentieth of a
// second.
const burstsPerSecond = 20

// lane works through the hot or the nightly part of a plan, with its own
// streams and rate. It starts a rendition once all files of the one before are
// under way, which keeps both the order and the streams busy.
type lane struct {
	hot     bool
	streams chan struct{} // holds a value for each file under way
	wake    chan struct{}
	limiter atomic.Pointer[rate.Limiter] // nil for no limit

	// Guarded by Engine.mu.
	own    *rate.Limiter // what limiter points to, unless the lane shares another's rate
	cursor int           // the next item to consider; those before it were not due
}

func newLane(hot bool, streams int) *lane {
	return &lane{hot: hot, streams: make(chan struct{}, streams), wake: make(chan struct{}, 1)}
}

// rewind wakes the lane, and has it start from the plan's first item.
func (l *lane) rewind() {
	l.cursor = 0
	select {
	case l.wake <- struct{}{}:
	default:
	}
}

func (l *lane) setRate(bytesPerSecond int64) {
	if bytesPerSecond <= 0 {
		l.own = nil
	} else if l.own == nil || l.own.Limit() != rate.Limit(bytesPerSecond) {
		l.own = rate.NewLimiter(rate.Limit(bytesPerSecond), int(bytesPerSecond/burstsPerSecond)+1)
	}
	l.limiter.Store(l.own)
}

func (l *lane) shareRate(other *lane) { l.limiter.Store(other.own) }

// pace waits until n more bytes fit the lane's rate. The rate may change meanwhile.
func (l *lane) pace(ctx context.Context, n int) error {
	for limiter := l.limiter.Load(); limiter != nil && n > 0; limiter = l.limiter.Load() {
		step := min(n, limiter.Burst())
		if err := limiter.WaitN(ctx, step); err != nil {
			return err
		}
		n -= step
	}
	return ctx.Err()
}

// runLane starts one job after another, until ctx is done.
func (e *Engine) runLane(ctx context.Context, l *lane) {
	var finishing sync.WaitGroup
	defer finishing.Wait()
	outage := retry.Service()
	for ctx.Err() == nil {
		jobCtx, cancel := context.WithCancel(ctx)
		j := e.nextJob(l, cancel)
		if j == nil {
			cancel()
			select {
			case <-ctx.Done():
			case <-l.wake:
			}
			continue
		}
		err := j.start(jobCtx)
		unlisted := errors.Is(err, errNoListing) && jobCtx.Err() == nil
		finishing.Go(func() { j.finish(jobCtx) })
		if unlisted {
			// The advisor is probably down, so the next rendition would fail too.
			outage.Pause(ctx, "start a fill", err)
		} else {
			outage.Reset()
		}
	}
}

// nextJob returns nil if nothing is due.
func (e *Engine) nextJob(l *lane, cancel context.CancelFunc) *job {
	e.mu.Lock()
	defer e.mu.Unlock()
	for _, j := range e.jobs {
		if j.stopping {
			return nil // Its rendition may be due again, ahead of any other.
		}
	}
	if e.plan == nil {
		return nil
	}
	now := time.Now()
	j := e.nextInRound(l, now)
	if j == nil && !l.hot && e.open && e.startRound(now) {
		l.cursor = 0
		j = e.nextInRound(l, now)
	}
	if j != nil {
		j.cancel = cancel
		e.jobs[j.wanted.ID] = j
	}
	return j
}

// nextInRound moves a lane's cursor to the next rendition that is due. The caller holds mu.
func (e *Engine) nextInRound(l *lane, now time.Time) *job {
	for ; l.cursor < len(e.plan.items); l.cursor++ {
		it := e.plan.items[l.cursor]
		if it.Hot != l.hot || !e.isDue(it, now) {
			continue
		}
		j := &job{engine: e, lane: l, wanted: it.Wanted, required: it.expected.Required, target: it.planned}
		switch {
		case it.Hot:
			j.fetch = true
		case e.open && (it.target > it.done || it.target == it.planned):
			j.fetch = true
			j.target = it.target
		case !it.needsCheck:
			continue
		}
		it.needsCheck = false
		return j
	}
	return nil
}

func (l *lane) name() string {
	if l.hot {
		return "hot"
	}
	return "nightly"
}
