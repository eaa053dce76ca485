package main

import (
	"fmt"
	"io"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"cacheadvisor/db"
	"cacheadvisor/internal/shared/cli"
	"cacheadvisor/internal/shared/units"
)

func newRemoveCommand() *cobra.Command {
	cmd := newParentCommand("remove", "Retire an appliance, a PoP or a title")
	cmd.AddCommand(
		newRemoveKindCommand("appliance", "Retire a cache server",
			"Its credentials are revoked, and no purge waits for it any more. The next run plans its PoP without it."),
		newRemoveKindCommand("pop", "Retire a PoP with its appliances",
			"Its plans, pins and appliances go. Its views stay, and count again if it is imported again."),
		newRemoveKindCommand("title", "Take a title out of the catalogue",
			"It is no longer planned or filled, and appliances drop their copies when they need the room.\n"+
				"This is not a takedown: to stop it being served, use 'advisor purge'. Its views, licences and purges stay."))
	return cmd
}

// newParentCommand fails on an unknown subcommand, where cobra would print help and succeed.
func newParentCommand(name, summary string) *cobra.Command {
	return &cobra.Command{
		Use:   name + " KIND",
		Short: summary,
		RunE: func(cmd *cobra.Command, _ []string) error {
			return fmt.Errorf("say what to %s: %s", name, strings.Join(kindsOf(cmd), ", "))
		},
	}
}

func newRemoveKindCommand(kind, summary, detail string) *cobra.Command {
	cmd := &cobra.Command{Use: kind + " ID", Short: summary, Long: summary + ".\n\n" + detail, Args: cobra.ExactArgs(1)}
	asJSON := cli.JSONFlag(cmd)
	dryRun := cmd.Flags().Bool("dry-run", false, "show what would be removed, and change nothing")
	cmd.RunE = databaseFlag(cmd).run(func(cmd *cobra.Command, store *db.DB, args []string) error {
		ctx := cmd.Context()
		id := args[0]
		removal, err := store.PreviewRemoval(ctx, kind, id, time.Now())
		if err == nil && !*dryRun {
			entry := db.AuditEntry{At: time.Now(), Actor: operator(), Action: "remove", Subject: kind + " " + id}
			if removal.OwedAcknowledgements > 0 {
				entry.Subject += fmt.Sprintf(" (purges not acknowledged: %d)", removal.OwedAcknowledgements)
			}
			err = store.Audited(ctx, entry, func() (err error) {
				removal, err = store.Remove(ctx, kind, id, time.Now())
				return err
			})
		}
		if err != nil {
			return err
		}
		return printResult(cmd, *asJSON, removal, func(w io.Writer) error { return printRemoval(w, kind, id, removal, *dryRun) })
	})
	return cmd
}

func printRemoval(w io.Writer, kind, id string, removal db.Removal, dryRun bool) error {
	verb := "Removed"
	if dryRun {
		verb = "Would remove"
	}
	fmt.Fprintf(w, "%s %s %s.\n", verb, kind, cli.Printable(id))
	table := cli.NewTable("Held:", units.FormatBytes(removal.HeldBytes))
	table.Row("Queued fills:", removal.QueuedFills)
	if kind == "title" {
		table.Row("Files:", removal.Files)
		table.Row("Note:", "copies are served until their room is needed; 'advisor purge' takes a title down")
		return table.Print(w)
	}
	table.Row("Appliances:", firstOf(removal.Appliances, 10))
	table.Row("Credentials:", removal.Credentials)
	table.Row("Purges not acknowledged:", removal.OwedAcknowledgements)
	if len(removal.StillReporting) > 0 {
		table.Row("Still running:", firstOf(removal.StillReporting, 10)+" (stop it, because no purge will wait for it)")
	}
	return table.Print(w)
}

func newRenameCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "pop OLD NEW",
		Short: "Give a PoP a new id, and keep its history",
		Long: `Give a PoP a new id, and keep its views, plans and inventory.

Its appliances keep their ids and need no restart. Change the id in your input
files too, or the next import will add the old PoP again.`,
		Args: cobra.ExactArgs(2),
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
	parent := newParentCommand("rename", "Give a PoP a new id")
	parent.AddCommand(cmd)
	return parent
}
