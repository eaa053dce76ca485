package bus

import (
	"context"
	"encoding/binary"
	"errors"
	"hash/crc32"
	"strconv"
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

// A broker starts a new segment for a record whose timestamp is more than segmentAge after the segment's first.
const segmentAge = time.Minute

func createTopic(t *testing.T, b *Bus, settings map[string]string) {
	t.Helper()
	settings["segment.ms"] = strconv.FormatInt(segmentAge.Milliseconds(), 10)
	topic := kafka.TopicConfig{Topic: b.PurgeTopic(), NumPartitions: 1, ReplicationFactor: 1}
	for name, value := range settings {
		topic.ConfigEntries = append(topic.ConfigEntries, kafka.ConfigEntry{ConfigName: name, ConfigValue: value})
	}
	created, err := b.client.CreateTopics(t.Context(), &kafka.CreateTopicsRequest{Topics: []kafka.TopicConfig{topic}})
	if err == nil {
		err = created.Errors[topic.Topic]
	}
	if err != nil {
		t.Fatal(err)
	}
}

func TestAReaderPassesATransactionsMarkerAtTheEndOfALogSegment(t *testing.T) {
	t.Parallel()
	b := open(t, Config{})
	createTopic(t, b, map[string]string{})
	publishInTransaction(t, b, "a", kgo.TryCommit)
	reader := newStoredReader(b)
	reader.OnlyCommitted = true
	reader.expect(t, "a")
	testenv.EventuallyNil(t, func() error {
		return b.single.WriteMessages(t.Context(), kafka.Message{Topic: b.PurgeTopic(), Value: []byte("b"), Time: time.Now().Add(2 * segmentAge)})
	})
	reader.expect(t, "b")
}

func TestAReaderGoesOnAfterCompactionHasRemovedItsLastRecordAndTheNext(t *testing.T) {
	t.Parallel()
	b := open(t, Config{})
	createTopic(t, b, map[string]string{"cleanup.policy": "compact", "min.cleanable.dirty.ratio": "0"})
	// Each record has a producer of its own. Kafka keeps a producer's last batch,
	// even once compaction has emptied it.
	write := func(key, value string, at time.Time) {
		client, err := kgo.NewClient(kgo.SeedBrokers(b.brokers...))
		if err == nil {
			defer client.Close()
			record := &kgo.Record{Topic: b.PurgeTopic(), Key: []byte(key), Value: []byte(value), Timestamp: at}
			err = client.ProduceSync(t.Context(), record).FirstErr()
		}
		if err != nil {
			t.Fatal(err)
		}
	}
	write("kept", "first", time.Now())
	write("k", "a", time.Now())
	reader := newStoredReader(b)
	reader.expect(t, "first a")
	write("k", "b", time.Now())
	write("k", "c", time.Now())
	write("other", "d", time.Now().Add(2*segmentAge)) // Only closed segments are compacted.

	testenv.Eventually(t, "the compaction", func() bool {
		conn, err := b.dialLeader(t.Context(), b.PurgeTopic(), 0)
		if err != nil {
			return false
		}
		defer conn.close()
		rest, err := conn.fetch(1, 0, false)
		return err == nil && len(rest.records) > 0 && string(rest.records[0].Value) == "c"
	})
	reader.expect(t, "c d")
	newStoredReader(b).expect(t, "first c d")
}

// A broker cannot be made to answer with nothing but an empty batch at will, so this one is told to.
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

func TestAReaderDoesNotCountTwiceAfterTheBrokerLosesTheEndOfItsLog(t *testing.T) {
	t.Parallel()
	broker := testenv.OwnBroker(t)
	b := open(t, Config{Brokers: []string{broker.Address()}})
	publish(t, b, "a", "b")
	crash := broker.Checkpoint(b.PurgeTopic())
	publish(t, b, "lost", "lost")
	beforeCrash := newStoredReader(b)
	beforeCrash.expect(t, "a b lost lost")
	crash()

	// The new end of the log is at first before the reader's offset, and then after it.
	written := ""
	for _, value := range []string{"", "c", "d", "e"} {
		if value != "" {
			publish(t, b, value)
			written += " " + value
		}
		reader := *beforeCrash
		reader.expect(t, "gap"+written)

		rereader := *beforeCrash
		rereader.Reread = true
		rereader.expect(t, "gap a b"+written)
	}
}
