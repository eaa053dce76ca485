// Package db holds Cache Advisor's SQL, with a file for each subject. Start with Open,
// which returns a DB, and DB.Migrate.
//
// Postgres is the source of truth: whatever the fleet is told has first been committed
// here, together with its event in the outbox. Plans are changed through a PoPTx, which
// DB.LockPoP provides.
//
// What this package exports keeps working in later releases. Statements that only Cache
// Advisor's own programs need are in internal/sqlstore.
package db

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgtype"
	"github.com/jackc/pgx/v5/pgxpool"
)

const (
	connectTimeout = 10 * time.Second
	// defaultPoolSize is above pgx's default of four. The services of 'advisor serve'
	// share the pool, and those that hold a connection for long would otherwise starve the
	// API.
	defaultPoolSize = 16
	// describedQueries is the size of the cache of query descriptions. It has room for
	// every query in this package.
	describedQueries = 512
)

// ErrNotFound is wrapped by the errors of lookups that match nothing.
var ErrNotFound = errors.New("not found")

// DB is a pool of connections. It is safe for concurrent use.
type DB struct {
	pool *pgxpool.Pool
	// pooled is set behind a pooler such as PgBouncer, where no state outlasts a transaction.
	pooled bool
}

// querier is what a pool and a transaction have in common.
type querier interface {
	Exec(ctx context.Context, sql string, args ...any) (pgconn.CommandTag, error)
	Query(ctx context.Context, sql string, args ...any) (pgx.Rows, error)
	QueryRow(ctx context.Context, sql string, args ...any) pgx.Row
	SendBatch(ctx context.Context, batch *pgx.Batch) pgx.BatchResults
}

// Open connects to Postgres. It does not look at the schema; see CheckSchema.
func Open(ctx context.Context, url string) (*DB, error) {
	config, err := pgxpool.ParseConfig(url)
	if err != nil {
		// pgx quotes the URL, and cannot find the password in a malformed one.
		return nil, errors.New("the database URL is not valid: write postgres://user:password@host:port/database")
	}
	if !strings.Contains(url, "pool_max_conns") {
		config.MaxConns = defaultPoolSize
	}
	if config.ConnConfig.ConnectTimeout == 0 {
		config.ConnConfig.ConnectTimeout = connectTimeout
	}
	config.AfterConnect = func(_ context.Context, conn *pgx.Conn) error {
		conn.TypeMap().RegisterType(&pgtype.Type{
			Name: "timestamptz", OID: pgtype.TimestamptzOID,
			Codec: &pgtype.TimestamptzCodec{ScanLocation: time.UTC},
		})
		return nil
	}
	pooled, err := isBehindPooler(ctx, config.ConnConfig)
	if err != nil {
		return nil, fmt.Errorf("connect to Postgres: %w", err)
	}
	// CacheDescribe names no prepared statement, so it works behind any pooler. A URL
	// may ask for another mode for that reason, but those send and return values as text,
	// and the queries here depend on pgx knowing their types. So it replaces them too.
	if pooled || config.ConnConfig.DefaultQueryExecMode != pgx.QueryExecModeCacheStatement {
		config.ConnConfig.DefaultQueryExecMode = pgx.QueryExecModeCacheDescribe
		config.ConnConfig.DescriptionCacheCapacity = max(config.ConnConfig.DescriptionCacheCapacity, describedQueries)
	}
	pool, err := pgxpool.NewWithConfig(ctx, config)
	if err != nil {
		return nil, fmt.Errorf("connect to Postgres: %w", err)
	}
	return &DB{pool: pool, pooled: pooled}, nil
}

// isBehindPooler compares the process id that the server gives on connecting with that
// of the backend which runs a query. A pooler makes the first one up, so they differ.
func isBehindPooler(ctx context.Context, config *pgx.ConnConfig) (bool, error) {
	conn, err := pgx.ConnectConfig(ctx, config)
	if err != nil {
		return false, err
	}
	defer conn.Close(ctx)
	var pid int64
	err = conn.QueryRow(ctx, `SELECT pg_backend_pid()`, pgx.QueryExecModeSimpleProtocol).Scan(&pid)
	return pid != int64(conn.PgConn().PID()), err
}

// Close waits for running queries and closes every connection.
func (d *DB) Close() { d.pool.Close() }

// Ping reports whether Postgres answers.
func (d *DB) Ping(ctx context.Context) error { return d.pool.Ping(ctx) }

// inTx runs fn in a transaction, which commits if fn returns nil.
func (d *DB) inTx(ctx context.Context, fn func(pgx.Tx) error) error {
	return pgx.BeginFunc(ctx, d.pool, fn)
}

// inBriefTx is like inTx, for work whose locks a purge may have to wait for. If this
// process freezes or is cut off, Postgres ends the transaction and frees the locks. The
// time-out is longer than publishing to Kafka can take.
func (d *DB) inBriefTx(ctx context.Context, fn func(pgx.Tx) error) error {
	const begin = `BEGIN; SET LOCAL idle_in_transaction_session_timeout = '45s'`
	return pgx.BeginTxFunc(ctx, d.pool, pgx.TxOptions{BeginQuery: begin}, fn)
}

// inSnapshot runs fn in a read-only transaction whose queries all see one moment.
func (d *DB) inSnapshot(ctx context.Context, fn func(pgx.Tx) error) error {
	return pgx.BeginTxFunc(ctx, d.pool, pgx.TxOptions{IsoLevel: pgx.RepeatableRead, AccessMode: pgx.ReadOnly}, fn)
}

// collect runs a query and turns each row into a T.
//
// A result of several columns is read into a struct by name, with pgx.RowToStructByName
// or, for very many rows, sqlstore.ForEachNamed. Names match without regard to case
// and underscores, and package sqlscan checks them against the schema.
func collect[T any](ctx context.Context, q querier, scan pgx.RowToFunc[T], sql string, args ...any) ([]T, error) {
	rows, err := q.Query(ctx, sql, args...)
	if err != nil {
		return nil, err
	}
	return pgx.CollectRows(rows, scan)
}

// collectOne is like collect for a query's first row. It returns pgx.ErrNoRows if there is none.
func collectOne[T any](ctx context.Context, q querier, scan pgx.RowToFunc[T], sql string, args ...any) (T, error) {
	rows, _ := q.Query(ctx, sql, args...) // CollectOneRow returns the error.
	return pgx.CollectOneRow(rows, scan)
}

// notFound turns pgx's "no rows" into ErrNotFound, naming what was sought.
func notFound(err error, what, id string) error {
	if errors.Is(err, pgx.ErrNoRows) {
		return fmt.Errorf("%s %q: %w", what, id, ErrNotFound)
	}
	return err
}

// These classes of SQLSTATE, which are its first two characters, blame the data.
const (
	dataException       = "22"
	constraintViolation = "23"
	limitExceeded       = "54"
)

// IsBadData reports whether Postgres refused a value, in which case trying the same
// value again is of no use.
func IsBadData(err error) bool {
	var refused interface{ SQLState() string }
	if !errors.As(err, &refused) {
		return false
	}
	class := refused.SQLState()[:2]
	return class == dataException || class == constraintViolation || class == limitExceeded
}

// storable replaces NUL and invalid UTF-8, which Postgres refuses even in the argument
// of a query. Pass all text from outside through it.
func storable(s string) string {
	return strings.ReplaceAll(strings.ToValidUTF8(s, "\uFFFD"), "\x00", "\uFFFD")
}
