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
		Args:  cobra.NoArgs,
	}
	var filter db.QueueFilter
	flags, asJSON := cmd.Flags(), cli.JSONFlag(cmd)
	flags.StringVar(&filter.PoPID, "pop", "", "show only the PoP with this `id`")
	flags.StringVar(&filter.ApplianceID, "appliance", "", "show only the appliance with this `id`")
	flags.StringVar(&filter.TitleID, "title", "", "show only the title with this `id`")
	flags.BoolVar(&filter.Closed, "all", false, "also show the active plan's fills that are finished")
	flags.Var(parsedFlag(&filter.Limit, within(strconv.Atoi, 0, math.MaxInt32)), "limit", "show at most this `number` of renditions")
	urls := flags.Bool("urls", false, "print a plain list of the queued files, one a line")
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
	table := cli.NewTable("POP", "APPLIANCE", "PLAN", "RENDITION", "SIZE", "PRIORITY", "STATUS", "NAME", "")
	for _, f := range fills {
		status := f.Status
		if f.BytesDone > 0 && f.BytesDone < f.SizeBytes {
			status += fmt.Sprintf(" %d%%", 100*f.BytesDone/f.SizeBytes)
		}
		if f.Hot {
			status += ", hot"
		}
		table.Row(f.PoPID, f.ApplianceID, f.PlanNumber, f.RenditionKey, units.FormatBytes(f.SizeBytes),
			fmt.Sprintf("%.6g", f.Priority), status, f.TitleName, f.Cause)
	}
	return table.Print(w)
}

func printURLs(ctx context.Context, w io.Writer, store *db.DB, filter db.QueueFilter, base string) error {
	if base != "" {
		u, err := origin.ParseURL(base)
		if err != nil || u.Scheme == "" || u.Host == "" || strings.ContainsAny(base, "?#") {
			return errors.New("--base-url must look like https://host or https://host/folder")
		}
	}
	out, base := bufio.NewWriter(w), strings.TrimRight(base, "/")
	err := store.QueuedPaths(ctx, filter, time.Now(), func(path string) error {
		_, err := fmt.Fprintln(out, base+origin.Escape(path))
		return err
	})
	return errors.Join(err, out.Flush())
}
