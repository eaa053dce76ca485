package db

import (
	"context"
	"time"

	"github.com/jackc/pgx/v5"

	"cacheadvisor/internal/shared/bus"
	"cacheadvisor/internal/shared/catalog"
)

// ErrOffsetMoved means that a batch was not counted, because its partition has
// been read further meanwhile: by another process, or in a commit that seemed to fail.
var ErrOffsetMoved = bus.ErrMoved

// CountViewBatch adds a batch's events and stores its offset in one transaction.
// from is the stored offset that the reader started at, or bus.Oldest for none.
func (d *DB) CountViewBatch(ctx context.Context, from int64, batch bus.Batch, events []catalog.Demand, rejected []Rejection, now time.Time) error {
	return d.inTx(ctx, func(tx pgx.Tx) error {
		if err := holdPosition(ctx, tx, batch, bus.Position{Next: from, Mark: batch.From.Mark}); err != nil {
			return err
		}
		if err := addViewEvents(ctx, tx, events); err != nil {
			return err
		}
		return finishBatch(ctx, tx, batch, rejected, now)
	})
}
