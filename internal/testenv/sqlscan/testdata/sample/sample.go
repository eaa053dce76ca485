// Package sample builds statements in each way that sqlscan follows.
package sample

import (
	"context"
	"fmt"
	"os"

	"github.com/jackc/pgx/v5"
)

func count(ctx context.Context, tx pgx.Tx, table, column string) {
	tx.QueryRow(ctx, fmt.Sprintf(`SELECT count(%s) FROM %s`, column, table))
}

func where(column string) string { return ` WHERE ` + column + ` = ';'` }

func known(ctx context.Context, tx pgx.Tx, sorted bool) {
	count(ctx, tx, "a", "x")
	count(ctx, tx, "b", "y")
	for _, table := range []string{"c", "d"} {
		tx.Exec(ctx, `LOCK `+table+`; DELETE FROM `+table+where("z"))
	}
	sql := `SELECT 1`
	if sorted {
		sql += ` ORDER BY 1`
	}
	new(pgx.Batch).Queue(sql)
}

func unknown(ctx context.Context, tx pgx.Tx) { tx.Exec(ctx, os.Getenv("SQL")) }

// Not prepared: the user writes the statement.
func exempt(ctx context.Context, tx pgx.Tx) { tx.Exec(ctx, os.Getenv("OTHER")) }
