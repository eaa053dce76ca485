package main

import (
	"math"
	"strconv"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"cacheadvisor/db"
	"cacheadvisor/internal/control/background"
	"cacheadvisor/internal/control/hotfill"
	"cacheadvisor/internal/control/nightjob"
	"cacheadvisor/internal/control/planning"
	"cacheadvisor/internal/control/server"
	"cacheadvisor/internal/shared/cli"
)

// forecastFlags adds the settings that shape a plan.
func forecastFlags(flags *pflag.FlagSet, o *planning.Options) {
	flags.Var(parsedFlag(&o.Policy, planning.ParsePolicy), "policy", "`name` of the forecast: learned (the default) or classic")
	cli.Env(flags, "policy", "ADVISOR_POLICY")
	o.Replicas = 1
	o.HistoryDays = planning.DefaultHistoryDays
	flags.Var(parsedFlag(&o.Replicas, within(strconv.Atoi, 1, 100)), "replicas", "`number` of appliances in a PoP that hold each rendition")
	cli.Env(flags, "replicas", "ADVISOR_REPLICAS")
	flags.Var(parsedFlag(&o.HistoryDays, within(strconv.Atoi, 1, 3660)), "history-days", "`days` of history to plan from")
	cli.Env(flags, "history-days", "ADVISOR_HISTORY_DAYS")
}

// pricesFlags adds what the operator pays for upstream traffic.
func pricesFlags(flags *pflag.FlagSet, p *planning.Prices) {
	const highestPrice = 1e9
	price := within(parseNumber, 0, highestPrice)
	flags.Var(parsedFlag(&p.PerMbps, price), "price-per-mbps", "monthly `price` of 1 Mbit/s of upstream traffic at the 95th percentile")
	flags.Var(parsedFlag(&p.PerGB, price), "price-per-gb", "`price` of 1 GB of upstream traffic; with one, only fills that save money are planned")
}

// planningFlags adds the settings that 'run' and 'serve' share.
func planningFlags(flags *pflag.FlagSet, s *nightjob.Settings) {
	forecastFlags(flags, &s.Options)
	pricesFlags(flags, &s.Prices)
	s.ClickHouse.AddFlags(flags)
	s.MaxReplace = nightjob.DefaultMaxReplace
	flags.Var(parsedFlag(&s.MaxReplace, within(parseNumber, 0.01, 1)), "max-replace",
		"hold back a plan that replaces more than this `share` of a PoP")
	cli.Env(flags, "max-replace", "ADVISOR_MAX_REPLACE")
}

func hotFillBudgetFlag(flags *pflag.FlagSet, s *hotfill.Settings) {
	flags.Var(&s.Budget, "hot-fill-budget", "what a PoP may hot-fill in 24 hours (default 5% of its capacity)")
	cli.Env(flags, "hot-fill-budget", "ADVISOR_HOT_FILL_BUDGET")
}

func retentionFlags(flags *pflag.FlagSet, r *background.Retention) {
	days := within(strconv.Atoi, 2, 36600)
	flags.Var(parsedFlag(&r.PlanDays, days), "keep-plan-days", "`days` to keep runs, plans, closed queue rows and traffic")
	cli.Env(flags, "keep-plan-days", "ADVISOR_KEEP_PLAN_DAYS")
	flags.Var(parsedFlag(&r.ViewDays, days), "keep-view-days", "`days` to keep view events; their daily totals stay")
	cli.Env(flags, "keep-view-days", "ADVISOR_KEEP_VIEW_DAYS")
	flags.Var(parsedFlag(&r.TotalDays, within(strconv.Atoi, 0, 36600)), "keep-total-days",
		"`days` to keep daily totals, which should be 28 more than --history-days (default: for good)")
}

// upkeepFlags adds to 'serve' the flags of the schedule and the watches, and
// returns the function that adds those to a server.
func upkeepFlags(cmd *cobra.Command) func(*server.Server, *db.DB) {
	c := background.Defaults()
	flags := cmd.Flags()
	planningFlags(flags, &c.Planning)
	flags.Var(&c.Schedule, "schedule", "when to plan, on each PoP's own clock (default: as its window opens, or at 02:00)")
	cli.Env(flags, "schedule", "ADVISOR_SCHEDULE")
	flags.BoolVar(&c.NoSchedule, "no-schedule", false, "leave planning to 'advisor run' under system cron")
	flags.Var(parsedFlag(&c.Canaries.Soak, within(time.ParseDuration, 0, 24*time.Hour)), "canary-soak",
		"`duration` for which the other PoPs wait for the canaries")
	flags.Var(parsedFlag(&c.Canaries.MaxDrop, within(parseNumber, 0, 1)), "canary-max-drop",
		"roll back a canary whose hit rate falls by more than this `share` of its bytes")
	hotFillBudgetFlag(flags, &c.HotFill)
	flags.Var(parsedFlag(&c.HotFill.Factor, within(parseNumber, 1, math.MaxInt32)), "hot-fill-factor",
		"hot-fill what draws this `multiple` of its usual demand")
	flags.Int64Var(&c.HotFill.MinViews, "hot-fill-min-views", c.HotFill.MinViews, "hot-fill nothing with fewer `views` in an hour")
	flags.BoolVar(&c.NoHotFill, "no-hot-fill", false, "hot-fill only by hand")
	flags.Var(parsedFlag(&c.WatchInterval, within(time.ParseDuration, 100*time.Millisecond, time.Hour)), "watch-interval",
		"`duration` between looks at the canaries and for surges")
	retentionFlags(flags, &c.Retention)
	// A mistake in these would otherwise show only at night.
	cmd.PreRunE = func(*cobra.Command, []string) error { return c.Planning.ClickHouse.Check() }
	return func(s *server.Server, store *db.DB) { s.Add(background.New(store, c, s.Metrics).Run) }
}
