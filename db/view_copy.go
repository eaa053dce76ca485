package db

import (
	"cmp"
	"context"
	"fmt"
	"slices"

	"github.com/jackc/pgx/v5"
	"golang.org/x/sync/errgroup"

	"cacheadvisor/internal/shared/catalog"
	"cacheadvisor/internal/sqlstore"
)

// addViewEvents adds rows that are each one view to the history. The next roll-up
// counts them, and works out their watch-through from their bytes.
func addViewEvents(ctx context.Context, tx pgx.Tx, events []catalog.Demand) error {
	w := &demandWriter{tx: tx}
	return w.finish(ctx, w.add(ctx, events, false, nil))
}

// addRequestSums adds rows that each sum up many requests to the history. Their bytes
// do not say where any viewer stopped, so the caller states their watch-through.
func addRequestSums(ctx context.Context, tx pgx.Tx, sums []catalog.Demand, watched []catalog.TimedWatchThrough) error {
	w := &demandWriter{tx: tx}
	return w.finish(ctx, w.add(ctx, sums, true, watched))
}

// demandWriter has the effect of an INSERT into view_event and of that table's trigger.
// It writes to the partitions and queues the rows itself, because a trigger on the
// parent table makes COPY insert one row at a time.
//
// A batch is stored in the background, so that the caller can read and encode the next
// meanwhile. Nothing else may use the transaction before wait or finish has returned.
type demandWriter struct {
	tx      pgx.Tx
	storing errgroup.Group
	// partitions is nil until there has been a row. first and last are the span
	// of all the rows, in Unix seconds.
	partitions  *sqlstore.Partitions
	first, last int64
}

// add starts to store a batch, once the one before it is stored. It keeps neither slice.
func (w *demandWriter) add(ctx context.Context, demand []catalog.Demand, isSum bool, watched []catalog.TimedWatchThrough) error {
	encoded, err := encodeDemand(demand, isSum)
	if err != nil {
		return err
	}
	watched = slices.Clone(watched)
	if err := w.wait(); err != nil {
		return err
	}
	w.storing.Go(func() error {
		if err := w.store(ctx, encoded); err != nil {
			return fmt.Errorf("add view events: %w", err)
		}
		return addWatchThrough(ctx, w.tx, watched)
	})
	return nil
}

// wait returns once no batch is being stored, with the error of any that failed.
func (w *demandWriter) wait() error { return w.storing.Wait() }

// finish must come before the commit or the rollback. It returns the caller's own
// error if there is one, and otherwise completes the writing.
func (w *demandWriter) finish(ctx context.Context, callerErr error) error {
	err := cmp.Or(callerErr, w.wait())
	if err != nil || w.partitions == nil {
		return err
	}
	return announceLateViews(ctx, w.tx, w.first, w.last)
}

func (w *demandWriter) store(ctx context.Context, e *encodedDemand) error {
	if len(e.events) == 0 {
		return nil
	}
	if w.partitions == nil {
		// Every writer takes this lock, which keeps the partitions as they are until the commit.
		if _, err := w.tx.Exec(ctx, `LOCK ONLY view_event IN ROW EXCLUSIVE MODE`); err != nil {
			return err
		}
		partitions, err := sqlstore.New(w.tx).Partitions(ctx, sqlstore.ViewEvents)
		if err != nil {
			return err
		}
		w.partitions = &partitions
		w.first, w.last = e.first, e.last
	}
	w.first = min(w.first, e.first)
	w.last = max(w.last, e.last)

	byPartition := map[string][][]byte{}
	for day, rows := range e.events {
		partition := w.partitions.For(day)
		byPartition[partition] = append(byPartition[partition], rows)
	}
	for partition, rows := range byPartition {
		if err := copyBinary(ctx, w.tx, partition+eventColumns, rows...); err != nil {
			return err
		}
	}
	return copyBinary(ctx, w.tx, `view_pending_batch`+pendingColumns, e.pending)
}

// announceLateViews tells WatchLateViews which part of a span of Unix seconds is over a minute old.
func announceLateViews(ctx context.Context, tx pgx.Tx, first, last int64) error {
	_, err := tx.Exec(ctx, `
		SELECT pg_notify('late_views', $1::bigint || ' ' || least($2::bigint, late_before))
		FROM CAST(floor(extract(epoch FROM statement_timestamp() - interval '1 minute')) AS bigint) late_before
		WHERE $1::bigint <= late_before`, first, last)
	if err != nil {
		return fmt.Errorf("announce late view events: %w", err)
	}
	return nil
}
