package main

import (
	"github.com/spf13/cobra"

	"cacheadvisor/internal/shared/cli"
)

// groupFlags groups the flags in the help by task. The flags that every appliance needs
// are in no group, so they stay at the top.
func groupFlags(root *cobra.Command) {
	for _, cmd := range root.Commands() {
		switch cmd.Name() {
		case "run":
			cli.GroupFlags(cmd, "Serving viewers", "tls-*", "signing-keys", "serve-rate", "max-connections", "request-timeout", "idle-timeout")
			cli.GroupFlags(cmd, "Misses", "misses", "cache-*", "max-fetches", "peer-*")
			cli.GroupFlags(cmd, "Live events", "live-*", "refill-*")
			cli.GroupFlags(cmd, "Checking the disk", "disk-*", "scrub-rate", "check-interval")
		case "warm":
			cli.GroupFlags(cmd, "Talking to the cache", "cache-*", "status-header", "purge-method", "check-at", "spot-check-*")
			cli.GroupFlags(cmd, "Reporting demand", "access-log", "log-*")
		}
	}
	cli.GroupFlags(root, "Filling", "ignore-window", "streams", "fill-*", "hot-fill-*")
	cli.GroupFlags(root, "Origin", "origin-*", "fallback-origin", "s3-*")
	cli.GroupFlags(root, "Talking to the advisor", "advisor-*", "token", "offline-limit", "sync-interval")
	cli.GroupFlags(root, "Kafka", "kafka-*")
}
