// Package viewfeed counts the view events on a Kafka topic, each once.
//
// A consumer group shares the partitions among the running advisors, but only
// Postgres says how far each has been read: an offset commits with its events,
// and only if it follows on from the stored one. So neither a crash nor a member
// that has not noticed a rebalance can count an event twice. Start at Feed.Run.
package viewfeed

import (
	"context"
	"errors"
	"log/slog"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"
	"github.com/segmentio/kafka-go"

	"cacheadvisor/db"
	"cacheadvisor/internal/ingest/records"
	"cacheadvisor/internal/shared/bus"
	"cacheadvisor/internal/shared/catalog"
	"cacheadvisor/internal/shared/retry"
)

const (
	pollInterval = time.Second
	// sessionTimeout is how long a dead member's partitions go unread.
	sessionTimeout = 10 * time.Second
	// leaveTimeout bounds a shutdown, since kafka-go cannot interrupt a join.
	leaveTimeout = 2 * time.Second
	// rollUpInterval keeps view_daily current, and the work before a run small.
	rollUpInterval = time.Minute
)

// Feed reads one topic.
type Feed struct {
	store    *db.DB
	kafka    *bus.Bus
	topic    string
	now      func() time.Time
	outcomes *prometheus.CounterVec
}

// New returns a Feed, and registers its metrics.
func New(store *db.DB, kafka *bus.Bus, topic string, now func() time.Time, metrics prometheus.Registerer) *Feed {
	return &Feed{
		store: store, kafka: kafka, topic: topic, now: now,
		outcomes: promauto.With(metrics).NewCounterVec(prometheus.CounterOpts{
			Name: "advisor_view_events_total", Help: "View events read from Kafka, by whether they were counted or rejected.",
		}, []string{"outcome"}),
	}
}

// KeepRolledUp adds new events from any source to the daily totals until ctx is done.
func KeepRolledUp(ctx context.Context, store *db.DB, now func() time.Time) {
	retry.Every(ctx, rollUpInterval, nil, "roll up views", func() error { return store.RollUpViews(ctx, now()) })
}

// Run reads until ctx is done, and outlasts any outage. It creates the topic if need be.
func (f *Feed) Run(ctx context.Context) error {
	if !f.awaitFirstEvent(ctx) {
		return nil
	}
	config := f.kafka.GroupConfig(f.kafka.Topic("advisor"), f.topic)
	config.SessionTimeout = sessionTimeout
	config.HeartbeatInterval = pollInterval
	config.JoinGroupBackoff = pollInterval
	group, err := kafka.NewConsumerGroup(config)
	if err != nil {
		return err
	}
	defer leave(group)
	backoff := retry.Service()
	for ctx.Err() == nil {
		generation, err := group.Next(ctx)
		if err != nil {
			backoff.Pause(ctx, "join the readers of "+f.topic, err)
			continue
		}
		backoff.Reset()
		generation.Start(f.awaitNewPartitions)
		for _, assigned := range generation.Assignments[f.topic] {
			generation.Start(func(ctx context.Context) { f.readPartition(ctx, generation, assigned.ID) })
		}
	}
	return nil
}

// awaitFirstEvent waits until the topic has a message, and returns false if ctx ends first.
// A site that sends no events then needs no consumer group. Waiting also keeps the group
// from joining before its topic exists, after which kafka-go would get no partitions.
func (f *Feed) awaitFirstEvent(ctx context.Context) bool {
	retry.Until(ctx, "create topic "+f.topic, func() error { return f.kafka.EnsureTopics(ctx, f.topic) })
	for {
		var end bus.Offsets
		retry.Until(ctx, "watch topic "+f.topic, func() (err error) {
			end, err = f.kafka.End(ctx, f.topic)
			return err
		})
		for _, offset := range end {
			if offset > 0 {
				return true
			}
		}
		if !retry.Sleep(ctx, pollInterval) {
			return false
		}
	}
}

// leave closes a group, but waits for that no longer than leaveTimeout.
func leave(group *kafka.ConsumerGroup) {
	left := make(chan struct{})
	go func() {
		defer close(left)
		_ = group.Close() // It always returns nil.
	}()
	select {
	case <-left:
	case <-time.After(leaveTimeout):
	}
}

// awaitNewPartitions returns, and so ends its generation, when the topic's
// partitions change. kafka-go's own watcher spins while a topic is missing.
func (f *Feed) awaitNewPartitions(ctx context.Context) {
	known := -1 // the number of partitions, once it has been read
	for {
		partitions, err := f.kafka.Partitions(ctx, f.topic)
		if err == nil || errors.Is(err, kafka.UnknownTopicOrPartition) {
			if known >= 0 && len(partitions) != known {
				return
			}
			known = len(partitions)
		}
		if !retry.Sleep(ctx, pollInterval) {
			return
		}
	}
}

func (f *Feed) readPartition(ctx context.Context, generation *kafka.Generation, partition int) {
	f.kafka.ReadPartition(ctx, bus.Reader{
		Topic: f.topic, OnlyCommitted: true,
		Start: func(ctx context.Context, partition int) (bus.Position, error) {
			return f.store.TopicPosition(ctx, f.topic, partition)
		},
		Handle: func(ctx context.Context, batch bus.Batch) error {
			err := f.count(ctx, batch)
			if err == nil {
				// Only for tools that show a group's lag, so a failure does no harm.
				_ = generation.CommitOffsets(map[string]map[int]int64{f.topic: {partition: batch.Next}})
			}
			return err
		},
	}, partition)
}

func (f *Feed) count(ctx context.Context, batch bus.Batch) error {
	var events []catalog.Demand
	var rejected []db.Rejection
	for _, m := range batch.Messages {
		event, err := records.ParseEvent(m.Value)
		if err != nil {
			rejected = append(rejected, db.Rejection{Message: m, Cause: err})
			continue
		}
		events = append(events, event)
	}
	if err := f.store.CountViewBatch(ctx, batch.From.Next, batch, events, rejected, f.now()); err != nil {
		return err
	}
	f.outcomes.WithLabelValues("counted").Add(float64(len(events)))
	f.outcomes.WithLabelValues("rejected").Add(float64(len(rejected)))
	if batch.Gap {
		slog.Warn("view events were removed from Kafka before they were read", "topic", f.topic, "partition", batch.Partition)
	}
	if len(rejected) > 0 {
		slog.Warn("view events set aside in rejected_event", "count", len(rejected), "first_cause", rejected[0].Cause)
	}
	return nil
}
