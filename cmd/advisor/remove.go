package main

import (
	"context"
	"fmt"
	"io"
	"time"

	"github.com/spf13/cobra"

	"cacheadvisor/db"
	"cacheadvisor/internal/shared/cli"
	"cacheadvisor/internal/shared/units"
)

func newRemoveCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "remove", Short: "Remove an appliance, a PoP or a title"}
	cmd.AddCommand(
		newRemoveKindCommand("appliance", "Remove a cache server from the fleet",
			"Its tokens are revoked, and no purge waits for it any more. The next run plans its PoP without it."),
		newRemoveKindCommand("pop", "Remove a PoP with its appliances",
			"Its plans, pins and appliances are deleted. Its views stay, and count again if the PoP is imported again."),
		newRemoveKindCommand("title", "Take a title out of the catalogue",
			"It is no longer planned or filled, and appliances drop their copies when they need the room.\n"+
				"This is not a takedown: to stop it being served, use 'advisor purge'. Its views, licences and purges stay."))
	return cmd
}

func newRemoveKindCommand(kind, summary, detail string) *cobra.Command {
	cmd := &cobra.Command{Use: kind + " ID", Short: summary, Long: summary + ".\n\n" + detail, Args: cli.ExactArgs(1)}
	asJSON := cli.JSONFlag(cmd)
	dryRun := cmd.Flags().Bool("dry-run", false, "show what would be removed, and change nothing")
	cmd.RunE = databaseFlag(cmd).run(func(cmd *cobra.Command, store *db.DB, args []string) error {
		id := args[0]
		removal, err := store.PreviewRemoval(cmd.Context(), kind, id, time.Now())
		if err != nil {
			return err
		}
		if !*dryRun {
			removal, err = removeAndAudit(cmd.Context(), store, kind, id, removal)
			if err != nil {
				return err
			}
		}
		return printResult(cmd, *asJSON, removal, func(w io.Writer) error { return printRemoval(w, kind, id, removal, *dryRun) })
	})
	return cmd
}

// removeAndAudit removes an appliance, a PoP or a title, and records that in the audit log.
// The entry notes any purges that will never be acknowledged as a result.
func removeAndAudit(ctx context.Context, store *db.DB, kind, id string, preview db.Removal) (db.Removal, error) {
	entry := db.AuditEntry{At: time.Now(), Actor: operator(), Action: "remove", Subject: kind + " " + id}
	if preview.OwedAcknowledgements > 0 {
		entry.Subject += fmt.Sprintf(" (purges not acknowledged: %d)", preview.OwedAcknowledgements)
	}
	var removal db.Removal
	err := store.Audited(ctx, entry, func() (err error) {
		removal, err = store.Remove(ctx, kind, id, time.Now())
		return err
	})
	return removal, err
}

func printRemoval(w io.Writer, kind, id string, removal db.Removal, dryRun bool) error {
	verb := "Removed"
	if dryRun {
		verb = "Would remove"
	}
	fmt.Fprintf(w, "%s %s %s.\n", verb, kind, cli.Printable(id))
	const appliancesShown = 10
	table := cli.NewTable("Held:", units.FormatBytes(removal.HeldBytes))
	table.Row("Queued fills:", removal.QueuedFills)
	if kind == "title" {
		table.Row("Files:", removal.Files)
		table.Row("Note:", "copies are served until their room is needed; 'advisor purge' takes a title down")
		return table.Print(w)
	}
	table.Row("Appliances:", firstOf(removal.Appliances, appliancesShown))
	table.Row("Tokens:", removal.Credentials)
	table.Row("Purges not acknowledged:", removal.OwedAcknowledgements)
	if len(removal.StillReporting) > 0 {
		table.Row("Still running:", firstOf(removal.StillReporting, appliancesShown)+" (stop it, because no purge will wait for it)")
	}
	return table.Print(w)
}
