package main

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/spf13/cobra"

	"cacheadvisor/db"
	"cacheadvisor/internal/shared/cli"
	"cacheadvisor/internal/shared/units"
)

func newStatusCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "status",
		Short: "Show the state of the fleet: plans, fills, hit rates and lagging appliances",
		Args:  cobra.NoArgs,
	}
	asJSON := cli.JSONFlag(cmd)
	pop := cmd.Flags().String("pop", "", "show only the PoP with this `id`, and all its appliances")
	cmd.RunE = databaseFlag(cmd).run(func(cmd *cobra.Command, store *db.DB, _ []string) error {
		status, err := store.FleetStatus(cmd.Context(), *pop, time.Now())
		if err != nil {
			return err
		}
		return printResult(cmd, *asJSON, status, func(w io.Writer) error { return printStatus(w, status, *pop != "") })
	})
	return cmd
}

func printStatus(w io.Writer, s db.FleetStatus, everyAppliance bool) error {
	if len(s.PoPs) == 0 {
		_, err := fmt.Fprintln(w, "There are no PoPs yet: run 'advisor import pops FILE'.")
		return err
	}
	err := errors.Join(printPoPs(w, s.PoPs), printAppliances(w, s.Appliances, everyAppliance))
	if len(s.WaitingPurges) > 0 {
		fmt.Fprintln(w)
		err = errors.Join(err, printPurges(w, s.WaitingPurges))
	}
	if s.OutboxEvents > 0 {
		fmt.Fprintf(w, "\nEvents waiting for Kafka: %d. 'advisor serve' publishes them.\n", s.OutboxEvents)
	}
	if s.RejectedEvents > 0 {
		fmt.Fprintf(w, "\nEvents rejected in the last 24 hours: %d. They are in the table rejected_event.\n", s.RejectedEvents)
	}
	return err
}

func printPoPs(w io.Writer, pops []db.PoPStatus) error {
	table := cli.NewTable("POP", "PLAN", "DAY", "FILLS DONE", "FAILED", "TO FILL",
		"FORECAST", "HIT 24H", "NOT PLANNED", "NOT FILLED", "HOLDER UNHEALTHY", "")
	for _, p := range pops {
		served := p.HitBytes + p.NotPlannedBytes + p.NotFilledBytes + p.HolderUnhealthyBytes
		share := func(bytes int64) string {
			if served == 0 {
				return "-"
			}
			return units.FormatPercent(float64(bytes) / float64(served))
		}
		fills := p.Completed + p.Pending + p.InProgress + p.Failed
		table.Row(p.PoPID, p.PlanNumber, cmp.Or(p.Day, "-"), fmt.Sprintf("%d of %d", p.Completed, fills), p.Failed,
			units.FormatBytes(p.RemainingBytes), units.FormatPercent(p.ExpectedHitRate),
			share(p.HitBytes), share(p.NotPlannedBytes), share(p.NotFilledBytes), share(p.HolderUnhealthyBytes), p.Attention)
	}
	return table.Print(w)
}

// printAppliances lists the appliances that need attention, or every one if all is set.
func printAppliances(w io.Writer, appliances []db.ApplianceStatus, all bool) error {
	table := cli.NewTable("APPLIANCE", "POP", "STATE", "STORED", "CAPACITY", "LOAD", "PURGES DUE", "")
	var fit, listed int
	for _, a := range appliances {
		state := "unfit: " + a.Unfit
		if a.Fit {
			fit++
			state = "fit"
		}
		if a.Draining {
			state += ", draining"
		}
		if all || state != "fit" || a.Problem != "" || a.PurgesDue > 0 {
			listed++
			table.Row(a.ApplianceID, a.PoPID, state, units.FormatBytes(a.StoredBytes), units.FormatBytes(a.CapacityBytes),
				fmt.Sprintf("%.0f%%", 100*a.Load), a.PurgesDue, a.Problem)
		}
	}
	_, err := fmt.Fprintf(w, "\nAppliances fit to serve: %d of %d.\n", fit, len(appliances))
	if err != nil || listed == 0 {
		return err
	}
	return table.Print(w)
}
