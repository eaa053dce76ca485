package main

import (
	"github.com/spf13/pflag"

	"cacheadvisor/internal/appliance/refill"
)

// refillFlags adds the settings for live streams that meet an upstream outage.
func refillFlags(flags *pflag.FlagSet) *refill.Config {
	c := refill.DefaultConfig()
	flags.StringVar(&c.Policy, "refill-policy", c.Policy, "`policy` for the live segments that were missed in an outage: dqn, threshold, full-fetch or skip-to-live")
	flags.DurationVar(&c.Threshold, "refill-threshold", c.Threshold, "longest outage after which the threshold policy fetches the missed segments")
	flags.Var(&c.Weights, "refill-weights", "costs of a second of stall, latency and lost video for the dqn policy, as `STALL,LATENCY,LOSS`")
	flags.StringVar(&c.Model, "refill-model", "", "model `file` for the dqn policy (default: the shipped model)")
	flags.DurationVar(&c.Hold, "refill-hold", c.Hold, "how long a live request may wait for upstream to return")
	flags.DurationVar(&c.ReopenAfter, "refill-reopen-after", c.ReopenAfter, "how long a skipped segment stays marked as a gap after it is fetched; 0 means forever")
	return &c
}
