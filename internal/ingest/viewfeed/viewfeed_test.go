package viewfeed

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/prometheus/client_golang/prometheus"
	"github.com/segmentio/kafka-go"

	"cacheadvisor/db"
	"cacheadvisor/internal/shared/bus"
	"cacheadvisor/internal/testenv"
)

const event = `{"viewed_at":"2026-03-04T10:00:00Z","pop_id":"p","title_id":"t","bytes":%d}`

type site struct {
	t     *testing.T
	store *db.DB
	sql   *pgx.Conn
	kafka *bus.Bus
	topic string
	sent  int
}

func newSite(t *testing.T, partitions int) *site {
	t.Helper()
	t.Parallel()
	url := testenv.Database(t)
	brokers, prefix := testenv.Kafka(t)
	s := &site{t: t, topic: prefix + ".views"}
	var errs [4]error
	s.store, errs[0] = db.Open(t.Context(), url)
	s.sql, errs[1] = pgx.Connect(t.Context(), url)
	s.kafka, errs[2] = bus.Open(bus.Config{Brokers: brokers, TopicPrefix: prefix})
	_, errs[3] = (&kafka.Client{Addr: kafka.TCP(brokers...)}).CreateTopics(t.Context(), &kafka.CreateTopicsRequest{
		Topics: []kafka.TopicConfig{{Topic: s.topic, NumPartitions: partitions, ReplicationFactor: 1}},
	})
	if err := errors.Join(errs[:]...); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		s.store.Close()
		s.kafka.Close()
		s.sql.Close(context.Background())
	})
	return s
}

func (s *site) feed() *Feed {
	return New(s.store, s.kafka, s.topic, time.Now, prometheus.NewRegistry())
}

func (s *site) start() (stop func()) {
	ctx, cancel := context.WithCancel(s.t.Context())
	done := make(chan error)
	go func() { done <- s.feed().Run(ctx) }()
	stop = sync.OnceFunc(func() {
		cancel()
		if err := <-done; err != nil {
			s.t.Error(err)
		}
	})
	s.t.Cleanup(stop)
	return stop
}

// publish sends n events, each with a size of its own, after the given messages.
func (s *site) publish(n int, values ...string) {
	s.t.Helper()
	for range n {
		s.sent++
		values = append(values, fmt.Sprintf(event, s.sent))
	}
	var messages []bus.Message
	for i, v := range values {
		messages = append(messages, bus.Message{Topic: s.topic, Key: []byte(strconv.Itoa(i)), Value: []byte(v)})
	}
	testenv.EventuallyNil(s.t, func() error {
		_, err := s.kafka.End(s.t.Context(), s.topic)
		if err == nil {
			_, err = s.kafka.Partitions(s.t.Context(), s.topic)
		}
		return err
	})
	if err := s.kafka.Publish(s.t.Context(), messages...); err != nil {
		s.t.Fatal(err)
	}
}

func (s *site) count(from string) (n int) {
	s.t.Helper()
	if err := s.sql.QueryRow(s.t.Context(), `SELECT `+from).Scan(&n); err != nil {
		s.t.Fatal(err)
	}
	return n
}

func (s *site) expectEachOnce() {
	s.t.Helper()
	testenv.Eventually(s.t, "every event", func() bool { return s.count(`count(DISTINCT bytes) FROM view_event`) == s.sent })
	if rows := s.count(`count(*) FROM view_event`); rows != s.sent {
		s.t.Fatalf("%d rows for %d events", rows, s.sent)
	}
}

func TestEventsCountOnceAcrossMembersAndRestarts(t *testing.T) {
	s := newSite(t, 3)
	bad := []string{"not json", "", `{"pop_id":"p"}`, `{"viewed_at":"2026-03-04T10:00:00Z","pop_id":"p\u0000x","title_id":"t"}`, "{\"a\":" + strings.Repeat("[", 9999)}
	s.publish(200, bad...)
	stopFirst := s.start()
	s.expectEachOnce()

	stopSecond := s.start()
	s.publish(200)
	s.expectEachOnce()
	stopFirst()
	s.publish(200)
	s.expectEachOnce()
	stopSecond()
	if rejected := s.count(`count(*) FROM rejected_event`); rejected != len(bad) {
		t.Errorf("%d messages were set aside, want %d", rejected, len(bad))
	}
}

func TestMemberThatMissedARebalanceCountsNothing(t *testing.T) {
	s := newSite(t, 1)
	s.sent = 1
	batch := bus.Batch{Topic: s.topic, From: bus.Position{Next: bus.Oldest}, Next: 1, Messages: []bus.Message{{Value: fmt.Appendf(nil, event, 1)}}}
	if err := s.feed().count(t.Context(), batch); err != nil {
		t.Fatal(err)
	}
	if err := s.feed().count(t.Context(), batch); !errors.Is(err, db.ErrOffsetMoved) {
		t.Fatalf("the same batch again: %v", err)
	}
	s.expectEachOnce()
}
