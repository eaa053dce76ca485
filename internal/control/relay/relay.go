// Package relay carries committed events from the outbox to Kafka.
package relay

import (
	"context"
	"slices"
	"sync"
	"time"

	"cacheadvisor/db"
	"cacheadvisor/internal/shared/bus"
	"cacheadvisor/internal/shared/retry"
)

// pollInterval covers for notifications that do not arrive, as behind PgBouncer.
const pollInterval = time.Second

// Flush publishes what waits in the outbox, purges first, and returns how many
// events went. What fails stays there for the next Flush or Run.
func Flush(ctx context.Context, store *db.DB, kafka *bus.Bus) (int, error) {
	purges, err := drain(ctx, store, kafka, true)
	if err != nil {
		return purges, err
	}
	fills, err := drain(ctx, store, kafka, false)
	return purges + fills, err
}

// Run publishes events as they are committed, until ctx is done. Purges have a
// lane of their own, so that a fill topic in trouble cannot hold up a takedown.
// Any number of relays may run at once. Each calls onPurge, which must not
// block, when any process commits a change to a purge.
func Run(ctx context.Context, store *db.DB, kafka *bus.Bus, onPurge func()) {
	var lanes sync.WaitGroup
	defer lanes.Wait()
	wake := map[bool]chan struct{}{true: make(chan struct{}, 1), false: make(chan struct{}, 1)}
	for purges, woken := range wake {
		lanes.Go(func() {
			retry.Every(ctx, pollInterval, woken, "publish events", func() error {
				_, err := drain(ctx, store, kafka, purges)
				return err
			})
		})
	}
	retry.Until(ctx, "watch the outbox", func() error {
		return store.WatchOutbox(ctx, func(isPurge bool) {
			select {
			case wake[isPurge] <- struct{}{}:
			default:
			}
			if isPurge {
				onPurge()
			}
		})
	})
}

func drain(ctx context.Context, store *db.DB, kafka *bus.Bus, purges bool) (int, error) {
	return store.DrainOutbox(ctx, purges, func(events []db.OutboxEvent) error {
		messages := make([]bus.Message, len(events))
		topics := make([]string, len(events))
		for i, e := range events {
			topics[i] = kafka.PurgeTopic()
			if !purges {
				topics[i] = kafka.FillTopic(e.PoPID)
			}
			messages[i] = bus.Message{Topic: topics[i], Key: []byte(e.Key), Value: e.Payload}
		}
		slices.Sort(topics)
		if err := kafka.EnsureTopics(ctx, slices.Compact(topics)...); err != nil {
			return err
		}
		return kafka.Publish(ctx, messages...)
	})
}
