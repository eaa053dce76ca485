package importer

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"golang.org/x/sync/errgroup"

	"cacheadvisor/db"
	"cacheadvisor/internal/ingest/checkpoint"
	"cacheadvisor/internal/ingest/records"
	"cacheadvisor/internal/shared/catalog"
)

// eventBatch is how many events go to Postgres in one COPY.
const eventBatch = 25_000

func (im *Importer) events(ctx context.Context, f *records.File, name string, named mentions) (done db.Imported, err error) {
	err = im.countOnce(ctx, func(tx *db.FileImport, store checkpoint.Store) error {
		w := &eventWriter{store: store, tx: tx}
		defer w.wait() //nolint:errcheck // On success, flush has returned this error.
		filter := checkpoint.NewFilter(w, name, func(e catalog.Demand) error {
			done.Changed++
			named.add(e.PoPID, "", e.TitleID)
			return w.add(ctx, e)
		})
		var text []byte
		for e, err := range f.Events() {
			if err != nil {
				return err
			}
			done.Rows++
			text = f.AppendRow(text[:0])
			if err := cmp.Or(filter.Add(ctx, text, e), ctx.Err()); err != nil {
				return fmt.Errorf("%s: %w", name, err)
			}
		}
		if err := filter.Close(ctx); err != nil {
			return fmt.Errorf("%s: %w", name, err)
		}
		return w.flush(ctx)
	})
	return done, err
}

// eventWriter lets Postgres store one batch of events while the next is being read.
// It also stands in for the checkpoints, which share the transaction and so have to
// wait for that batch.
type eventWriter struct {
	store            checkpoint.Store
	tx               *db.FileImport
	filling, sending []catalog.Demand
	sender           errgroup.Group
}

func (w *eventWriter) wait() error { return w.sender.Wait() }

func (w *eventWriter) add(ctx context.Context, e catalog.Demand) error {
	w.filling = append(w.filling, e)
	if len(w.filling) < eventBatch {
		return nil
	}
	if err := w.wait(); err != nil {
		return err
	}
	w.filling, w.sending = w.sending[:0], w.filling
	w.sender.Go(func() error { return w.tx.Add(ctx, w.sending) })
	return nil
}

func (w *eventWriter) flush(ctx context.Context) error {
	if err := w.wait(); err != nil {
		return err
	}
	return w.tx.Add(ctx, w.filling)
}

func (w *eventWriter) Find(ctx context.Context, head int64) ([]checkpoint.Checkpoint, error) {
	if err := w.wait(); err != nil {
		return nil, err
	}
	return w.store.Find(ctx, head)
}

func (w *eventWriter) Sharing(ctx context.Context, hashes []int64, otherThan int64) (string, error) {
	if err := w.wait(); err != nil {
		return "", err
	}
	return w.store.Sharing(ctx, hashes, otherThan)
}

func (w *eventWriter) Save(ctx context.Context, c checkpoint.Checkpoint) error {
	if err := w.wait(); err != nil {
		return err
	}
	return w.store.Save(ctx, c)
}

// countOnce runs load in a transaction, with the checkpoints that it should go by.
func (im *Importer) countOnce(ctx context.Context, load func(*db.FileImport, checkpoint.Store) error) error {
	err := im.Store.ImportFile(ctx, func(tx *db.FileImport) error {
		if im.CountAgain {
			return load(tx, forgetful{tx})
		}
		return load(tx, tx)
	})
	if _, overlaps := errors.AsType[*checkpoint.OverlapError](err); overlaps {
		return fmt.Errorf("%w: put the new lines in a file of their own, or count them all with --count-again", err)
	}
	return err
}

// forgetful finds no earlier import, but still records this one.
type forgetful struct{ checkpoint.Store }

func (forgetful) Find(context.Context, int64) ([]checkpoint.Checkpoint, error) { return nil, nil }

func (forgetful) Sharing(context.Context, []int64, int64) (string, error) { return "", nil }
