package main

import (
	"errors"
	"fmt"
	"io"
	"strconv"
	"time"

	"github.com/spf13/cobra"

	"cacheadvisor/db"
	"cacheadvisor/internal/control/background"
	"cacheadvisor/internal/control/nightjob"
	"cacheadvisor/internal/shared/cli"
	"cacheadvisor/internal/shared/units"
)

func newRunCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "run",
		Short: "Plan a day from the days before it, queue the fills and publish them",
		Args:  cobra.NoArgs,
	}
	var req nightjob.Request
	flags := cmd.Flags()
	asJSON := cli.JSONFlag(cmd)
	kafka := publisherFlags(cmd)
	dayFlag(flags, &req.Day, "date", "`day` to plan, as YYYY-MM-DD (default: each PoP's today, or from noon its tomorrow)")
	flags.StringArrayVar(&req.PoPIDs, "pop", nil, "plan only the PoP with this `id`; may be repeated")
	flags.BoolVar(&req.DryRun, "dry-run", false, "show what would be planned, and store and publish nothing")
	flags.BoolVar(&req.Force, "force", false, "plan again, and apply the plan whatever the guard rails and canaries say")
	flags.BoolVar(&req.Rebuild, "rebuild", false, "discard the stored model and summaries, and compute them again from the history")
	planningFlags(flags, &req.Settings)
	cmd.RunE = databaseFlag(cmd).run(func(cmd *cobra.Command, store *db.DB, _ []string) error {
		results, err := nightjob.Run(cmd.Context(), store, req, time.Now())
		if err != nil {
			return err
		}
		err = printResult(cmd, *asJSON, results, func(w io.Writer) error { return printRun(w, results, req.DryRun) })
		if !req.DryRun {
			err = errors.Join(err, kafka.publishPlans(cmd.Context(), store))
		}
		return errors.Join(results.Err(), err)
	})
	return cmd
}

func printRun(w io.Writer, results nightjob.Results, dry bool) error {
	table := cli.NewTable("POP", "DAY", "OUTCOME", "PLAN", "HOLDS", "FORECAST HITS", "TO FILL", "PACED UNDER", "FIRST", "")
	var anyHeld, anyWithoutHistory, anyRequired bool
	for _, r := range results {
		number := "-"
		if r.PlanNumber > 0 {
			number = strconv.Itoa(r.PlanNumber)
		}
		toFill := units.FormatBytes(r.FillBytes)
		if r.Outcome == nightjob.Unchanged || r.Outcome == db.Failed {
			toFill = "-"
		}
		anyHeld = anyHeld || r.Outcome == db.Held
		anyWithoutHistory = anyWithoutHistory || r.UnpacedBytes > 0 && r.PaceBytesPerSecond == 0
		anyRequired = anyRequired || r.UnpacedBytes > 0 && r.PaceBytesPerSecond > 0
		table.Row(r.PoPID, r.Day, r.Outcome, number, units.FormatBytes(r.PlannedBytes)+" of "+units.FormatBytes(r.CapacityBytes),
			units.FormatPercent(r.ExpectedHitRate), toFill, paceOf(r), firstOf(r.FillTitles, 5), r.Detail)
	}
	err := table.Print(w)
	if anyWithoutHistory {
		fmt.Fprintln(w, "\nWhere a PoP has no history of upstream traffic, its fills are not paced and may raise its 95th percentile.")
	}
	if anyRequired {
		fmt.Fprintln(w, "\nPins and forced releases are not paced, so those bytes may raise the 95th percentile.")
	}
	if anyHeld {
		fmt.Fprintln(w, "\nWhere a plan is held, the one before it stays. --force applies it anyway.")
	}
	if dry {
		fmt.Fprintln(w, "\nThis was a dry run: nothing was stored or published.")
	}
	return err
}

func paceOf(r nightjob.Result) string {
	switch {
	case r.Outcome == db.Failed:
		return "-"
	case r.PaceBytesPerSecond == 0:
		return "no history"
	case r.UnpacedBytes > 0:
		return formatPace(r.PaceBytesPerSecond) + ", except " + units.FormatBytes(r.UnpacedBytes)
	}
	return formatPace(r.PaceBytesPerSecond)
}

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

func newPruneCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "prune",
		Short: "Delete old runs, plans, queue rows, traffic and view events, as 'serve' does every hour",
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
