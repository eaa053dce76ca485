package main

import (
	"math"
	"time"

	"github.com/spf13/cobra"

	"cacheadvisor/db"
	"cacheadvisor/internal/control/background"
	"cacheadvisor/internal/control/server"
	"cacheadvisor/internal/shared/cli"
)

// backgroundFlags adds serve's flags for its background jobs: the nightly schedule, canaries,
// hot fills and pruning. It returns a function that adds those jobs to a server.
func backgroundFlags(cmd *cobra.Command) func(*server.Server, *db.DB) {
	c := background.Defaults()
	flags := cmd.Flags()
	planningFlags(flags, &c.Planning)
	flags.Var(&c.Schedule, "schedule", "when to plan, as a cron expression in each PoP's local time (default: when its fill window opens, or at 02:00)")
	cli.Env(flags, "schedule", "ADVISOR_SCHEDULE")
	flags.BoolVar(&c.NoSchedule, "no-schedule", false, "do not plan; use this if cron runs 'advisor run'")
	flags.Var(parsedFlag(&c.Canaries.Soak, within(time.ParseDuration, 0, 24*time.Hour)), "canary-soak",
		"`duration` for which the other PoPs wait for the canaries")
	flags.Var(parsedFlag(&c.Canaries.MaxDrop, within(parseNumber, 0, 1)), "canary-max-drop",
		"roll back a canary whose hit rate falls by more than this `share`; 0.1 is ten percentage points")
	hotFillBudgetFlag(flags, &c.HotFill)
	flags.Var(parsedFlag(&c.HotFill.Factor, within(parseNumber, 1, math.MaxInt32)), "hot-fill-factor",
		"hot-fill an episode that draws this `multiple` of its usual demand")
	flags.Int64Var(&c.HotFill.MinViews, "hot-fill-min-views", c.HotFill.MinViews, "hot-fill an episode only if it had this many `views` in the last hour")
	flags.BoolVar(&c.NoHotFill, "no-hot-fill", false, "do not hot-fill automatically; 'advisor hotfill' still works")
	flags.Var(parsedFlag(&c.WatchInterval, within(time.ParseDuration, 100*time.Millisecond, time.Hour)), "watch-interval",
		"`duration` between checks of the canaries and for surges in demand")
	retentionFlags(flags, &c.Retention)
	// A mistake in the ClickHouse flags would otherwise show only at night.
	cmd.PreRunE = func(*cobra.Command, []string) error { return c.Planning.ClickHouse.Check() }
	return func(s *server.Server, store *db.DB) { s.Add(background.New(store, c, s.Metrics).Run) }
}
