package main

import (
	"github.com/spf13/cobra"

	"cacheadvisor/internal/shared/cli"
)

// groupFlags groups the flags in the help by task. A command's most important flags are
// in no group, so they stay at the top.
func groupFlags(root *cobra.Command) {
	for _, cmd := range root.Commands() {
		switch cmd.Name() {
		case "run":
			groupPlanningFlags(cmd)
		case "serve":
			cli.GroupFlags(cmd, "Schedule and canaries", "schedule", "no-schedule", "canary-*")
			groupPlanningFlags(cmd)
			cli.GroupFlags(cmd, "Hot fills", "hot-fill-*", "no-hot-fill", "watch-interval")
			cli.GroupFlags(cmd, "Steering viewers",
				"steering-*", "signing-keys", "appliance-ca", "geoip", "trusted-proxies", "networks", "decimal", "encoding")
			cli.GroupFlags(cmd, "Retention", "keep-*")
			cli.GroupFlags(cmd, "Views from Kafka", "views-topic", "no-views-topic")
		case "backtest":
			groupPlanningFlags(cmd)
			cli.GroupFlags(cmd, "The replay", "chunk-size", "plan-share", "sweep", "warm-up")
			cli.GroupFlags(cmd, "Checking the figures", "plans", "moves")
			cli.GroupFlags(cmd, "Reading access logs", "pop")
			groupInputFlags(cmd)
		case "import", "simulate":
			groupInputFlags(cmd)
		}
	}
	cli.GroupFlags(root, "Views from ClickHouse", "clickhouse-*")
	cli.GroupFlags(root, "Postgres and Kafka", "database-*", "kafka-*")
}

func groupPlanningFlags(cmd *cobra.Command) {
	cli.GroupFlags(cmd, "Planning", "policy", "replicas", "history-*", "max-replace", "price-*")
}

func groupInputFlags(cmd *cobra.Command) {
	cli.GroupFlags(cmd, "Reading access logs", "log-*", "host")
	cli.GroupFlags(cmd, "Finding titles in paths", "path-pattern", "allow-unmapped")
	cli.GroupFlags(cmd, "Reading files", "date-order", "decimal", "encoding", "max-unpacked", "timezone")
	cli.GroupFlags(cmd, "Reading from HTTP or S3", "origin-*", "s3-*")
}
