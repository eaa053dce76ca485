package db

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/jackc/pgx/v5"

	"cacheadvisor/internal/shared/bus"
	"cacheadvisor/internal/shared/catalog"
)

// ErrOffsetMoved means that a batch was not counted, because its partition has
// been read further meanwhile: by another process, or in a commit that seemed to fail.
var ErrOffsetMoved = errors.New("the partition's stored offset has moved")

// CountViewBatch adds a batch's events and stores its offset in one transaction.
// from is the stored offset that the reader started at, or bus.Oldest for none.
func (d *DB) CountViewBatch(ctx context.Context, from int64, batch bus.Batch, events []catalog.Demand, rejected []Rejection, now time.Time) error {
	return d.inTx(ctx, func(tx pgx.Tx) error {
		if err := lockUntilCommit(ctx, tx, fmt.Sprint("cacheadvisor partition ", batch.Partition, " of ", batch.Topic)); err != nil {
			return err
		}
		var stored int64
		err := tx.QueryRow(ctx, `SELECT coalesce(max(next_offset), $3) FROM topic_offset WHERE topic = $1 AND partition = $2`,
			batch.Topic, batch.Partition, bus.Oldest).Scan(&stored)
		if err != nil {
			return fmt.Errorf("read the offset of %s: %w", batch.Topic, err)
		}
		if stored != from {
			return ErrOffsetMoved
		}
		if err := addViewEvents(ctx, tx, events); err != nil {
			return err
		}
		return finishBatch(ctx, tx, batch, rejected, now)
	})
}
