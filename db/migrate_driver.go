package db

import (
	"context"
	"errors"
	"io"

	"github.com/golang-migrate/migrate/v4/database"
	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"
)

// migrationDriver is a driver for golang-migrate that makes everything between Lock and
// Unlock one transaction. A migration and its version number then commit together, so a
// failure or a crash leaves nothing to repair by hand. The library's own driver commits
// them separately, and takes a session lock, which does not work through PgBouncer's
// transaction mode.
type migrationDriver struct {
	ctx  context.Context
	pool *pgxpool.Pool
	tx   pgx.Tx
	// dirty is set while a migration has begun and not finished.
	dirty bool
}

func (m *migrationDriver) Lock() (err error) {
	m.tx, err = m.pool.Begin(m.ctx)
	if err != nil {
		return err
	}
	err = lockUntilCommit(m.ctx, m.tx, "cacheadvisor migrate")
	if err == nil {
		_, err = m.tx.Exec(m.ctx, `CREATE TABLE IF NOT EXISTS schema_migrations (version bigint PRIMARY KEY, dirty boolean NOT NULL)`)
	}
	if err != nil {
		return errors.Join(err, m.tx.Rollback(m.ctx))
	}
	return nil
}

func (m *migrationDriver) Unlock() error {
	if m.dirty {
		return m.tx.Rollback(m.ctx)
	}
	return m.tx.Commit(m.ctx)
}

// Run executes one file.
//
// Not prepared: the statements are the migrations themselves.
func (m *migrationDriver) Run(migration io.Reader) error {
	statements, err := io.ReadAll(migration)
	if err == nil {
		_, err = m.tx.Exec(m.ctx, string(statements))
	}
	return err
}

// SetVersion replaces the table's one row. Counting the deleted rows makes the DELETE
// run before the INSERT, which might otherwise collide with the old row.
func (m *migrationDriver) SetVersion(version int, dirty bool) error {
	m.dirty = dirty
	_, err := m.tx.Exec(m.ctx, `WITH old AS (DELETE FROM schema_migrations RETURNING 1)
		INSERT INTO schema_migrations SELECT $1, $2 FROM (SELECT count(*) FROM old) deleted`, version, dirty)
	return err
}

// Version treats version 0 as an empty schema. An operator is told to set that version
// if the first release failed in its first migration.
func (m *migrationDriver) Version() (version int, dirty bool, err error) {
	found, err := collectOne(m.ctx, m.tx, pgx.RowToStructByName[schemaVersion],
		`SELECT version, dirty FROM schema_migrations WHERE version > 0`)
	if errors.Is(err, pgx.ErrNoRows) {
		return database.NilVersion, false, nil
	}
	return int(found.Version), found.Dirty, err
}

func (*migrationDriver) Open(string) (database.Driver, error) { return nil, errors.ErrUnsupported }
func (*migrationDriver) Drop() error                          { return errors.ErrUnsupported }
func (*migrationDriver) Close() error                         { return nil }
