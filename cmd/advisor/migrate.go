package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"cacheadvisor/internal/shared/cli"
)

func newMigrateCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "migrate",
		Short: "Bring the database schema up to date",
		Args:  cobra.NoArgs,
	}
	database := databaseFlag(cmd)
	asJSON := cli.JSONFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		store, err := database.connect(cmd.Context())
		if err != nil {
			return err
		}
		defer store.Close()
		version, err := store.Migrate()
		if err != nil {
			return err
		}
		if *asJSON {
			return cli.PrintJSON(cmd.OutOrStdout(), map[string]uint{"schema_version": version})
		}
		_, err = fmt.Fprintf(cmd.OutOrStdout(), "The schema is at version %d.\n", version)
		return err
	}
	return cmd
}
