package main

import (
	"cmp"
	"fmt"
	"io"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"cacheadvisor/db"
	"cacheadvisor/internal/shared/catalog"
	"cacheadvisor/internal/shared/cli"
	"cacheadvisor/internal/shared/units"
)

func newReleasesCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "releases",
		Aliases: []string{"readiness"},
		Short:   "Show which PoPs hold each coming release",
		Long: `Show which PoPs hold each coming release. In each PoP, a release has one of these states:

  ready        A video rendition is held, and nothing more is queued. If only the starts
               of renditions are held, the JSON has start_only.
  filling      Some of it is queued.
  failing      A fill has failed and is being retried.
  not_planned  No video is held or queued. A release is usually planned the night before.`,
		Args: cobra.NoArgs,
	}
	var filter db.ReleaseFilter
	days := 14
	flags := cmd.Flags()
	asJSON := cli.JSONFlag(cmd)
	dayFlag(flags, &filter.From, "date", "first release `day` to show, as YYYY-MM-DD (default: today)")
	flags.Var(parsedFlag(&days, within(strconv.Atoi, 1, maxDays)), "days", "`number` of days to show")
	flags.StringVar(&filter.PoPID, "pop", "", "show only the PoP with this `id`")
	flags.StringVar(&filter.TitleID, "title", "", "show only the title with this `id`, PoP by PoP")
	cmd.RunE = databaseFlag(cmd).run(func(cmd *cobra.Command, store *db.DB, _ []string) error {
		filter.From = cmp.Or(filter.From, catalog.DayOf(time.Now()))
		filter.To = filter.From + catalog.Day(days-1)
		releases, err := store.ReleaseReadiness(cmd.Context(), filter)
		if err != nil {
			return err
		}
		return printResult(cmd, *asJSON, releases, func(w io.Writer) error {
			switch {
			case len(releases) == 0:
				_, err := fmt.Fprintf(w, "The calendar has no such release from %s to %s.\n", filter.From, filter.To)
				return err
			case filter.TitleID != "" || filter.PoPID != "":
				return printReleasesByPoP(w, releases)
			}
			return printReleases(w, releases)
		})
	})
	return cmd
}

func releaseLabel(r db.ReleaseReadiness) string {
	return strings.TrimSpace(r.TitleID + " " + r.EpisodeID)
}

func printReleases(w io.Writer, releases []db.ReleaseReadiness) error {
	table := cli.NewTable("DATE", "RELEASE", "REGION", "READY", "FILLING", "FAILING", "NOT PLANNED", "NAME", "READY IN")
	for _, r := range releases {
		ready := r.In(db.Ready)
		table.Row(r.Day, releaseLabel(r), cmp.Or(r.Region, "(all)"), fmt.Sprintf("%d of %d", len(ready), len(r.PoPs)),
			len(r.In(db.Filling)), len(r.In(db.FillFailing)), len(r.In(db.NotPlanned)), r.TitleName, firstOf(ready, namesInColumn))
	}
	return table.Print(w)
}

func printReleasesByPoP(w io.Writer, releases []db.ReleaseReadiness) error {
	table := cli.NewTable("DATE", "RELEASE", "POP", "STATE", "HELD", "QUEUED")
	for _, r := range releases {
		for _, p := range r.PoPs {
			table.Row(r.Day, releaseLabel(r), p.PoPID, p.State, units.FormatBytes(p.HeldBytes), units.FormatBytes(p.QueuedBytes))
		}
	}
	return table.Print(w)
}
