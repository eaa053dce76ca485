package fleet

import (
	"context"
	"time"

	"cacheadvisor/db"
	"cacheadvisor/internal/shared/retry"
)

const (
	awaitInterval = 50 * time.Millisecond
	// lastLook is how far past the patience Postgres may take to answer.
	lastLook = 10 * time.Second
)

// AwaitPurge returns a purge's progress once it waits for nobody, or else as it
// stands when the patience runs out. Until then it outlasts a Postgres restart.
func AwaitPurge(ctx context.Context, store *db.DB, id string, patience time.Duration) (db.PurgeProgress, error) {
	deadline := time.Now().Add(patience)
	ctx, cancel := context.WithDeadline(ctx, deadline.Add(lastLook))
	defer cancel()
	for {
		progress, err := store.PurgeProgress(ctx, id, time.Now())
		if err == nil && progress.State != "waiting" || !time.Now().Before(deadline) {
			return progress, err
		}
		if !retry.Sleep(ctx, awaitInterval) {
			return progress, ctx.Err()
		}
	}
}
