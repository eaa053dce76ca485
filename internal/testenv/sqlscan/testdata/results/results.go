// Package results scans rows by name in each way that sqlscan follows.
package results

import (
	"context"

	"github.com/jackc/pgx/v5"
)

type title struct{ TitleID string }

type watched struct {
	title
	Views   int
	Name    string `db:"label"`
	Skipped string `db:"-"`
	private string
}

func collect[T any](ctx context.Context, tx pgx.Tx, scan pgx.RowToFunc[T], sql string) {
	rows, _ := tx.Query(ctx, sql)
	pgx.CollectRows(rows, scan)
}

func known(ctx context.Context, tx pgx.Tx) {
	collect(ctx, tx, pgx.RowToStructByName[title], `SELECT 1`)
	rows, _ := tx.Query(ctx, `SELECT 2`)
	pgx.CollectRows(rows, pgx.RowToStructByNameLax[watched])
	rows, _ = tx.Query(ctx, `SELECT 3`)
	pgx.CollectRows(rows, pgx.RowToStructByName[title])
	new(pgx.Batch).Queue(`SELECT 4`).Query(func(rows pgx.Rows) error {
		_, err := pgx.CollectRows(rows, pgx.RowToStructByName[title])
		return err
	})
}

func unknown(rows pgx.Rows) { pgx.CollectRows(rows, pgx.RowToStructByName[title]) }
