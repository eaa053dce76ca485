package db

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"math"

	"github.com/golang-migrate/migrate/v4"
	"github.com/golang-migrate/migrate/v4/source"
	"github.com/golang-migrate/migrate/v4/source/iofs"
	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"cacheadvisor/migrations"
)

// Migrate brings the schema up to date and returns its version. Each migration is
// one transaction, so one that fails or is interrupted changes nothing.
func (d *DB) Migrate() (version uint, err error) {
	ctx := context.Background()
	latest, err := latestVersion()
	if err != nil {
		return 0, err
	}
	files, err := iofs.New(migrations.FS, ".")
	if err != nil {
		return 0, fmt.Errorf("read migrations: %w", err)
	}
	m, err := migrate.NewWithInstance("iofs", files, "postgres", &migrationDriver{ctx: ctx, pool: d.pool})
	if err != nil {
		return 0, fmt.Errorf("prepare to migrate: %w", err)
	}
	m.LockTimeout = math.MaxInt64 // Another advisor's migration may take any time.
	// Each step takes the lock anew, and so is a transaction of its own.
	for err == nil {
		err = m.Steps(1)
	}
	// There is no next step if the schema is current, too new or dirty. CheckSchema says which.
	if !errors.Is(err, fs.ErrNotExist) && !errors.As(err, &migrate.ErrDirty{}) {
		return 0, fmt.Errorf("migrate: %w (the migration that failed was rolled back: remove the cause, and migrate again)", err)
	}
	if err := d.CheckSchema(ctx); err != nil {
		return 0, err
	}
	return latest, nil
}

// schemaVersion is the one row of the table schema_migrations.
type schemaVersion struct {
	Version uint
	Dirty   bool // The migration to this version began and did not finish.
}

// CheckSchema returns an error that says what to do, unless the schema is at this
// release's version.
func (d *DB) CheckSchema(ctx context.Context) error {
	latest, err := latestVersion()
	if err != nil {
		return err
	}
	found, err := collectOne(ctx, d.pool, pgx.RowToStructByName[schemaVersion], `SELECT version, dirty FROM schema_migrations`)
	if err != nil && !errors.Is(err, pgx.ErrNoRows) && !isUndefinedTable(err) {
		return fmt.Errorf("read the schema version: %w", err)
	}
	return schemaError(found.Version, latest, found.Dirty)
}

func isUndefinedTable(err error) bool {
	const undefinedTable = "42P01"
	pgErr, ok := errors.AsType[*pgconn.PgError](err)
	return ok && pgErr.Code == undefinedTable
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

// latestVersion returns the number of the last migration. It refuses a misnamed file,
// which golang-migrate would silently skip.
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
