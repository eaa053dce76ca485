// Package retry spaces out attempts at something that keeps failing.
package retry

import (
	"context"
	"log/slog"
	"math/rand/v2"
	"time"
)

// maxDoublings keeps the delay from overflowing.
const maxDoublings = 20

// Backoff doubles its delay after each failure, from Min up to Max.
type Backoff struct {
	Min, Max time.Duration
	failures int
}

// Next returns the delay before the next attempt: between half and all of the
// current step, so that a fleet that failed together does not retry together.
func (b *Backoff) Next() time.Duration {
	step := min(b.Max, b.Min<<min(b.failures, maxDoublings))
	b.failures++
	return step/2 + rand.N(step/2+1)
}

// Reset goes back to the shortest delay.
func (b *Backoff) Reset() { b.failures = 0 }

// Pause logs a failure and waits out the next delay. Only the 1st, 2nd, 4th,
// 8th… failure in a row is logged, so an outage does not flood the log. It
// returns false once ctx is done.
func (b *Backoff) Pause(ctx context.Context, what string, err error) bool {
	if ctx.Err() != nil {
		return false
	}
	delay := b.Next()
	isPowerOfTwo := b.failures&(b.failures-1) == 0
	if isPowerOfTwo {
		slog.Warn("cannot "+what+"; will retry", "failures", b.failures, "error", err)
	}
	return Sleep(ctx, delay)
}

// Sleep waits for d, and returns false if ctx is done first.
func Sleep(ctx context.Context, d time.Duration) bool {
	timer := time.NewTimer(d)
	defer timer.Stop()
	select {
	case <-ctx.Done():
		return false
	case <-timer.C:
		return true
	}
}

// Service returns the backoff for a dependency that is expected back soon.
func Service() Backoff { return Backoff{Min: 100 * time.Millisecond, Max: 3 * time.Second} }

// Until calls attempt until it succeeds, and returns false if ctx is done first.
func Until(ctx context.Context, what string, attempt func() error) bool {
	backoff := Service()
	for {
		err := attempt()
		if err == nil {
			return true
		}
		if !backoff.Pause(ctx, what, err) {
			return false
		}
	}
}

// Every calls step at once, and again after each interval, until ctx is done. A step that
// fails is retried as Until does. A value on wake, which may be nil, cuts an interval
// short. In the log, what follows the word "cannot".
func Every(ctx context.Context, interval time.Duration, wake <-chan struct{}, what string, step func() error) {
	for Until(ctx, what, step) {
		select {
		case <-ctx.Done():
			return
		case <-wake:
		case <-time.After(interval):
		}
	}
}
