package main

import (
	"fmt"
	"io"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"cacheadvisor/db"
	"cacheadvisor/internal/shared/cli"
)

func printPurges(w io.Writer, purges []db.PurgeProgress) error {
	table := cli.NewTable("PURGE", "ISSUED", "BY", "TARGET", "REASON", "STATE", "ACKNOWLEDGED", "LAGGING")
	for _, p := range purges {
		target := p.String()
		if p.Region != "" {
			target += " in region " + p.Region
		}
		state := p.State
		if state == "scheduled" {
			state += " for " + p.StartsAt.Format(time.RFC3339)
		}
		table.Row(p.ID, p.IssuedAt.Format(time.RFC3339), p.IssuedBy, target, p.Reason, state,
			fmt.Sprintf("%d of %d", p.Acknowledged, p.Appliances), strings.Join(p.Lagging, " "))
	}
	return table.Print(w)
}

func newPurgeListCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "list", Short: "List purges, newest first", Args: cobra.NoArgs}
	asJSON := cli.JSONFlag(cmd)
	limit := cmd.Flags().Uint16("limit", 50, "list at most this `number` of purges; 0 lists all")
	cmd.RunE = databaseFlag(cmd).run(func(cmd *cobra.Command, store *db.DB, _ []string) error {
		purges, err := store.Purges(cmd.Context(), db.PurgeFilter{Limit: int(*limit)}, time.Now())
		if err != nil {
			return err
		}
		return printResult(cmd, *asJSON, purges, func(w io.Writer) error { return printPurges(w, purges) })
	})
	return cmd
}

func newPurgeRevokeCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "revoke ID", Short: "Lift a purge, so that its content may be served and filled again", Args: cli.ExactArgs(1)}
	asJSON := cli.JSONFlag(cmd)
	kafka := publisherFlags(cmd)
	cmd.RunE = databaseFlag(cmd).run(func(cmd *cobra.Command, store *db.DB, args []string) error {
		if err := store.RevokePurge(cmd.Context(), args[0], operator(), time.Now()); err != nil {
			return err
		}
		kafka.publishPurge(cmd.Context(), store)
		p, err := store.PurgeProgress(cmd.Context(), args[0], time.Now())
		if err != nil {
			return err
		}
		return printResult(cmd, *asJSON, p, func(w io.Writer) error { return printPurges(w, []db.PurgeProgress{p}) })
	})
	return cmd
}
