package main

import (
	"errors"
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"cacheadvisor/db"
	"cacheadvisor/internal/shared/cli"
	"cacheadvisor/internal/shared/protocol"
)

func newLiveCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "live", Short: "Declare live events, which appliances cache by age"}
	cmd.AddCommand(newLiveAddCommand(), newLiveListCommand(), newLiveEndCommand())
	return cmd
}

func newLiveAddCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "add ID --prefix PATH --end WHEN",
		Short:   "Declare a live event, or replace the one with this id",
		Example: "  advisor live add final --prefix /live/final/ --start 2027-05-29T19:00:00Z --end 4h --owners 2",
		Args:    cobra.ExactArgs(1),
	}
	var e protocol.LiveEvent
	asJSON := cli.JSONFlag(cmd)
	flags := cmd.Flags()
	flags.StringVar(&e.Prefix, "prefix", "", "`folder` of the event's playlists and segments")
	start := flags.String("start", "0s", "`when` it starts: an RFC 3339 time, or a duration from now")
	end := flags.String("end", "", "`when` rewinding ends: an RFC 3339 time, or a duration from the start")
	cutoff := flags.Duration("cutoff", 5*time.Minute, "age up to which every appliance keeps a segment")
	flags.IntVar(&e.Owners, "owners", 1, "`number` of appliances in each PoP that keep a rendition whole")
	cmd.RunE = databaseFlag(cmd).run(func(cmd *cobra.Command, store *db.DB, args []string) (err error) {
		now := time.Now()
		e.ID, e.CutoffSeconds = args[0], int(cutoff.Seconds())
		e.Start, err = parseWhen("start", *start, now.Truncate(time.Second))
		if err != nil {
			return err
		}
		e.End, err = parseWhen("end", *end, e.Start)
		if err != nil {
			return err
		}
		e, err = e.Normalize()
		if err != nil {
			return err
		}
		if !e.End.After(now) {
			return errors.New("--end is in the past")
		}
		if err := store.DeclareLiveEvent(cmd.Context(), e); err != nil {
			return err
		}
		return printResult(cmd, *asJSON, e, liveTable(now, e).Print)
	})
	return cmd
}

func parseWhen(flag, text string, from time.Time) (time.Time, error) {
	if d, err := time.ParseDuration(text); err == nil {
		return from.Add(d).UTC(), nil
	}
	t, err := time.Parse(time.RFC3339, text)
	if err != nil {
		return t, fmt.Errorf("--%s needs a time with its zone, such as 2027-05-29T19:00:00+02:00, or a duration such as 4h", flag)
	}
	return t.UTC(), nil
}

func newLiveListCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "list", Short: "List the running and coming live events", Args: cobra.NoArgs}
	asJSON := cli.JSONFlag(cmd)
	all := cmd.Flags().Bool("all", false, "list those that have ended too")
	cmd.RunE = databaseFlag(cmd).run(func(cmd *cobra.Command, store *db.DB, _ []string) error {
		now := time.Now()
		after := now
		if *all {
			after = time.Time{}
		}
		events, err := store.LiveEvents(cmd.Context(), after)
		if err != nil {
			return err
		}
		return printResult(cmd, *asJSON, events, liveTable(now, events...).Print)
	})
	return cmd
}

func newLiveEndCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "end ID", Short: "End a live event now, which frees its segments", Args: cobra.ExactArgs(1)}
	asJSON := cli.JSONFlag(cmd)
	cmd.RunE = databaseFlag(cmd).run(func(cmd *cobra.Command, store *db.DB, args []string) error {
		now := time.Now()
		e, err := store.EndLiveEvent(cmd.Context(), args[0], now)
		if err != nil {
			return err
		}
		return printResult(cmd, *asJSON, e, liveTable(now, e).Print)
	})
	return cmd
}

func liveTable(now time.Time, events ...protocol.LiveEvent) *cli.Table {
	table := cli.NewTable("EVENT", "STATE", "PREFIX", "START", "END", "CUTOFF", "OWNERS")
	for _, e := range events {
		state := "running"
		if !e.End.After(now) {
			state = "ended"
		} else if e.Start.After(now) {
			state = "coming"
		}
		table.Row(e.ID, state, e.Prefix, e.Start.Format(time.RFC3339), e.End.Format(time.RFC3339),
			time.Duration(e.CutoffSeconds)*time.Second, e.Owners)
	}
	return table
}
