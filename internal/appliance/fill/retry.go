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

// errProgress marks a failed attempt that got further than any before it. Such an attempt
// restarts the count of failures.
var errProgress = errors.New("after some progress")

var fileBackoff = retry.Backoff{Min: 250 * time.Millisecond, Max: 8 * time.Second}

// Retry calls attempt until it succeeds, fails permanently, or has failed several times. It
// backs off with jitter, and honours Retry-After.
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
			failures = 1
			wasted = 0
			backoff.Reset()
		}
		if err == nil || failures == maxAttempts || wasted > maxWasted || !isRetryable(err) {
			return err
		}
		if !retry.Sleep(ctx, origin.RetryAfter(err)+backoff.Next()) {
			return ctx.Err()
		}
	}
}

func isRetryable(err error) bool {
	kind := origin.KindOf(err)
	return (kind == origin.Temporary || kind == origin.Throttled) && !isDiskError(err)
}
