package fill

import (
	"context"
	"errors"
	"time"

	"cacheadvisor/internal/shared/origin"
	"cacheadvisor/internal/shared/retry"
)

// maxAttempts at one file in a row. After that its rendition fails, and makes way for others.
const maxAttempts = 5

// errProgress marks an attempt that failed further on than any before, and so is not counted.
var errProgress = errors.New("after some progress")

var fileBackoff = retry.Backoff{Min: 250 * time.Millisecond, Max: 8 * time.Second}

// Retry calls attempt until it succeeds, fails in a way that will not pass, or
// has failed several times. It backs off with jitter, and honours Retry-After.
func Retry(ctx context.Context, attempt func() error) error {
	return retryWith(ctx, fileBackoff, attempt)
}

func retryWith(ctx context.Context, backoff retry.Backoff, attempt func() error) error {
	for failures := 1; ; failures++ {
		err := attempt()
		if errors.Is(err, errProgress) {
			failures = 1
			backoff.Reset()
		}
		if err == nil || failures == maxAttempts || !mayPass(err) {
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
