package bus

import (
	"context"
	"encoding/binary"
	"errors"
	"hash/crc32"
	"strings"
	"testing"
	"time"

	"github.com/segmentio/kafka-go"
	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/kmsg"

	"cacheadvisor/internal/testenv"
)

// storedReader reads the purge topic from a position that it keeps, as an advisor does.
type storedReader struct {
	Reader
	bus      *Bus
	position Position
}

func newStoredReader(b *Bus) *storedReader {
	return &storedReader{Reader: Reader{Topic: b.PurgeTopic()}, bus: b, position: Position{Next: Oldest}}
}

// expect reads on until it has the given values, with "gap" standing for a batch that says so.
func (r *storedReader) expect(t *testing.T, want string) {
	t.Helper()
	var got []string
	r.Start = func(context.Context, int) (Position, error) { return r.position, nil }
	r.Handle = func(_ context.Context, batch Batch) error {
		if batch.Gap {
			got = append(got, "gap")
		}
		for _, m := range batch.Messages {
			got = append(got, string(m.Value))
		}
		r.position = Position{batch.Next, batch.Mark}
		return nil
	}
	ctx, cancel := context.WithTimeout(t.Context(), testenv.Patience)
	defer cancel()
	testenv.EventuallyNil(t, func() error {
		err := r.bus.CatchUp(ctx, r.Reader)
		if err == nil && len(got) < len(strings.Fields(want)) {
			err = errors.New("read only: " + strings.Join(got, " "))
		}
		return err
	})
	if strings.Join(got, " ") != want {
		t.Fatalf("read %q, want %q", got, want)
	}
}

func publishInTransaction(t *testing.T, b *Bus, value string, end kgo.TransactionEndTry) {
	t.Helper()
	client, err := kgo.NewClient(kgo.SeedBrokers(b.brokers...), kgo.TransactionalID(b.prefix))
	if err != nil {
		t.Fatal(err)
	}
	defer client.Close()
	err = errors.Join(client.BeginTransaction(),
		client.ProduceSync(t.Context(), &kgo.Record{Topic: b.PurgeTopic(), Value: []byte(value)}).FirstErr(),
		client.EndTransaction(t.Context(), end))
	if err != nil {
		t.Fatal(err)
	}
}

func TestAReaderPassesATransactionsMarkerAtTheEndOfALogSegment(t *testing.T) {
	t.Parallel()
	b := open(t, Config{})
	const segmentAge = time.Minute
	_, err := b.client.CreateTopics(t.Context(), &kafka.CreateTopicsRequest{Topics: []kafka.TopicConfig{{
		Topic: b.PurgeTopic(), NumPartitions: 1, ReplicationFactor: 1,
		ConfigEntries: []kafka.ConfigEntry{{ConfigName: "segment.ms", ConfigValue: "60000"}},
	}}})
	if err != nil {
		t.Fatal(err)
	}
	publishInTransaction(t, b, "a", kgo.TryCommit)
	reader := newStoredReader(b)
	reader.OnlyCommitted = true
	reader.expect(t, "a")
	// A broker starts a new segment for a record whose timestamp is this much later.
	testenv.EventuallyNil(t, func() error {
		return b.single.WriteMessages(t.Context(), kafka.Message{Topic: b.PurgeTopic(), Value: []byte("b"), Time: time.Now().Add(2 * segmentAge)})
	})
	reader.expect(t, "b")
}

func TestAReaderPassesABatchThatCompactionHasEmptied(t *testing.T) {
	t.Parallel()
	broker := ownBroker(t)
	b := open(t, Config{Brokers: broker.ListenAddrs()})
	publish(t, b, "a", "a")
	publish(t, b, "b")
	broker.ControlKey(kmsg.Fetch.Int16(), func(request kmsg.Request) (kmsg.Response, error, bool) {
		const headerBytes, checksumAt = 49, 17
		empty := (&kmsg.RecordBatch{Length: headerBytes, Magic: 2, LastOffsetDelta: 1}).AppendTo(nil)
		binary.BigEndian.PutUint32(empty[checksumAt:], crc32.Checksum(empty[checksumAt+4:], crc32.MakeTable(crc32.Castagnoli)))
		response := request.ResponseKind().(*kmsg.FetchResponse)
		response.Topics = []kmsg.FetchResponseTopic{{Partitions: []kmsg.FetchResponseTopicPartition{{HighWatermark: 3, RecordBatches: empty}}}}
		return response, nil, true
	})
	newStoredReader(b).expect(t, "b")
}

func TestOnlyCommittedLeavesOutAbortedTransactions(t *testing.T) {
	t.Parallel()
	b := open(t, Config{})
	publish(t, b, "a")
	publishInTransaction(t, b, "aborted", kgo.TryAbort)
	publishInTransaction(t, b, "b", kgo.TryCommit)
	reader := newStoredReader(b)
	reader.OnlyCommitted = true
	reader.expect(t, "a b")
	newStoredReader(b).expect(t, "a aborted b")
}

// A shared broker cannot be made to lose records. So the reader is given the
// position that it would have had after reading two that are no longer there.
func TestAReaderDoesNotCountTwiceAfterTheBrokerLosesTheEndOfItsLog(t *testing.T) {
	t.Parallel()
	for written, want := range map[string]string{"": "gap", "c": "gap c", "c d e": "gap c d e"} {
		b := open(t, Config{})
		publish(t, b, "a", "b")
		reader := newStoredReader(b)
		reader.expect(t, "a b")
		lost := newCursor(reader.position)
		lost.advance(&kgo.Record{Offset: 3, Value: []byte("lost"), Timestamp: time.Now()})
		testenv.Eventually(t, "the next millisecond", func() bool { return time.Now().UnixMilli() > lost.mark.Newest })
		if written != "" {
			publish(t, b, strings.Fields(written)...)
		}
		reader.position = lost.position()
		reader.expect(t, want)

		reader.position = lost.position()
		reader.Reread = true
		reader.expect(t, strings.TrimSpace("gap a b "+written))
	}
}
