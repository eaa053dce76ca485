package main

import (
	"errors"
	"fmt"
	"io"
	"strconv"
	"time"

	"github.com/spf13/cobra"

	"cacheadvisor/db"
	"cacheadvisor/internal/control/nightjob"
	"cacheadvisor/internal/shared/cli"
	"cacheadvisor/internal/shared/units"
)

func newRunCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "run",
		Short: "Plan a day from the days before it, queue the fills and publish them",
		Long: `Plan a day from the days before it, queue the fills and publish them.

'advisor serve' does this every night. Planning a day again from the same inputs changes
nothing. The command fails if any PoP's plan fails or is held back by a guard rail.`,
		Args: cobra.NoArgs,
	}
	var req nightjob.Request
	flags := cmd.Flags()
	asJSON := cli.JSONFlag(cmd)
	kafka := publisherFlags(cmd)
	dayFlag(flags, &req.Day, "date", "`day` to plan, as YYYY-MM-DD (default: today in each PoP, or tomorrow if it is past noon there)")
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
	for _, r := range results {
		number := "-"
		if r.PlanNumber > 0 {
			number = strconv.Itoa(r.PlanNumber)
		}
		toFill := units.FormatBytes(r.FillBytes)
		if r.Outcome == nightjob.Unchanged || r.Outcome == db.Failed {
			toFill = "-"
		}
		holds := units.FormatBytes(r.PlannedBytes) + " of " + units.FormatBytes(r.CapacityBytes)
		table.Row(r.PoPID, r.Day, r.Outcome, number, holds,
			units.FormatPercent(r.ExpectedHitRate), toFill, paceOf(r), firstOf(r.FillTitles, namesInColumn), r.Detail)
	}
	err := table.Print(w)
	printRunNotes(w, results)
	if dry {
		fmt.Fprintln(w, "\nThis was a dry run: nothing was stored or published.")
	}
	return err
}

// printRunNotes explains the unpaced fills and held plans in a run's table.
func printRunNotes(w io.Writer, results nightjob.Results) {
	var anyWithoutHistory, anyRequired, anyHeld bool
	for _, r := range results {
		switch {
		case r.UnpacedBytes > 0 && r.PaceBytesPerSecond == 0:
			anyWithoutHistory = true
		case r.UnpacedBytes > 0:
			anyRequired = true
		}
		if r.Outcome == db.Held {
			anyHeld = true
		}
	}
	if anyWithoutHistory {
		fmt.Fprintln(w, "\nWhere a PoP has no history of upstream traffic, its fills are not paced and may raise its 95th percentile.")
	}
	if anyRequired {
		fmt.Fprintln(w, "\nPins and forced releases are not paced, so those bytes may raise the 95th percentile.")
	}
	if anyHeld {
		fmt.Fprintln(w, "\nWhere a plan is held, the one before it stays. --force applies it anyway.")
	}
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
