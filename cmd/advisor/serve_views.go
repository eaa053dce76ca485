package main

import (
	"cmp"
	"context"
	"time"

	"github.com/spf13/cobra"

	"cacheadvisor/db"
	"cacheadvisor/internal/control/server"
	"cacheadvisor/internal/ingest/viewfeed"
	"cacheadvisor/internal/shared/bus"
	"cacheadvisor/internal/shared/cli"
)

// viewFeedFlags adds serve's flags for view events, and returns a function that adds two jobs to
// a server: one counts events into the daily totals, and one reads events from Kafka.
func viewFeedFlags(cmd *cobra.Command) func(*server.Server, *db.DB, *bus.Bus) {
	topic := cmd.Flags().String("views-topic", "", "Kafka `topic` of view events (default: the topic prefix followed by .views)")
	cli.Env(cmd.Flags(), "views-topic", "ADVISOR_VIEWS_TOPIC")
	off := cmd.Flags().Bool("no-views-topic", false, "do not read view events from Kafka")
	return func(s *server.Server, store *db.DB, kafka *bus.Bus) {
		s.Add(func(ctx context.Context) error {
			viewfeed.KeepRolledUp(ctx, store, time.Now)
			return nil
		})
		if !*off {
			name := cmp.Or(*topic, kafka.Topic("views"))
			s.Add(viewfeed.New(store, kafka, name, time.Now, s.Metrics).Run)
		}
	}
}
