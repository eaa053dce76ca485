package bus

import (
	"context"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/segmentio/kafka-go"
	"github.com/twmb/franz-go/pkg/kfake"
	"github.com/twmb/franz-go/pkg/kmsg"

	"cacheadvisor/internal/shared/secure"
	"cacheadvisor/internal/testenv"
)

func open(t *testing.T, c Config) *Bus {
	t.Helper()
	if c.Brokers == nil {
		c.Brokers, c.TopicPrefix = testenv.Kafka(t)
	}
	b, err := Open(c)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(b.Close)
	return b
}

func publish(t *testing.T, b *Bus, values ...string) {
	t.Helper()
	var messages []Message
	for _, v := range values {
		messages = append(messages, Message{Topic: b.PurgeTopic(), Value: []byte(v)})
	}
	testenv.EventuallyNil(t, func() error { return b.EnsureTopics(t.Context(), b.PurgeTopic()) })
	testenv.EventuallyNil(t, func() error { return b.Publish(t.Context(), messages...) })
}

// follow returns a function that waits until exactly the given values have been
// read, with "gap" standing for a batch that says so.
func follow(t *testing.T, b *Bus, from Offsets) func(want ...string) {
	t.Helper()
	var mu sync.Mutex
	var got []string
	var follower sync.WaitGroup
	t.Cleanup(follower.Wait)
	follower.Go(func() {
		b.Follow(t.Context(), b.PurgeTopic(), from, func(_ context.Context, batch Batch) error {
			mu.Lock()
			defer mu.Unlock()
			if batch.Gap {
				got = append(got, "gap")
			}
			for _, m := range batch.Messages {
				got = append(got, string(m.Value))
			}
			return nil
		})
	})
	return func(want ...string) {
		t.Helper()
		testenv.Eventually(t, "reading "+strings.Join(want, " "), func() bool {
			mu.Lock()
			defer mu.Unlock()
			return slices.Equal(got, want)
		})
	}
}

func TestFollowWaitsForItsTopicAndResumesInsideABatch(t *testing.T) {
	t.Parallel()
	b := open(t, Config{})
	early := follow(t, b, nil)
	publish(t, b, "a", "b")
	end, err := b.End(t.Context(), b.PurgeTopic())
	if err != nil {
		t.Fatal(err)
	}
	fromEnd, fromMiddle := follow(t, b, end), follow(t, b, Offsets{0: 1})
	publish(t, b, "c")
	early("a", "b", "c")
	fromMiddle("b", "c")
	fromEnd("c")
}

func TestFollowReportsAnOffsetThatNoLongerExists(t *testing.T) {
	t.Parallel()
	b := open(t, Config{})
	publish(t, b, "a")
	follow(t, b, Offsets{0: 1000})("gap", "a")
}

func TestFollowSurvivesARecreatedTopic(t *testing.T) {
	t.Parallel()
	b := open(t, Config{})
	publish(t, b, "a", "b")
	read := follow(t, b, nil)
	read("a", "b")
	if _, err := b.client.DeleteTopics(t.Context(), &kafka.DeleteTopicsRequest{Topics: []string{b.PurgeTopic()}}); err != nil {
		t.Fatal(err)
	}
	testenv.Eventually(t, "the topic to go", func() bool {
		_, err := b.Partitions(t.Context(), b.PurgeTopic())
		return err != nil
	})
	publish(t, b, "c")
	read("a", "b", "gap", "c")
}

// ownBroker is for a test that must know, or decide, what the broker answers next.
func ownBroker(t *testing.T, options ...kfake.Opt) *kfake.Cluster {
	t.Helper()
	broker, err := kfake.NewCluster(append(options, kfake.NumBrokers(1))...)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(broker.Close)
	return broker
}

func TestEndWaitsForALeader(t *testing.T) {
	t.Parallel()
	broker := ownBroker(t)
	b := open(t, Config{Brokers: broker.ListenAddrs()})
	publish(t, b, "a")
	// Each control answers one request, the way Apache Kafka does while a partition gets its leader.
	for _, cause := range []kafka.Error{kafka.NotLeaderForPartition, kafka.LeaderNotAvailable, kafka.OffsetNotAvailable} {
		broker.ControlKey(kmsg.ListOffsets.Int16(), func(request kmsg.Request) (kmsg.Response, error, bool) {
			response := request.ResponseKind().(*kmsg.ListOffsetsResponse)
			response.Topics = []kmsg.ListOffsetsResponseTopic{
				{Topic: b.PurgeTopic(), Partitions: []kmsg.ListOffsetsResponseTopicPartition{{ErrorCode: int16(cause)}}},
			}
			return response, nil, true
		})
	}
	if end, err := b.End(t.Context(), b.PurgeTopic()); err != nil || end[0] != 1 {
		t.Fatalf("got %v, %v", end, err)
	}
}

func TestTLSAndSASL(t *testing.T) {
	t.Parallel()
	certFile, keyFile := testenv.Certificate(t)
	serverTLS, err := secure.KeyPair{CertFile: certFile, KeyFile: keyFile}.ServerTLS()
	if err != nil {
		t.Fatal(err)
	}
	for _, mechanism := range []string{"PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512"} {
		t.Run(mechanism, func(t *testing.T) {
			broker := ownBroker(t, kfake.TLS(serverTLS), kfake.EnableSASL(), kfake.Superuser(mechanism, "ops", "sesame"))
			config := Config{Brokers: broker.ListenAddrs(), CAFile: certFile, SASLMechanism: mechanism, Username: "ops", Password: "sesame"}
			b := open(t, config)
			publish(t, b, "a")
			follow(t, b, nil)("a")

			config.Password = "hunter2"
			if _, err := open(t, config).End(t.Context(), "x"); err == nil || strings.Contains(err.Error(), "hunter2") {
				t.Errorf("with a wrong password, got %v", err)
			}
		})
	}
}

func TestEveryPoPHasALegalTopicOfItsOwn(t *testing.T) {
	b := open(t, Config{Brokers: []string{"127.0.0.1:0"}})
	if got := b.FillTopic("tamil-nadu"); got != "cacheadvisor.fill.tamil-nadu" {
		t.Errorf("got %s", got)
	}
	seen := map[string]bool{}
	for _, pop := range []string{"a.b", "a_b", "a-b", "a b", "aéb", strings.Repeat("x", 300), strings.Repeat("x", 301)} {
		topic := strings.ReplaceAll(b.FillTopic(pop), ".", "_") // as Kafka compares them
		if seen[topic] || len(topic) > 249 || strings.ContainsFunc(topic, illegalInTopic) {
			t.Errorf("PoP %q got the topic %s", pop, topic)
		}
		seen[topic] = true
	}
}
