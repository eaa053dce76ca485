package db

import (
	"context"
	"fmt"
	"iter"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5"

	"cacheadvisor/internal/sqlstore"
)

// Names of the advisory locks that imports take.
const (
	catalogLock = "cacheadvisor catalog"
	demandLock  = sqlstore.DemandLock
)

// Imported says what an import did. Every import is one transaction, and a
// second one of the same rows changes nothing.
type Imported struct {
	Rows    int64 // given
	Changed int64 // added or altered
	Removed int64 // files that left the catalogue
}

// Values lets an import take rows that are already in memory.
func Values[T any](rows []T) iter.Seq2[T, error] {
	return func(yield func(T, error) bool) {
		for _, row := range rows {
			if !yield(row, nil) {
				return
			}
		}
	}
}

// loader imports one kind of row. COPY has no ON CONFLICT, so the rows go to a
// temporary table first, and one statement merges them.
type loader[T any] struct {
	table   string // the temporary table is named staged_<table>
	columns []string
	values  func(T) []any
	lock    string // the advisory lock to hold from before the merge until the commit
	merge   string
	// before and after run on either side of the merge. Each may be nil.
	before, after func(context.Context, pgx.Tx) error
}

func (l loader[T]) load(ctx context.Context, d *DB, rows iter.Seq2[T, error]) (done Imported, err error) {
	err = d.inTx(ctx, func(tx pgx.Tx) error {
		done.Rows, err = stage(ctx, tx, l.table, l.table, l.columns, rows, l.values)
		if err != nil {
			return err
		}
		if err := lockUntilCommit(ctx, tx, l.lock); err != nil {
			return err
		}
		if l.before != nil {
			if err := l.before(ctx, tx); err != nil {
				return err
			}
		}
		merged, err := tx.Exec(ctx, l.merge)
		if err != nil {
			return fmt.Errorf("import into %s: %w", l.table, err)
		}
		done.Changed = merged.RowsAffected()
		if l.after == nil {
			return nil
		}
		return l.after(ctx, tx)
	})
	return done, err
}

// stage copies rows to the temporary table staged_<name>, whose columns have
// the types of those in like. An error from rows is returned as it is.
func stage[T any](ctx context.Context, tx pgx.Tx, name, like string, columns []string,
	rows iter.Seq2[T, error], values func(T) []any,
) (int64, error) {
	name = "staged_" + name
	_, err := tx.Exec(ctx, `CREATE TEMP TABLE `+name+` ON COMMIT DROP AS
		SELECT `+strings.Join(columns, ", ")+`, 0::bigint AS row_number FROM `+like+` WITH NO DATA`)
	if err != nil {
		return 0, fmt.Errorf("prepare the import: %w", err)
	}
	next, stop := iter.Pull2(rows)
	defer stop()
	var readErr error
	var n int64
	_, err = tx.CopyFrom(ctx, pgx.Identifier{name}, append(slices.Clip(columns), "row_number"),
		pgx.CopyFromFunc(func() ([]any, error) {
			row, err, ok := next()
			if !ok || err != nil {
				readErr = err
				return nil, nil
			}
			n++
			return append(values(row), n), nil
		}))
	if readErr != nil {
		return 0, readErr
	}
	if err == nil {
		_, err = tx.Exec(ctx, `ANALYZE `+name)
	}
	if err != nil {
		return 0, fmt.Errorf("copy rows to Postgres: %w", err)
	}
	return n, nil
}

func lockUntilCommit(ctx context.Context, tx pgx.Tx, name string) error {
	if _, err := tx.Exec(ctx, `SELECT pg_advisory_xact_lock(hashtextextended($1, 0))`, name); err != nil {
		return fmt.Errorf("wait for the lock %q: %w", name, err)
	}
	return nil
}

// Names holds identifiers that a file refers to.
type Names struct{ PoPs, Regions, Titles []string }

// Sizeless returns, in order, those of the titles that have neither a size nor files.
func (d *DB) Sizeless(ctx context.Context, titleIDs []string) ([]string, error) {
	ids, err := collect(ctx, d.pool, pgx.RowTo[string], `
		SELECT title_id FROM title WHERE title_id = ANY($1) AND size_bytes = 0
		EXCEPT SELECT title_id FROM rendition WHERE NOT retired ORDER BY 1`, titleIDs)
	if err != nil {
		return nil, fmt.Errorf("look up the titles' sizes: %w", err)
	}
	return ids, nil
}

// Unlisted returns, in order, those of the names that are not in the fleet or the catalogue.
func (d *DB) Unlisted(ctx context.Context, names Names) (unlisted Names, err error) {
	unlisted, err = collectOne(ctx, d.pool, pgx.RowToStructByName[Names], `
		SELECT ARRAY(SELECT unnest($1::text[]) EXCEPT SELECT pop_id FROM pop ORDER BY 1) AS pops,
			ARRAY(SELECT unnest($2::text[]) EXCEPT SELECT region FROM pop ORDER BY 1) AS regions,
			ARRAY(SELECT unnest($3::text[]) EXCEPT SELECT title_id FROM title ORDER BY 1) AS titles`,
		names.PoPs, names.Regions, names.Titles)
	if err != nil {
		return unlisted, fmt.Errorf("look up PoPs and titles: %w", err)
	}
	return unlisted, nil
}

// upsert returns the merge for a table whose rows replace those with their key.
// If several staged rows have one key, the last wins. key and rest are lists of columns.
func upsert(table, key, rest string) string {
	return fmt.Sprintf(`
		INSERT INTO %[1]s AS old (%[2]s, %[3]s)
		SELECT DISTINCT ON (%[2]s) %[2]s, %[3]s FROM staged_%[1]s ORDER BY %[2]s, row_number DESC
		ON CONFLICT (%[2]s) DO UPDATE SET (%[3]s) = ROW(%[5]s) WHERE ROW(%[4]s) IS DISTINCT FROM ROW(%[5]s)`,
		table, key, rest, qualified("old", rest), qualified("excluded", rest))
}

func qualified(table, columns string) string {
	return table + "." + strings.ReplaceAll(columns, ", ", ", "+table+".")
}
