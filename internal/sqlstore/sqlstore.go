// Package sqlstore holds SQL that only the product needs, a file per subject. Package
// db must keep its exported names for users, while the names here are free to change.
// Get a Store from the method Internal of a db.DB or a db.PoPTx.
package sqlstore

import (
	"context"
	"fmt"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
)

// Conn is what a pool and a transaction have in common.
type Conn interface {
	Begin(ctx context.Context) (pgx.Tx, error)
	Exec(ctx context.Context, sql string, args ...any) (pgconn.CommandTag, error)
	Query(ctx context.Context, sql string, args ...any) (pgx.Rows, error)
	QueryRow(ctx context.Context, sql string, args ...any) pgx.Row
	SendBatch(ctx context.Context, batch *pgx.Batch) pgx.BatchResults
	CopyFrom(ctx context.Context, table pgx.Identifier, columns []string, rows pgx.CopyFromSource) (int64, error)
}

// Store runs statements on a pool or in a transaction. On a pool, it is safe for concurrent use.
type Store struct{ conn Conn }

// New returns the Store of a pool or a transaction.
func New(conn Conn) Store { return Store{conn} }

// Exclusively runs fn in a transaction, once no other advisor holds the lock of that name.
func (s Store) Exclusively(ctx context.Context, lock string, fn func(Store) error) error {
	return pgx.BeginFunc(ctx, s.conn, func(tx pgx.Tx) error {
		// The time-out frees the lock of an advisor that vanished without closing its connection.
		_, err := tx.Exec(ctx, `
			SELECT pg_advisory_xact_lock(hashtextextended($1, 0)),
				set_config('idle_in_transaction_session_timeout', '30min', true), set_config('jit', 'off', true)`, lock)
		if err != nil {
			return fmt.Errorf("wait for the lock %q: %w", lock, err)
		}
		return fn(Store{tx})
	})
}

// collect runs a query and turns each row into a T. `what` completes the error "read ...".
func collect[T any](ctx context.Context, s Store, what string, scan pgx.RowToFunc[T], sql string, args ...any) ([]T, error) {
	rows, _ := s.conn.Query(ctx, sql, args...) // CollectRows returns the error
	found, err := pgx.CollectRows(rows, scan)
	if err != nil {
		return nil, fmt.Errorf("read %s: %w", what, err)
	}
	return found, nil
}
