package main

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"time"

	"github.com/spf13/cobra"

	"cacheadvisor/db"
	"cacheadvisor/internal/control/relay"
	"cacheadvisor/internal/shared/bus"
)

// How long a command that has committed waits for Kafka. A purge waits less,
// because appliances find it without Kafka too.
const (
	planPatience  = 20 * time.Second
	purgePatience = 3 * time.Second
)

// publisher is the Kafka flags of a command that leaves events in the outbox.
type publisher struct{ config bus.Config }

func publisherFlags(cmd *cobra.Command) *publisher {
	p := &publisher{}
	p.config.AddFlags(cmd.Flags())
	return p
}

// publishPlans sends what waits in the outbox. Having no brokers is a way to use
// the advisor, and is no error; failing to reach them is.
func (p *publisher) publishPlans(ctx context.Context, store *db.DB) error {
	const fate = "the events wait in the outbox for 'advisor serve' or the next run"
	err := p.flush(ctx, store, relay.Flush, planPatience)
	if errors.Is(err, bus.ErrNoBrokers) {
		slog.Warn("committed but not published, as no Kafka brokers are set: " + fate)
		return nil
	}
	if err != nil {
		return fmt.Errorf("the plans are committed, but Kafka did not take their events (%s): %w", fate, err)
	}
	return nil
}

// publishPurge only saves time. The purge is committed: 'advisor serve' would
// publish it, and appliances would find it in their state without Kafka.
func (p *publisher) publishPurge(ctx context.Context, store *db.DB) {
	err := p.flush(ctx, store, relay.FlushPurges, purgePatience)
	if err != nil && !errors.Is(err, bus.ErrNoBrokers) && ctx.Err() == nil {
		slog.Warn("recorded, but not published; 'advisor serve' will pass it on", "error", err)
	}
}

func (p *publisher) flush(ctx context.Context, store *db.DB, send func(context.Context, *db.DB, *bus.Bus) (int, error), patience time.Duration) error {
	kafka, err := bus.Open(p.config)
	if err != nil {
		return err
	}
	defer kafka.Close()
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	_, err = send(ctx, store, kafka)
	return err
}
