package main

import (
	"strconv"

	"github.com/spf13/pflag"

	"cacheadvisor/internal/control/hotfill"
	"cacheadvisor/internal/control/nightjob"
	"cacheadvisor/internal/control/planning"
	"cacheadvisor/internal/shared/cli"
)

// forecastFlags adds the settings that shape a plan.
func forecastFlags(flags *pflag.FlagSet, o *planning.Options) {
	flags.Var(parsedFlag(&o.Policy, planning.ParsePolicy), "policy", "`name` of the forecast: learned (the default) or classic")
	cli.Env(flags, "policy", "ADVISOR_POLICY")
	const maxReplicas = 100
	o.Replicas = 1
	o.HistoryDays = planning.DefaultHistoryDays
	flags.Var(parsedFlag(&o.Replicas, within(strconv.Atoi, 1, maxReplicas)), "replicas", "`number` of appliances in a PoP that hold each rendition")
	cli.Env(flags, "replicas", "ADVISOR_REPLICAS")
	flags.Var(parsedFlag(&o.HistoryDays, within(strconv.Atoi, 1, maxDays)), "history-days", "`days` of history to plan from")
	cli.Env(flags, "history-days", "ADVISOR_HISTORY_DAYS")
}

// pricesFlags adds what the operator pays for upstream traffic.
func pricesFlags(flags *pflag.FlagSet, p *planning.Prices) {
	const highestPrice = 1e9
	price := within(parseNumber, 0, highestPrice)
	flags.Var(parsedFlag(&p.PerMbps, price), "price-per-mbps", "monthly `price` of 1 Mbit/s of upstream traffic at the 95th percentile")
	flags.Var(parsedFlag(&p.PerGB, price), "price-per-gb", "`price` of 1 GB of upstream traffic; if it is set, only fills that save money are planned")
}

// planningFlags adds the settings that 'run' and 'serve' share.
func planningFlags(flags *pflag.FlagSet, s *nightjob.Settings) {
	forecastFlags(flags, &s.Options)
	pricesFlags(flags, &s.Prices)
	s.ClickHouse.AddFlags(flags)
	s.MaxReplace = nightjob.DefaultMaxReplace
	flags.Var(parsedFlag(&s.MaxReplace, within(parseNumber, 0.01, 1)), "max-replace",
		"hold back a plan that replaces more than this `share` of a PoP's content in a day")
	cli.Env(flags, "max-replace", "ADVISOR_MAX_REPLACE")
}

func hotFillBudgetFlag(flags *pflag.FlagSet, s *hotfill.Settings) {
	flags.Var(&s.Budget, "hot-fill-budget", "bytes that a PoP may hot-fill in any 24 hours (default: 5% of its capacity)")
	cli.Env(flags, "hot-fill-budget", "ADVISOR_HOT_FILL_BUDGET")
}
