package main

import (
	"errors"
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
		Use:     "add ID --prefix PATH --end TIME",
		Short:   "Declare a live event, or replace the one with this id",
		Example: "  advisor live add final --prefix /live/final/ --start 2027-05-29T19:00:00Z --end 4h --owners 2",
		Args:    cli.ExactArgs(1),
	}
	var e protocol.LiveEvent
	asJSON := cli.JSONFlag(cmd)
	flags := cmd.Flags()
	flags.StringVar(&e.Prefix, "prefix", "", "`folder` of the event's playlists and segments")
	start := flags.String("start", "0s", "`time` at which the event starts, in RFC 3339 or as a duration from now")
	end := flags.String("end", "", "`time` at which its segments are deleted, in RFC 3339 or as a duration from the start")
	cutoff := flags.Duration("cutoff", 5*time.Minute, "age up to which every appliance keeps a segment")
	flags.IntVar(&e.Owners, "owners", 1, "`number` of appliances in each PoP that keep a rendition whole")
	cmd.RunE = databaseFlag(cmd).run(func(cmd *cobra.Command, store *db.DB, args []string) (err error) {
		now := time.Now()
		e.ID = args[0]
		e.CutoffSeconds = int(cutoff.Seconds())
		e.Start, err = parseTime("start", *start, now.Truncate(time.Second))
		if err != nil {
			return err
		}
		e.End, err = parseTime("end", *end, e.Start)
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

func newLiveListCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "list", Short: "List the running and coming live events", Args: cobra.NoArgs}
	asJSON := cli.JSONFlag(cmd)
	all := cmd.Flags().Bool("all", false, "also list the events that have ended")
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
	cmd := &cobra.Command{Use: "end ID", Short: "End a live event now, and delete its segments from the appliances", Args: cli.ExactArgs(1)}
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
