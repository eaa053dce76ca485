package db

import (
	"context"
	"fmt"

	"github.com/jackc/pgx/v5"

	"cacheadvisor/internal/ingest/checkpoint"
	"cacheadvisor/internal/shared/catalog"
)

// FileImport is the transaction in which a file of events, or an access log, is
// counted and given its checkpoint. It is a checkpoint.Store.
//
// Add and AddSums return while Postgres is still storing their rows, so that the caller
// can read the next batch meanwhile. If that fails, the next call returns the error, and
// so does ImportFile. The caller may reuse its slices at once.
type FileImport struct {
	tx     pgx.Tx
	demand demandWriter
	// importCtx bounds the storing, which outlasts the call of Add and so its context too.
	importCtx context.Context
}

// ImportFile commits what load adds if it returns nil, and nothing otherwise.
func (d *DB) ImportFile(ctx context.Context, load func(*FileImport) error) error {
	return d.inTx(ctx, func(tx pgx.Tx) error {
		f := &FileImport{tx: tx, demand: demandWriter{tx: tx}, importCtx: ctx}
		return f.demand.finish(ctx, load(f))
	})
}

// Add adds view events to view_event.
func (f *FileImport) Add(ctx context.Context, demand []catalog.Demand) error {
	return f.add(ctx, demand, false, nil)
}

// AddSums adds rows that each sum up many requests to view_event, and adds the
// watch-through of those requests. Either list may be empty.
func (f *FileImport) AddSums(ctx context.Context, demand []catalog.Demand, watched []catalog.TimedWatchThrough) error {
	return f.add(ctx, demand, true, watched)
}

func (f *FileImport) add(ctx context.Context, demand []catalog.Demand, isSum bool, watched []catalog.TimedWatchThrough) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	return f.demand.add(f.importCtx, demand, isSum, watched)
}

// Find implements checkpoint.Store. It first waits for any other import of a file with
// this head to finish, so that two imports of one file cannot both count it.
func (f *FileImport) Find(ctx context.Context, head int64) ([]checkpoint.Checkpoint, error) {
	if err := f.demand.wait(); err != nil {
		return nil, err
	}
	if err := lockUntilCommit(ctx, f.tx, fmt.Sprint("cacheadvisor file ", head)); err != nil {
		return nil, err
	}
	entries, err := collect(ctx, f.tx, pgx.RowToStructByName[checkpoint.Checkpoint],
		`SELECT file_id AS id, head, name, fingerprint, sketch FROM imported_file WHERE head = $1`, head)
	if err != nil {
		return nil, fmt.Errorf("look up earlier imports: %w", err)
	}
	return entries, nil
}

// Sharing implements checkpoint.Store.
func (f *FileImport) Sharing(ctx context.Context, hashes []int64, otherThan int64) (name string, err error) {
	if err := f.demand.wait(); err != nil {
		return "", err
	}
	err = f.tx.QueryRow(ctx, `SELECT coalesce(min(name), '') FROM imported_file WHERE sketch && $1 AND file_id <> $2`,
		hashes, otherThan).Scan(&name)
	if err != nil {
		return "", fmt.Errorf("look up earlier imports: %w", err)
	}
	return name, nil
}

// Save implements checkpoint.Store.
func (f *FileImport) Save(ctx context.Context, e checkpoint.Checkpoint) error {
	if err := f.demand.wait(); err != nil {
		return err
	}
	_, err := f.tx.Exec(ctx, `
		WITH superseded AS (DELETE FROM imported_file WHERE file_id = $1)
		INSERT INTO imported_file (head, name, fingerprint, sketch) VALUES ($2, $3, $4, $5)`,
		e.ID, e.Head, storable(e.Name), e.Fingerprint, e.Sketch)
	if err != nil {
		return fmt.Errorf("record the import: %w", err)
	}
	return nil
}
