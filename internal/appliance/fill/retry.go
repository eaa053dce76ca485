package fill

import (
	"context"
	"errors"
	"time"

	"cacheadvisor/internal/shared/origin"
	"cacheadvisor/internal/shared/retry"
)

// A file is given up, so that others get a turn, after this many attempts in a
// row or once they have wasted this long.
const (
	maxAttempts = 5
	maxWasted   = 45 * time.Second
)

// errProgress marks an attempt that failed further on than any before, and so is not counted.
var errProgress = errors.New("after some progress")

var fileBackoff = retry.Backoff{Min: 250 * time.Millisecond, Max: 8 * time.Second}

// Retry calls attempt until it succeeds, fails in a way that will not pass, or
// has failed several times. It backs off with jitter, and honours Retry-After.
func Retry(ctx context.Context, attempt func() error) error {
	return retryWith(ctx, fileBackoff, attempt)
}

func retryWith(ctx context.Context, backoff retry.Backoff, attempt func() error) error {
	var wasted time.Duration
	for failures := 1; ; failures++ {
		began := time.Now()
		err := attempt()
		wasted += time.Since(began)
		if errors.Is(err, errProgress) {
			failures, wasted = 1, 0
			backoff.Reset()
		}
		if err == nil || failures == maxAttempts || wasted > maxWasted || !mayPass(err) {
			return err
		}
		if !retry.Sleep(ctx, origin.RetryAfter(err)+backoff.Next()) {
			return ctx.Err()
		}
	}
}

func mayPass(err error) bool {
	kind := origin.KindOf(err)
	return (kind == origin.Temporary || kind == origin.Throttled) && !errors.As(err, new(diskError))
}
