package disk

import (
	"context"
	"time"

	"cacheadvisor/internal/shared/retry"
	"cacheadvisor/internal/shared/score"
)

// longestPause bounds a paced fill's sleep, so that it notices a new plan's level.
const longestPause = 100 * time.Millisecond

// Missed records bytes that were fetched from outside the PoP for a viewer.
func (d *Disk) Missed(bytes int64, now time.Time) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.pacer.Missed(float64(bytes), now)
}

// Filled records bytes that a fill has fetched without waiting. A negative amount
// gives back what AwaitPace allowed and the fill did not use.
func (d *Disk) Filled(bytes int64) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.pacer.Filled(float64(bytes), d.now())
}

// AwaitPace waits until a fill can fetch the given bytes and stay under the
// billed level, and then counts them as fetched.
func (d *Disk) AwaitPace(ctx context.Context, bytes int64) error {
	for {
		d.mu.Lock()
		now := d.now()
		wait := d.pacer.Wait(float64(bytes), now)
		if wait == 0 {
			d.pacer.Filled(float64(bytes), now)
		}
		d.mu.Unlock()
		if wait == 0 {
			return nil
		}
		if !retry.Sleep(ctx, min(wait, longestPause)) {
			return ctx.Err()
		}
	}
}

// NextRound sets how far to fill each start next; see score.Model.NextRound.
func (d *Disk) NextRound(starts []score.Start) {
	d.lock(d.now())
	defer d.mu.Unlock()
	d.scores.NextRound(starts, d.pacer.RoundBytes(), score.Turnover(d.capacity, d.upstream))
}
