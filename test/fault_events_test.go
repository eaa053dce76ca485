package test

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/kmsg"

	"cacheadvisor/internal/shared/bus"
	"cacheadvisor/internal/testenv"
	"cacheadvisor/internal/testenv/harness"
)

// history returns every message that a topic with one partition holds.
func history(t *testing.T, events *bus.Bus, topic string) (messages []bus.Message) {
	t.Helper()
	end, err := events.End(t.Context(), topic)
	if err != nil || end[0] == 0 {
		t.Fatalf("%s ends at %v: %v", topic, end, err)
	}
	ctx, cancel := context.WithTimeout(t.Context(), testenv.Patience)
	defer cancel()
	events.Follow(ctx, topic, bus.Offsets{}, func(_ context.Context, batch bus.Batch) error {
		if messages = append(messages, batch.Messages...); int64(len(messages)) >= end[0] {
			cancel()
		}
		return nil
	})
	return messages
}

func publish(t *testing.T, events *bus.Bus, messages ...bus.Message) {
	t.Helper()
	testenv.EventuallyNil(t, func() error { return events.Publish(t.Context(), messages...) })
}

func TestRepeatedReorderedAndMalformedEventsChangeNothing(t *testing.T) {
	t.Parallel()
	r := newRig(t, harness.New(t), 5, 3)
	r.startServe()
	filler := r.startFiller(rigPoP)
	r.watch()
	// A past with something of everything: an eviction, a purge, and a purge that was lifted.
	r.plan("t1", "t2", "t3")
	r.settle("t1", "t2", "t3")
	r.Advisor(awaited([]string{"purge", "--prefix", "/t4/", "--reason", "abuse"})...)
	r.Advisor("purge", "revoke", harness.Value[string](r.Site, `SELECT purge_id FROM cache_purge_directive`))
	r.plan("t2", "t3", "t4")
	r.settle("t2", "t3", "t4")
	r.Advisor(awaited(takedown("t2"))...)
	r.expectPurged("t2")
	fetched := r.origin.Requests("/")

	events := r.Bus()
	malformed := []string{"", "not JSON", "\x00\xff", "[]", "{}", `{"version":99}`, `{"seq":"x","revision":"x"}`}
	for _, topic := range []string{events.FillTopic(rigPoP), events.PurgeTopic(), events.StatusTopic()} {
		past := history(t, events, topic)
		slices.Reverse(past)
		for _, payload := range malformed {
			publish(t, events, bus.Message{Topic: topic, Value: []byte(payload)})
		}
		for _, m := range slices.Concat(past, past) {
			publish(t, events, bus.Message{Topic: topic, Key: m.Key, Value: m.Value})
		}
	}

	publish(t, events, bus.Message{Topic: events.PurgeTopic(), Value: []byte(`{"id":"copied","seq":1,"title_id":"t3","reason":"abuse"}`)})

	// This one comes after all the others on its topic, and its acknowledgement on that topic.
	last := `{"title_id":"t5","reason":"abuse","expires_at":"9999-12-31T23:59:59-05:00"}`
	publish(t, events, bus.Message{Topic: events.PurgeTopic(), Value: []byte(last)})
	r.await("the purge behind them", `EXISTS (
		SELECT FROM purge_ack JOIN cache_purge_directive USING (purge_id) WHERE title_id = 't5' AND acknowledged_at IS NOT NULL)`)
	r.settle("t3", "t4")
	r.expectPurged("t2")
	if held := r.held(rigPoP); !slices.Equal(held, []string{"t3", "t4"}) {
		t.Errorf("the inventory is %v, want t3 and t4", held)
	}
	if purges, again := r.count("cache_purge_directive"), r.origin.Requests("/")-fetched; purges != 3 || again != 0 {
		t.Errorf("there are %d purges, want 3, and %d files were fetched again", purges, again)
	}
	// Each side reads two of the three topics. Only the advisor can tell that the copied purge is not its own.
	r.await("the advisor to count them", `count(*) = $1 FROM rejected_event`, 2*len(malformed)+1)
	filler.Until("the filler to count them", func() bool {
		_, metrics := harness.Get(filler.URL + "/metrics")
		return strings.Contains(string(metrics), fmt.Sprintf("\nfiller_malformed_events_total %d\n", 2*len(malformed)))
	})
}

func TestNewerPlanSupersedesAnUnfinishedOne(t *testing.T) {
	t.Parallel()
	r := newRig(t, harness.New(t), 3, 2)
	r.startServe()
	r.startFiller(rigPoP)
	r.watch()
	release := r.stall("t1", func() { r.plan("t1", "t2") })
	r.plan("t2", "t3")
	// The origin never finishes t1, whose room t3 needs.
	r.settle("t2", "t3")
	release()
	r.expect("t1", http.StatusNotFound)
	if status := harness.Value[string](r.Site, `SELECT status FROM pop_fill_queue WHERE title_id = 't1'`); status != "superseded" {
		t.Errorf("the row of t1 reads %s", status)
	}
}

// forgetEvents does to the site's topics what retention does.
func forgetEvents(t *testing.T, admin *kgo.Client, topics []string) {
	request := kmsg.NewPtrDeleteRecordsRequest()
	for _, topic := range topics {
		const upToTheEnd = -1
		request.Topics = append(request.Topics, kmsg.DeleteRecordsRequestTopic{
			Topic: topic, Partitions: []kmsg.DeleteRecordsRequestTopicPartition{{Offset: upToTheEnd}},
		})
	}
	response, err := request.RequestWith(t.Context(), admin)
	if err != nil {
		t.Fatal(err)
	}
	for _, topic := range response.Topics {
		err = errors.Join(err, kerr.ErrorForCode(topic.Partitions[0].ErrorCode))
	}
	if err != nil {
		t.Fatal(err)
	}
}

// dropTopics leaves it to the product to make them again.
func dropTopics(t *testing.T, admin *kgo.Client, topics []string) {
	request := kmsg.NewPtrDeleteTopicsRequest()
	request.TopicNames = topics
	for _, topic := range topics {
		request.Topics = append(request.Topics, kmsg.DeleteTopicsRequestTopic{Topic: &topic})
	}
	response, err := request.RequestWith(t.Context(), admin)
	if err != nil {
		t.Fatal(err)
	}
	for _, topic := range response.Topics {
		err = errors.Join(err, kerr.ErrorForCode(topic.ErrorCode))
	}
	if err != nil {
		t.Fatal(err)
	}
}

func TestApplianceCatchesUpOnEventsThatKafkaHasLost(t *testing.T) {
	t.Parallel()
	for name, lose := range map[string]func(*testing.T, *kgo.Client, []string){"retention": forgetEvents, "recreated": dropTopics} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			r := newRig(t, harness.New(t), 4, 3, "down", "frozen")
			plan := func(titles ...string) { r.Advisor(append(r.watched(titles...), "--replicas", "2")...) }
			r.startServe()
			down, frozen := r.startFiller("down"), r.startFiller("frozen")
			plan("t1", "t2", "t3")
			r.settle("t1", "t2", "t3")

			down.Kill()
			frozen.Signal(syscall.SIGSTOP)
			r.Advisor(takedown("t1")...)
			plan("t2", "t3", "t4")
			r.await("the outbox to empty", `NOT EXISTS (SELECT FROM outbox)`)
			admin, err := kgo.NewClient(kgo.SeedBrokers(r.Brokers...))
			if err != nil {
				t.Fatal(err)
			}
			defer admin.Close()
			events := r.Bus()
			lose(t, admin, []string{events.PurgeTopic(), events.FillTopic(rigPoP), events.StatusTopic()})

			// While it cannot catch up it serves nothing, and then at once the truth.
			r.serve.Signal(syscall.SIGSTOP)
			down.Restart()
			down.Await("/healthz")
			if err := r.answers("down", "t1", http.StatusServiceUnavailable); err != nil {
				t.Error(err)
			}
			r.serve.Signal(syscall.SIGCONT)
			frozen.Signal(syscall.SIGCONT)
			down.Until("it to serve", func() bool {
				status, _ := harness.Get(down.URL + r.files("t1")[0].Path)
				if status == http.StatusOK {
					t.Fatal("it served a purged file before catching up")
				}
				return status == http.StatusGone
			})
			r.settle("t2", "t3", "t4")
			r.expectPurged("t1")

			// Every reader has found its place in the topics again.
			publish(t, events, bus.Message{Topic: events.PurgeTopic(), Value: []byte(`{"title_id":"t2","reason":"takedown"}`)})
			r.await("the next purge", `count(acknowledged_at) = 4 FROM purge_ack`)
			r.expectPurged("t2")
		})
	}
}
