package main

import (
	"github.com/spf13/cobra"

	"cacheadvisor/internal/shared/cli"
)

// groupFlags sorts the flags that several commands share by the task that they serve.
// A command may have grouped some of its own already.
func groupFlags(root *cobra.Command) {
	for _, cmd := range root.Commands() {
		switch cmd.Name() {
		case "serve":
			cli.GroupFlags(cmd, "Planning", "schedule", "no-schedule", "policy", "replicas", "history-*", "max-replace", "canary-*")
			cli.GroupFlags(cmd, "Hot fills", "hot-fill-*", "no-hot-fill", "watch-interval")
			cli.GroupFlags(cmd, "Steering viewers", "geoip", "networks", "signing-keys", "trusted-proxies", "appliance-ca", "steering-*")
			cli.GroupFlags(cmd, "Views from Kafka", "views-topic", "no-views-topic", "decimal", "encoding")
			cli.GroupFlags(cmd, "Retention", "keep-*")
		case "backtest", "import", "simulate":
			cli.GroupFlags(cmd, "Reading access logs", "log-*", "path-pattern", "allow-unmapped")
			cli.GroupFlags(cmd, "Reading files", "date-order", "decimal", "encoding", "max-unpacked", "timezone")
			cli.GroupFlags(cmd, "Origin", "origin-*", "s3-*")
		}
	}
	cli.GroupFlags(root, "Views from ClickHouse", "clickhouse-*")
	cli.GroupFlags(root, "Postgres and Kafka", "database-*", "kafka-*")
}
