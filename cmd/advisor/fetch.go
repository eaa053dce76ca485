package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"cacheadvisor/db"
	"cacheadvisor/internal/ingest/clickhouse"
	"cacheadvisor/internal/offline/backtest"
	"cacheadvisor/internal/shared/catalog"
	"cacheadvisor/internal/shared/cli"
)

// clickHouseDays is some days of a table in ClickHouse.
type clickHouseDays struct {
	config      clickhouse.Config
	first, last catalog.Day
}

// addFlags adds the flags of the table, and those of the days with a prefix.
func (c *clickHouseDays) addFlags(cmd *cobra.Command, prefix, defaultFirst string) {
	c.config.AddFlags(cmd.Flags())
	dayFlag(cmd.Flags(), &c.first, prefix+"from", "first `day` to read from ClickHouse (default: "+defaultFirst+")")
	dayFlag(cmd.Flags(), &c.last, prefix+"to", "last `day` to read from ClickHouse (default: yesterday)")
}

// span returns the days that the flags name, from `from` up to but not including `until`.
// With no first day given, there are defaultDays of them.
func (c *clickHouseDays) span(defaultDays catalog.Day) (from, until catalog.Day, err error) {
	const maxDays = 3660
	yesterday := catalog.DayOf(time.Now().UTC()) - 1
	until = cmp.Or(c.last, yesterday) + 1
	from = cmp.Or(c.first, until-defaultDays)
	if from >= until || until-from > maxDays {
		return 0, 0, fmt.Errorf("cannot read from %s to %s: give from 1 to %d days", from, until-1, maxDays)
	}
	return from, until, nil
}

func newFetchCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "fetch",
		Short: "Read days from ClickHouse again, and replace their totals",
		Long: "Read days from ClickHouse again, and replace their totals. 'run' and 'serve' read new and recent days\n" +
			"themselves, so this is for trying out the flags, and for logs that were corrected more than two days later.",
		Args: cobra.NoArgs,
	}
	var days clickHouseDays
	days.addFlags(cmd, "", "the last")
	asJSON := cli.JSONFlag(cmd)
	cmd.RunE = databaseFlag(cmd).run(func(cmd *cobra.Command, store *db.DB, _ []string) error {
		if !days.config.IsSet() {
			return errors.New("give --clickhouse-url and --clickhouse-table")
		}
		from, until, err := days.span(1)
		if err != nil {
			return err
		}
		sites, err := store.Sites(cmd.Context())
		if err != nil {
			return err
		}
		if len(sites) == 0 {
			return errors.New("there are no PoPs yet: run 'advisor import pops FILE'")
		}
		if err := store.SyncCatalog(cmd.Context()); err != nil {
			return err
		}
		req := clickhouse.Request{From: from, Until: until, Again: true, Now: time.Now()}
		for _, site := range sites {
			req.PoPs = append(req.PoPs, site.PoP)
		}
		done, err := clickhouse.Fetch(cmd.Context(), store.Internal(), days.config, req)
		if err != nil {
			return err
		}
		table := cli.NewTable("DAYS", "TOTALS")
		table.Row(done.Days, done.Totals)
		return printResult(cmd, *asJSON, done, table.Print)
	})
	return cmd
}

// backtestDays is four weeks of warm-up and four that are scored.
const backtestDays = 56

// addTo adds the days to what a backtest has read from files, if ClickHouse is to be used.
func (c *clickHouseDays) addTo(ctx context.Context, data *backtest.Data) error {
	if !c.config.IsSet() {
		return nil
	}
	from, until, err := c.span(backtestDays)
	if err != nil {
		return err
	}
	if len(data.Views) > 0 {
		return errors.New("the views would come both from files and from ClickHouse: give a folder without views or logs")
	}
	history, err := clickhouse.Read(ctx, c.config, data.PoPs, data.Renditions, from, until)
	if err != nil {
		return err
	}
	if len(history.Views) == 0 {
		return fmt.Errorf("%s has no rows for these PoPs from %s to %s", c.config.Table, from, until-1)
	}
	data.Views = history.Views
	data.WatchThrough = history.WatchThrough
	return nil
}
