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

// These limit how long a command waits for Kafka after it has committed. A purge
// waits less, because appliances find it without Kafka too.
const (
	planPublishTimeout  = 20 * time.Second
	purgePublishTimeout = 3 * time.Second
)

// publisher sends the events that a command has left in the outbox to Kafka.
type publisher struct{ config bus.Config }

func publisherFlags(cmd *cobra.Command) *publisher {
	p := &publisher{}
	p.config.AddFlags(cmd.Flags())
	return p
}

// publishPlans sends the events that wait in the outbox. It fails if the brokers cannot be
// reached. It only warns if none are set, because the advisor may be used without Kafka.
func (p *publisher) publishPlans(ctx context.Context, store *db.DB) error {
	const consequence = "the events wait in the outbox for 'advisor serve' or the next run"
	err := p.flush(ctx, store, relay.Flush, planPublishTimeout)
	if errors.Is(err, bus.ErrNoBrokers) {
		slog.Warn("committed but not published, as no Kafka brokers are set: " + consequence)
		return nil
	}
	if err != nil {
		return fmt.Errorf("the plans are committed, but Kafka did not take their events (%s): %w", consequence, err)
	}
	return nil
}

// publishPurge sends a committed purge to Kafka, so that appliances get it sooner. A failure
// is only a warning, because 'advisor serve' also publishes it, and appliances poll for it.
func (p *publisher) publishPurge(ctx context.Context, store *db.DB) {
	err := p.flush(ctx, store, relay.FlushPurges, purgePublishTimeout)
	if err != nil && !errors.Is(err, bus.ErrNoBrokers) && ctx.Err() == nil {
		slog.Warn("the purge is recorded but not published; 'advisor serve' will publish it", "error", err)
	}
}

func (p *publisher) flush(ctx context.Context, store *db.DB, send func(context.Context, *db.DB, *bus.Bus) (int, error), timeout time.Duration) error {
	kafka, err := bus.Open(p.config)
	if err != nil {
		return err
	}
	defer kafka.Close()
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	_, err = send(ctx, store, kafka)
	return err
}
