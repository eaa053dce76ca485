// Package fleet records in Postgres what arrives on Kafka: the appliances' reports,
// and the purges. Start at Listener.Run.
//
// Any number of advisors may listen. Each topic's position is stored in Postgres, so
// an advisor skips the messages that another has applied, and no event counts twice.
package fleet

import (
	"context"
	"log/slog"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"cacheadvisor/db"
	"cacheadvisor/internal/shared/bus"
	"cacheadvisor/internal/shared/purge"
	"cacheadvisor/internal/shared/retry"
)

// repairInterval is how soon a deleted topic is made again, and how soon work
// that was put off for a plan or an import is finished.
const repairInterval = 3 * time.Second

// Listener turns events into rows.
type Listener struct {
	// RequireSignatures rejects unsigned reports even from appliances that have
	// never signed one. Set it before Run.
	RequireSignatures bool

	store  *db.DB
	kafka  *bus.Bus
	now    func() time.Time
	events *prometheus.CounterVec
	plays  recentPlays
}

// NewListener returns a Listener that counts its work in metrics.
func NewListener(store *db.DB, kafka *bus.Bus, now func() time.Time, metrics prometheus.Registerer) *Listener {
	events := promauto.With(metrics).NewCounterVec(prometheus.CounterOpts{
		Name: "advisor_events_total", Help: "Events read from Kafka, by topic and by whether they were used or set aside.",
	}, []string{"topic", "result"})
	l := &Listener{store: store, kafka: kafka, now: now, events: events}
	// The counters must exist at zero, or an alert would miss their first rise.
	l.count(bus.Batch{Topic: kafka.PurgeTopic()}, nil)
	l.count(bus.Batch{Topic: kafka.StatusTopic()}, nil)
	return l
}

// Run listens until ctx is done, and outlasts outages of Kafka and Postgres.
func (l *Listener) Run(ctx context.Context) {
	var tasks sync.WaitGroup
	defer tasks.Wait()
	every := func(what string, step func() error) {
		tasks.Go(func() { retry.Every(ctx, repairInterval, nil, what, step) })
	}
	tasks.Go(func() { l.kafka.Read(ctx, l.purgeReader()) })
	tasks.Go(func() { l.kafka.Read(ctx, l.reader(l.kafka.StatusTopic(), l.handleReports)) })
	tasks.Go(func() { l.followAcks(ctx) })
	every("create topics", func() error { return l.kafka.EnsureTopics(ctx, l.kafka.PurgeTopic(), l.kafka.StatusTopic()) })
	every("settle purges", func() error { return l.store.SettlePurges(ctx, l.now()) })
	every("apply deferred reports", func() error {
		_, err := l.store.ApplyReports(ctx, nil, l.now())
		return err
	})
}

// ReadPurgeTopic returns nil once the database has all that the purge topic held when it was called.
func (l *Listener) ReadPurgeTopic(ctx context.Context) error {
	return l.kafka.CatchUp(ctx, l.purgeReader())
}

func (l *Listener) reader(topic string, handle bus.Handler) bus.Reader {
	start := func(ctx context.Context, partition int) (bus.Position, error) {
		return l.store.TopicPosition(ctx, topic, partition)
	}
	return bus.Reader{Topic: topic, Start: start, Handle: handle}
}

// purgeReader also reads open and aborted transactions, so that no producer can hold up a takedown.
func (l *Listener) purgeReader() bus.Reader {
	reader := l.reader(l.kafka.PurgeTopic(), l.handlePurges)
	reader.Reread = true
	return reader
}

func (l *Listener) handlePurges(ctx context.Context, batch bus.Batch) error {
	secret, err := l.store.SigningSecret(ctx)
	if err != nil {
		return err
	}
	key := secret.PurgeSigner().Key()
	var fromClients []purge.Directive
	rejected, err := l.store.AcceptPurgeBatch(ctx, batch, func(m bus.Message) (purge.Directive, error) {
		p, err := key.PurgeToRecord(m.Value, m.Partition, m.Offset, m.Time)
		if err == nil && p.Seq == 0 {
			fromClients = append(fromClients, p)
		}
		return p, err
	}, l.now())
	if err != nil {
		return err
	}
	for _, p := range fromClients {
		slog.Info("read a purge from Kafka", "id", p.ID, "target", p.Target, "reason", p.Reason)
	}
	l.count(batch, rejected)
	return nil
}

func (l *Listener) count(batch bus.Batch, rejected []db.Rejection) {
	if batch.Gap {
		slog.Warn("Kafka has lost events, or the topic is new; appliances will send again what matters", "topic", batch.Topic)
	}
	if len(rejected) > 0 {
		slog.Warn("set events aside in rejected_event", "topic", batch.Topic, "count", len(rejected), "first", rejected[0].Cause)
	}
	l.events.WithLabelValues(batch.Topic, "used").Add(float64(len(batch.Messages) - len(rejected)))
	l.events.WithLabelValues(batch.Topic, "rejected").Add(float64(len(rejected)))
}
