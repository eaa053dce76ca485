package importer

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"cacheadvisor/db"
	"cacheadvisor/internal/ingest/checkpoint"
	"cacheadvisor/internal/ingest/records"
	"cacheadvisor/internal/shared/catalog"
)

// eventBatch is how many events go to Postgres in one COPY. Smaller batches spend more
// time on round trips, and larger ones take more memory and are hardly faster.
const eventBatch = 50_000

// events adds those of a file's view events that no earlier import has counted.
func (im *Importer) events(ctx context.Context, f *records.File, name string, named mentions) (done db.Imported, err error) {
	err = im.countOnce(ctx, func(tx *db.FileImport, store checkpoint.Store) error {
		var batch []catalog.Demand
		filter := checkpoint.NewFilter(store, name, func(e catalog.Demand) error {
			done.Changed++
			named.add(e.PoPID, "", e.TitleID)
			batch = append(batch, e)
			if len(batch) < eventBatch {
				return nil
			}
			err := tx.Add(ctx, batch)
			batch = batch[:0]
			return err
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
		return tx.Add(ctx, batch)
	})
	return done, err
}

// countOnce runs load in a transaction, with the checkpoints that it should go by.
func (im *Importer) countOnce(ctx context.Context, load func(*db.FileImport, checkpoint.Store) error) error {
	err := im.Store.ImportFile(ctx, func(tx *db.FileImport) error {
		if im.CountAgain {
			return load(tx, saveOnly{tx})
		}
		return load(tx, tx)
	})
	if _, overlaps := errors.AsType[*checkpoint.OverlapError](err); overlaps {
		return fmt.Errorf("%w: put the new lines in a file of their own, or count them all with --count-again", err)
	}
	return err
}

// saveOnly is a Store that finds no earlier import, but still records this one.
type saveOnly struct{ checkpoint.Store }

func (saveOnly) Find(context.Context, int64) ([]checkpoint.Checkpoint, error) { return nil, nil }

func (saveOnly) Sharing(context.Context, []int64, int64) (string, error) { return "", nil }
