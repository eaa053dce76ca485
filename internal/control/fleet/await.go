package fleet

import (
	"context"
	"time"

	"cacheadvisor/db"
	"cacheadvisor/internal/shared/retry"
)

const awaitInterval = 50 * time.Millisecond

// AwaitPurge returns a purge's progress once it waits for nobody, or else as it
// stands when the patience runs out. Until then it outlasts a Postgres restart.
func AwaitPurge(ctx context.Context, store *db.DB, id string, patience time.Duration) (db.PurgeProgress, error) {
	deadline := time.Now().Add(patience)
	for {
		progress, err := store.PurgeProgress(ctx, id, time.Now())
		settled := err == nil && (len(progress.Lagging) == 0 || progress.Ended(time.Now()))
		if settled || !time.Now().Before(deadline) {
			return progress, err
		}
		if !retry.Sleep(ctx, awaitInterval) {
			return progress, ctx.Err()
		}
	}
}
