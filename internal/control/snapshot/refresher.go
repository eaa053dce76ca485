package snapshot

import (
	"context"
	"sync"
	"time"

	"cacheadvisor/internal/shared/retry"
)

// A refresher runs a load function at intervals, and sooner for a caller who
// needs a change that has been announced. One load serves all who wait, so the
// number of loads depends on the number of changes and not on the number of callers.
type refresher struct {
	wake chan struct{}

	mu sync.Mutex
	// changes counts the announcements, and loaded is what it was when the last
	// finished load began.
	changes, loaded int64
	err             error         // of the last load
	finished        chan struct{} // closed when the next load finishes
}

func newRefresher() *refresher {
	return &refresher{wake: make(chan struct{}, 1), changes: 1, finished: make(chan struct{})}
}

// announce notes that what was loaded may be out of date. It does not block.
func (r *refresher) announce() {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.changes++
}

// await waits for a load that began after the latest announcement, and returns its error.
func (r *refresher) await(ctx context.Context, patience time.Duration) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	needed := r.changes
	if r.loaded >= needed {
		return r.err
	}
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	for r.loaded < needed {
		if ctx.Err() != nil {
			return ctx.Err()
		}
		finished := r.finished
		select {
		case r.wake <- struct{}{}:
		default:
		}
		r.mu.Unlock()
		select {
		case <-finished:
		case <-ctx.Done():
		}
		r.mu.Lock()
	}
	return r.err
}

// run loads until ctx is done. It tells load whether anything has been announced.
func (r *refresher) run(ctx context.Context, interval time.Duration, what string, load func(ctx context.Context, announced bool) error) {
	retry.Every(ctx, interval, r.wake, what, func() error {
		r.mu.Lock()
		changes := r.changes
		announced := changes > r.loaded || r.err != nil
		// This load serves whoever has asked so far.
		select {
		case <-r.wake:
		default:
		}
		r.mu.Unlock()

		err := load(ctx, announced)

		r.mu.Lock()
		defer r.mu.Unlock()
		r.loaded = changes
		r.err = err
		close(r.finished)
		r.finished = make(chan struct{})
		return err
	})
}
