package main

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"cacheadvisor/db"
	"cacheadvisor/internal/shared/cli"
	"cacheadvisor/internal/shared/origin"
	"cacheadvisor/internal/shared/units"
)

func newQueueCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "queue",
		Short: "Show what is queued, in the order in which it will be filled",
		Long: `Show what is queued, in the order in which it will be filled.

PLANNED is the part of the rendition that the plan holds. CHANCE OF USE is the chance that
its average byte is requested on the day, and is higher for its start. SCORE is the bytes
that it is expected to serve for each byte stored. CUT-OFF is the score of what it displaces.`,
		Args: cobra.NoArgs,
	}
	var filter db.QueueFilter
	flags := cmd.Flags()
	asJSON := cli.JSONFlag(cmd)
	flags.StringVar(&filter.PoPID, "pop", "", "show only the PoP with this `id`")
	flags.StringVar(&filter.ApplianceID, "appliance", "", "show only the appliance with this `id`")
	flags.StringVar(&filter.TitleID, "title", "", "show only the title with this `id`")
	flags.BoolVar(&filter.Closed, "all", false, "also show the active plan's fills that are finished")
	flags.Var(parsedFlag(&filter.Limit, within(strconv.Atoi, 0, math.MaxInt32)), "limit", "show at most this `number` of renditions")
	urls := flags.Bool("urls", false, "print only the queued files' paths, one on each line, for another tool to fetch")
	base := flags.String("base-url", "", "`URL` to put before each path; implies --urls")
	cmd.MarkFlagsMutuallyExclusive("json", "urls")
	cmd.MarkFlagsMutuallyExclusive("json", "base-url")
	cmd.RunE = databaseFlag(cmd).run(func(cmd *cobra.Command, store *db.DB, _ []string) error {
		if *urls || *base != "" {
			return printURLs(cmd.Context(), cmd.OutOrStdout(), store, filter, *base)
		}
		fills, err := store.Queue(cmd.Context(), filter)
		if err != nil {
			return err
		}
		return printResult(cmd, *asJSON, fills, func(w io.Writer) error { return printQueue(w, fills) })
	})
	return cmd
}

func printQueue(w io.Writer, fills []db.Fill) error {
	if len(fills) == 0 {
		_, err := fmt.Fprintln(w, "Nothing is queued.")
		return err
	}
	table := cli.NewTable("POP", "APPLIANCE", "PLAN", "RENDITION", "SIZE", "PLANNED", "CHANCE OF USE", "SCORE", "CUT-OFF", "PRIORITY",
		"STATUS", "NAME", "")
	for _, f := range fills {
		status := f.Status
		if f.BytesDone > 0 && f.BytesDone < f.PlannedBytes {
			status += fmt.Sprintf(" %d%%", 100*f.BytesDone/f.PlannedBytes)
		}
		if f.Hot {
			status += ", hot"
		} else if f.Unpaced == "required" {
			status += ", required"
		}
		table.Row(f.PoPID, f.ApplianceID, f.PlanNumber, f.RenditionKey, units.FormatBytes(f.SizeBytes), formatPlanned(f.PlannedBytes, f.SizeBytes),
			units.FormatPercent(f.ChanceOfUse), fmt.Sprintf("%.2f", f.Score), fmt.Sprintf("%.2f", f.CutOff),
			fmt.Sprintf("%.6g", f.Priority), status, f.TitleName, f.Cause)
	}
	err := table.Print(w)
	fmt.Fprintln(w)
	printPaces(w, fills)
	return err
}

// printPaces says how each PoP's fills are paced. The fills must be sorted by PoP.
func printPaces(w io.Writer, fills []db.Fill) {
	anyExceeds := false
	for i, f := range fills {
		isPaced := f.PaceBytesPerSecond > 0
		if isPaced && f.Unpaced != "" {
			anyExceeds = true
		}
		if i > 0 && f.PoPID == fills[i-1].PoPID {
			continue
		}
		if isPaced {
			fmt.Fprintf(w, "Fills in %s stay under its recent 95th percentile of %s.\n", cli.Printable(f.PoPID), formatPace(f.PaceBytesPerSecond))
		} else {
			fmt.Fprintf(w, "Fills in %s are not paced, and may raise its 95th percentile: it has no history of upstream traffic.\n", cli.Printable(f.PoPID))
		}
	}
	if anyExceeds {
		fmt.Fprintln(w, "Hot fills, and the pins and forced releases marked as required, may exceed that level.")
	}
}

func printURLs(ctx context.Context, w io.Writer, store *db.DB, filter db.QueueFilter, base string) error {
	if base != "" {
		u, err := origin.ParseURL(base)
		if err != nil || u.Scheme == "" || u.Host == "" || strings.ContainsAny(base, "?#") {
			return errors.New("--base-url must look like https://host or https://host/folder")
		}
	}
	out := bufio.NewWriter(w)
	base = strings.TrimRight(base, "/")
	err := store.QueuedPaths(ctx, filter, time.Now(), func(path string) error {
		_, err := fmt.Fprintln(out, base+origin.Escape(path))
		return err
	})
	return errors.Join(err, out.Flush())
}
