package main

import (
	"context"
	"errors"

	"github.com/spf13/cobra"

	"cacheadvisor/db"
	"cacheadvisor/internal/shared/cli"
)

// database is the --database-url flag of the commands that need Postgres.
type database struct{ url string }

func databaseFlag(cmd *cobra.Command) *database {
	d := &database{}
	cmd.Flags().StringVar(&d.url, "database-url", "", "Postgres connection `URL`")
	cli.Env(cmd.Flags(), "database-url", "ADVISOR_DATABASE_URL")
	return d
}

// connect opens the database whatever the state of its schema.
func (d *database) connect(ctx context.Context) (*db.DB, error) {
	if d.url == "" {
		return nil, errors.New("no database is given: set ADVISOR_DATABASE_URL or --database-url ('advisor stack' runs a local one)")
	}
	return db.Open(ctx, d.url)
}

// open opens the database, and fails unless its schema is that of this release.
func (d *database) open(ctx context.Context) (*db.DB, error) {
	store, err := d.connect(ctx)
	if err != nil {
		return nil, err
	}
	if err := store.CheckSchema(ctx); err != nil {
		store.Close()
		return nil, err
	}
	return store, nil
}

// run returns a cobra RunE that holds the database open while body runs.
func (d *database) run(body func(*cobra.Command, *db.DB, []string) error) func(*cobra.Command, []string) error {
	return func(cmd *cobra.Command, args []string) error {
		store, err := d.open(cmd.Context())
		if err != nil {
			return err
		}
		defer store.Close()
		return body(cmd, store, args)
	}
}
