// Package fleet listens to Kafka on the advisor's behalf: to the appliances'
// reports, and to purges that other clients publish. Every advisor reads
// everything, since applying an event twice changes nothing.
package fleet

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"cacheadvisor/db"
	"cacheadvisor/internal/shared/bus"
	"cacheadvisor/internal/shared/event"
	"cacheadvisor/internal/shared/purge"
	"cacheadvisor/internal/shared/retry"
)

// topicCheckInterval is how soon a deleted topic is made again.
const topicCheckInterval = 3 * time.Second

// Listener turns events into rows.
type Listener struct {
	store  *db.DB
	kafka  *bus.Bus
	now    func() time.Time
	events *prometheus.CounterVec
}

// NewListener returns a Listener that counts its work in metrics.
func NewListener(store *db.DB, kafka *bus.Bus, now func() time.Time, metrics prometheus.Registerer) *Listener {
	return &Listener{store, kafka, now, promauto.With(metrics).NewCounterVec(prometheus.CounterOpts{
		Name: "advisor_events_total", Help: "Events read from Kafka, by topic and by whether they were used or set aside.",
	}, []string{"topic", "result"})}
}

// Run listens until ctx is done, and outlasts outages of Kafka and Postgres.
func (l *Listener) Run(ctx context.Context) {
	var topics sync.WaitGroup
	topics.Go(func() { l.follow(ctx, l.kafka.PurgeTopic(), l.acceptPurges) })
	topics.Go(func() { l.follow(ctx, l.kafka.StatusTopic(), l.applyReports) })
	retry.Every(ctx, topicCheckInterval, nil, "create topics", func() error {
		return l.kafka.EnsureTopics(ctx, l.kafka.PurgeTopic(), l.kafka.StatusTopic())
	})
	topics.Wait()
}

type applyFunc func(context.Context, []bus.Message) ([]db.Rejection, error)

func (l *Listener) follow(ctx context.Context, topic string, apply applyFunc) {
	var from bus.Offsets
	retry.Until(ctx, "read offsets", func() (err error) {
		from, err = l.store.TopicOffsets(ctx, topic)
		return err
	})
	used, setAside := l.events.WithLabelValues(topic, "used"), l.events.WithLabelValues(topic, "rejected")
	l.kafka.Follow(ctx, topic, from, func(ctx context.Context, batch bus.Batch) error {
		rejected, err := applyOrSplit(ctx, batch.Messages, apply)
		if err != nil {
			return err
		}
		if err := l.store.FinishBatch(ctx, batch, rejected, l.now()); err != nil {
			return err
		}
		if batch.Gap {
			slog.Warn("events may have been lost to retention or a new topic; appliances will report again", "topic", topic)
		}
		if len(rejected) > 0 {
			slog.Warn("set events aside in rejected_event", "topic", topic, "count", len(rejected), "first", rejected[0].Cause)
		}
		used.Add(float64(len(batch.Messages) - len(rejected)))
		setAside.Add(float64(len(rejected)))
		return nil
	})
}

// applyOrSplit halves a batch that Postgres refuses until the message at fault
// stands alone, so that no value, however odd, can block the topic.
func applyOrSplit(ctx context.Context, messages []bus.Message, apply applyFunc) ([]db.Rejection, error) {
	rejected, err := apply(ctx, messages)
	if !db.IsBadData(err) || len(messages) == 0 {
		return rejected, err
	}
	if len(messages) == 1 {
		return []db.Rejection{{Message: messages[0], Cause: err}}, nil
	}
	half := len(messages) / 2
	if rejected, err = applyOrSplit(ctx, messages[:half], apply); err != nil {
		return nil, err
	}
	rest, err := applyOrSplit(ctx, messages[half:], apply)
	return append(rejected, rest...), err
}

func (l *Listener) acceptPurges(ctx context.Context, messages []bus.Message) (rejected []db.Rejection, _ error) {
	for _, m := range messages {
		p, err := event.DecodePurge(m.Value, m.Partition, m.Offset, m.Time)
		if err == nil {
			err = l.acceptPurge(ctx, p)
			if err != nil && !errors.Is(err, db.ErrPurgeIDTaken) && !errors.Is(err, db.ErrNotFound) {
				return nil, err
			}
		}
		if err != nil {
			rejected = append(rejected, db.Rejection{Message: m, Cause: err})
		}
	}
	return rejected, nil
}

func (l *Listener) acceptPurge(ctx context.Context, p purge.Directive) error {
	if p.Seq > 0 {
		// An advisor wrote it, unless a client copied one or the database has lost it.
		if _, err := l.store.PurgeProgress(ctx, p.ID, l.now()); err != nil {
			return fmt.Errorf("only a purge on record may have a seq: %w", err)
		}
		return nil
	}
	p.IssuedBy = cmp.Or(p.IssuedBy, "kafka")
	p, err := l.store.AcceptPurge(ctx, p, l.now())
	if err == nil {
		slog.Info("accepted a purge from Kafka", "id", p.ID, "target", p.Target, "reason", p.Reason)
	}
	return err
}

func (l *Listener) applyReports(ctx context.Context, messages []bus.Message) (rejected []db.Rejection, _ error) {
	var reports []event.Status
	var sources []bus.Message
	for _, m := range messages {
		if report, err := event.DecodeStatus(m.Value); err != nil {
			rejected = append(rejected, db.Rejection{Message: m, Cause: err})
		} else {
			reports, sources = append(reports, report), append(sources, m)
		}
	}
	unknown, err := l.store.ApplyReports(ctx, reports, l.now())
	for i, report := range reports {
		if slices.Contains(unknown, report.ApplianceID) {
			cause := fmt.Errorf("appliance %q is not in the fleet", report.ApplianceID)
			rejected = append(rejected, db.Rejection{Message: sources[i], Cause: cause})
		}
	}
	return rejected, err
}
