package main

import (
	"github.com/spf13/pflag"

	"cacheadvisor/internal/appliance/refill"
)

// refillFlags adds the settings for live streams that meet an upstream outage.
func refillFlags(flags *pflag.FlagSet) *refill.Config {
	c := refill.DefaultConfig()
	flags.StringVar(&c.Policy, "refill-policy", c.Policy, "`name` of the rule for live segments missed in an outage: dqn, threshold, full-fetch or skip-to-live")
	flags.DurationVar(&c.Threshold, "refill-threshold", c.Threshold, "longest outage that the threshold rule refills")
	flags.Var(&c.Weights, "refill-weights", "what a second of `STALL,LATENCY,LOSS` costs, for dqn")
	flags.StringVar(&c.Model, "refill-model", "", "model `file` for dqn, in place of the shipped one")
	flags.DurationVar(&c.Hold, "refill-hold", c.Hold, "longest that a live request waits for upstream to return")
	flags.DurationVar(&c.ReopenAfter, "refill-reopen-after", c.ReopenAfter, "how long a skipped segment stays a gap once it is fetched; 0 is for good")
	return &c
}
