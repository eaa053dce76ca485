package importer

import (
	"context"
	"errors"
	"fmt"

	"cacheadvisor/db"
	"cacheadvisor/internal/ingest/checkpoint"
	"cacheadvisor/internal/ingest/records"
	"cacheadvisor/internal/shared/catalog"
)

// eventBatch keeps a COPY's rows within Postgres's default work_mem, so that the
// trigger's copy of them stays off the disk.
const eventBatch = 25_000

func (im *Importer) events(ctx context.Context, f *records.File, name string, named mentions) (done db.Imported, err error) {
	err = im.countOnce(ctx, func(tx *db.FileImport, store checkpoint.Store) error {
		batch := make([]catalog.Demand, 0, eventBatch)
		filter := checkpoint.NewFilter(store, name, func(e catalog.Demand) (err error) {
			done.Changed++
			named.add(e.PoPID, "", e.TitleID)
			if batch = append(batch, e); len(batch) == eventBatch {
				batch, err = batch[:0], tx.Add(ctx, batch)
			}
			return err
		})
		var text []byte
		for e, err := range f.Events() {
			if err != nil {
				return err
			}
			done.Rows++
			text = f.AppendRow(text[:0])
			if err := errors.Join(filter.Add(ctx, text, e), ctx.Err()); err != nil {
				return fmt.Errorf("%s: %w", name, err)
			}
		}
		if err := filter.Close(ctx); err != nil {
			return fmt.Errorf("%s: %w", name, err)
		}
		return tx.Add(ctx, batch)
	})
	return done, err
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
