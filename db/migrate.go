package db

import (
	"context"
	"errors"
	"fmt"
	"io/fs"

	"github.com/golang-migrate/migrate/v4"
	migratepgx "github.com/golang-migrate/migrate/v4/database/pgx/v5"
	"github.com/golang-migrate/migrate/v4/source"
	"github.com/golang-migrate/migrate/v4/source/iofs"
	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/stdlib"

	"cacheadvisor/migrations"
)

const undefinedTable = "42P01"

// Migrate brings the schema up to date and returns its version. It holds a
// session lock, so it must not go through PgBouncer's transaction mode.
func (d *DB) Migrate() (version uint, err error) {
	latest, err := latestVersion()
	if err != nil {
		return 0, err
	}
	files, err := iofs.New(migrations.FS, ".")
	if err != nil {
		return 0, fmt.Errorf("read migrations: %w", err)
	}
	driver, err := migratepgx.WithInstance(stdlib.OpenDBFromPool(d.pool), &migratepgx.Config{})
	if err != nil {
		return 0, fmt.Errorf("prepare to migrate: %w", err)
	}
	defer func() { err = errors.Join(err, driver.Close()) }()
	m, err := migrate.NewWithInstance("iofs", files, "pgx5", driver)
	if err != nil {
		return 0, fmt.Errorf("prepare to migrate: %w", err)
	}
	if err := m.Up(); err != nil && !errors.Is(err, migrate.ErrNoChange) {
		if found, dirty, _ := m.Version(); found > latest || errors.As(err, &migrate.ErrDirty{}) {
			return 0, schemaError(found, latest, dirty)
		}
		return 0, fmt.Errorf("migrate: %w", err)
	}
	return latest, nil
}

// CheckSchema fails, and says what to do, unless the schema is this release's.
func (d *DB) CheckSchema(ctx context.Context) error {
	latest, err := latestVersion()
	if err != nil {
		return err
	}
	var found uint
	var dirty bool
	err = d.pool.QueryRow(ctx, `SELECT version, dirty FROM schema_migrations`).Scan(&found, &dirty)
	var pgErr *pgconn.PgError
	empty := errors.Is(err, pgx.ErrNoRows) || errors.As(err, &pgErr) && pgErr.Code == undefinedTable
	if err != nil && !empty {
		return fmt.Errorf("read the schema version: %w", err)
	}
	return schemaError(found, latest, dirty)
}

func schemaError(found, latest uint, dirty bool) error {
	switch {
	case dirty:
		return fmt.Errorf("migration %d did not finish: if its changes were rolled back, run "+
			"'UPDATE schema_migrations SET version = %d, dirty = false' and migrate again", found, found-1)
	case found > latest:
		return fmt.Errorf("the schema is at version %d and this program knows only %d: upgrade the program", found, latest)
	case found < latest:
		return fmt.Errorf("the schema is at version %d and this program needs %d: run 'advisor migrate'", found, latest)
	}
	return nil
}

// latestVersion also refuses a misnamed file, which golang-migrate would skip in silence.
func latestVersion() (uint, error) {
	entries, err := fs.ReadDir(migrations.FS, ".")
	if err != nil {
		return 0, fmt.Errorf("read migrations: %w", err)
	}
	var latest uint
	for _, entry := range entries {
		m, err := source.Parse(entry.Name())
		if err != nil {
			return 0, fmt.Errorf("migration %s is misnamed: %w", entry.Name(), err)
		}
		latest = max(latest, m.Version)
	}
	return latest, nil
}
