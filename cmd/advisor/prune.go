package main

import (
	"strconv"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"cacheadvisor/db"
	"cacheadvisor/internal/control/background"
	"cacheadvisor/internal/shared/cli"
)

func newPruneCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "prune",
		Short: "Delete data that is past its retention, as 'serve' does every hour",
		Args:  cobra.NoArgs,
	}
	retention := background.Defaults().Retention
	retentionFlags(cmd.Flags(), &retention)
	asJSON := cli.JSONFlag(cmd)
	cmd.RunE = databaseFlag(cmd).run(func(cmd *cobra.Command, store *db.DB, _ []string) error {
		p, err := retention.Prune(cmd.Context(), store, time.Now())
		if err != nil {
			return err
		}
		table := cli.NewTable("PLANS", "QUEUE ROWS", "RUNS", "TRAFFIC MINUTES", "REJECTED EVENTS")
		table.Row(p.Plans, p.QueueRows, p.Runs, p.TrafficMinutes, p.RejectedEvents)
		return printResult(cmd, *asJSON, p, table.Print)
	})
	return cmd
}

func retentionFlags(flags *pflag.FlagSet, r *background.Retention) {
	const (
		leastDays = 2
		mostDays  = 36600
	)
	days := within(strconv.Atoi, leastDays, mostDays)
	flags.Var(parsedFlag(&r.PlanDays, days), "keep-plan-days", "`days` to keep runs, plans, closed queue rows and traffic")
	cli.Env(flags, "keep-plan-days", "ADVISOR_KEEP_PLAN_DAYS")
	flags.Var(parsedFlag(&r.ViewDays, days), "keep-view-days", "`days` to keep view events; their daily totals stay")
	cli.Env(flags, "keep-view-days", "ADVISOR_KEEP_VIEW_DAYS")
	flags.Var(parsedFlag(&r.TotalDays, within(strconv.Atoi, 0, mostDays)), "keep-total-days",
		"`days` to keep daily totals, which should be 28 more than --history-days (default: forever)")
}
