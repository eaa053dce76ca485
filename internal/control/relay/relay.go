// Package relay publishes events to Kafka from the outbox, which is a table in Postgres.
//
// An event is written to the outbox in the transaction that it reports on, and is
// deleted once Kafka has it. So a crash may repeat an event, but cannot lose one.
package relay

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"sync"
	"time"

	"cacheadvisor/db"
	"cacheadvisor/internal/shared/bus"
	"cacheadvisor/internal/shared/retry"
)

const (
	// pollInterval is how soon an event is published if its notification does not arrive.
	pollInterval = time.Second
	// firstTryPatience is how long a fill topic in trouble can hold up the others, once.
	firstTryPatience = 3 * time.Second
)

// Flush publishes what waits in the outbox, purges first, and returns how many
// events went. What fails stays there for the next Flush or Run.
func Flush(ctx context.Context, store *db.DB, kafka *bus.Bus) (int, error) {
	purges, purgeErr := send(ctx, store, kafka, db.PurgeLane)
	fills, _ := send(ctx, store, kafka, db.FillLane) // What fails here is tried again below.
	retried, retryErr := send(ctx, store, kafka, db.RetryLane)
	return purges + fills + retried, cmp.Or(purgeErr, retryErr, ctx.Err())
}

// FlushPurges is Flush for purges alone.
func FlushPurges(ctx context.Context, store *db.DB, kafka *bus.Bus) (int, error) {
	return send(ctx, store, kafka, db.PurgeLane)
}

// Run publishes events as they are committed, until ctx is done. The lanes do not
// wait for each other, and any number of relays may run at once. Each calls
// changed, which must not block, when any process commits something that
// appliances should know.
func Run(ctx context.Context, store *db.DB, kafka *bus.Bus, changed func(isPurge bool)) {
	var lanes sync.WaitGroup
	defer lanes.Wait()
	start := func(lane db.Lane) chan struct{} {
		wake := make(chan struct{}, 1)
		lanes.Go(func() {
			retry.Every(ctx, pollInterval, wake, "publish events", func() error {
				_, err := send(ctx, store, kafka, lane)
				return err
			})
		})
		return wake
	}
	wakePurges := start(db.PurgeLane)
	wakeFills := start(db.FillLane)
	start(db.RetryLane)
	retry.Until(ctx, "watch the outbox", func() error {
		return store.WatchOutbox(ctx, func(isPurge bool) {
			changed(isPurge)
			wake := wakeFills
			if isPurge {
				wake = wakePurges
			}
			select {
			case wake <- struct{}{}:
			default:
			}
		})
	})
}

func send(ctx context.Context, store *db.DB, kafka *bus.Bus, lane db.Lane) (int, error) {
	return store.SendOutbox(ctx, lane, func(events []db.OutboxEvent) []error {
		if lane == db.PurgeLane {
			return publishPurges(ctx, kafka, events)
		}
		return publishFills(ctx, kafka, events, lane == db.FillLane)
	})
}

// publishPurges returns an error, or nil, for each event.
func publishPurges(ctx context.Context, kafka *bus.Bus, events []db.OutboxEvent) []error {
	topic := kafka.PurgeTopic()
	messages := make([]bus.Message, len(events))
	for i, e := range events {
		messages[i] = bus.Message{Topic: topic, Key: []byte(e.Key), Value: e.Payload}
	}
	err := kafka.EnsureTopics(ctx, topic)
	if err == nil {
		err = kafka.Publish(ctx, messages...)
	}
	errs := slices.Repeat([]error{err}, len(events))
	if !bus.IsTooLarge(err) {
		return errs
	}
	// The topic has a low limit. Appliances fetch a list of files that is left out.
	for i, m := range messages {
		errs[i] = kafka.Publish(ctx, m)
		if bus.IsTooLarge(errs[i]) && events[i].ShortPayload != nil {
			m.Value = events[i].ShortPayload
			errs[i] = kafka.Publish(ctx, m)
		}
	}
	return errs
}

// publishFills returns an error, or nil, for each event. It writes to each PoP's topic
// separately, so that a topic which refuses writes holds up no other.
func publishFills(ctx context.Context, kafka *bus.Bus, events []db.OutboxEvent, firstTry bool) []error {
	indexesByTopic := map[string][]int{}
	for i, e := range events {
		topic := kafka.FillTopic(e.PoPID)
		indexesByTopic[topic] = append(indexesByTopic[topic], i)
	}
	allExist := kafka.EnsureTopics(ctx, slices.Collect(maps.Keys(indexesByTopic))...) == nil
	if firstTry {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, firstTryPatience)
		defer cancel()
	}
	errs := make([]error, len(events))
	var writers sync.WaitGroup
	for topic, indexes := range indexesByTopic {
		writers.Go(func() {
			var messages []bus.Message
			for _, i := range indexes {
				messages = append(messages, bus.Message{Topic: topic, Key: []byte(events[i].Key), Value: events[i].Payload})
			}
			var err error
			if !allExist {
				err = kafka.EnsureTopics(ctx, topic)
			}
			if err == nil {
				err = kafka.Publish(ctx, messages...)
			}
			for _, i := range indexes {
				errs[i] = err
			}
		})
	}
	writers.Wait()
	return errs
}
