package main

import (
	"strconv"
	"time"

	"github.com/spf13/cobra"

	"cacheadvisor/db"
	"cacheadvisor/internal/shared/cli"
)

func newRunsCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "runs",
		Short: "List the latest runs, rollbacks and hot fills",
		Args:  cobra.NoArgs,
	}
	filter := db.RunFilter{Limit: 50}
	asJSON := cli.JSONFlag(cmd)
	cmd.Flags().StringVar(&filter.PoPID, "pop", "", "show only the PoP with this `id`")
	cmd.Flags().Var(parsedFlag(&filter.Limit, within(strconv.Atoi, 1, 1_000_000)), "limit", "`number` of entries to show")
	cmd.RunE = databaseFlag(cmd).run(func(cmd *cobra.Command, store *db.DB, _ []string) error {
		runs, err := store.Runs(cmd.Context(), filter)
		if err != nil {
			return err
		}
		table := cli.NewTable("TIME", "POP", "DAY", "OUTCOME", "PLAN", "")
		for _, r := range runs {
			table.Row(r.StartedAt.Format(time.RFC3339), r.PoPID, r.Day, r.Outcome, r.PlanNumber, r.Detail)
		}
		return printResult(cmd, *asJSON, runs, table.Print)
	})
	return cmd
}
