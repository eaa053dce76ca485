package main

import (
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"cacheadvisor/db"
	"cacheadvisor/internal/shared/cli"
)

func newRenameCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "pop OLD NEW",
		Short: "Give a PoP a new id, and keep its history",
		Long: `Give a PoP a new id, and keep its views, plans and inventory.

Its appliances keep their ids and need no restart. Change the id in your input
files too, or the next import will add the old PoP again.`,
		Args: cli.ExactArgs(2),
	}
	cmd.RunE = databaseFlag(cmd).run(func(cmd *cobra.Command, store *db.DB, args []string) error {
		change := fmt.Sprintf("PoP %s to %s", args[0], args[1])
		entry := db.AuditEntry{At: time.Now(), Actor: operator(), Action: "rename", Subject: change}
		err := store.Audited(cmd.Context(), entry, func() error { return store.RenamePoP(cmd.Context(), args[0], args[1]) })
		if err != nil {
			return err
		}
		_, err = fmt.Fprintf(cmd.OutOrStdout(), "Renamed %s.\n", cli.Printable(change))
		return err
	})
	parent := &cobra.Command{Use: "rename", Short: "Give a PoP a new id"}
	parent.AddCommand(cmd)
	return parent
}
