// Package bus is the product's Kafka client, and names its topics. It gives two
// guarantees. A write that returns nil has been stored, and a reader that may have
// missed messages is told so. Start at Bus.Publish and Bus.Read.
package bus

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/segmentio/kafka-go"

	"cacheadvisor/internal/shared/retry"
)

const (
	clientID       = "cacheadvisor"
	dialTimeout    = 5 * time.Second
	requestTimeout = 10 * time.Second
	// metadataTTL bounds how long a new topic or a new leader goes unnoticed.
	metadataTTL    = 3 * time.Second
	leaderPatience = requestTimeout
)

// Message is one Kafka record. Partition, Offset and Time are set on reading.
type Message struct {
	Topic      string
	Key, Value []byte

	Partition int
	Offset    int64
	Time      time.Time
}

// Bus is a connection to a Kafka cluster. It is safe for concurrent use.
type Bus struct {
	prefix    string
	brokers   []string
	dialer    *kafka.Dialer
	transport *kafka.Transport
	client    *kafka.Client
	progress  *progress
	// A writer allocates a whole batch for each write, and most writes are of one message.
	single, bulk *kafka.Writer
}

// Open checks the configuration. It does not connect, so a program can start
// while Kafka is down.
func Open(c Config) (*Bus, error) {
	b := &Bus{prefix: cmp.Or(c.TopicPrefix, DefaultTopicPrefix), progress: &progress{watches: map[*watch]string{}}}
	for _, broker := range c.Brokers {
		broker = strings.TrimSpace(broker)
		if broker != "" {
			b.brokers = append(b.brokers, broker)
		}
	}
	if len(b.brokers) == 0 {
		return nil, ErrNoBrokers
	}
	if strings.ContainsFunc(b.prefix, illegalInTopic) {
		return nil, fmt.Errorf("topic prefix %q may hold only letters, digits, '.', '_' and '-'", b.prefix)
	}
	tlsConfig, tlsErr := c.tlsConfig()
	mechanism, saslErr := c.mechanism()
	if err := errors.Join(tlsErr, saslErr); err != nil {
		return nil, fmt.Errorf("set up Kafka: %w", err)
	}
	b.dialer = &kafka.Dialer{ClientID: clientID, Timeout: dialTimeout, TLS: tlsConfig, SASLMechanism: mechanism}
	return b.Only(), nil
}

// Only returns a Bus with connections of its own that knows just these topics, or
// all topics if none is named. Every few seconds, a Bus asks the brokers about each
// topic that it knows. Each PoP has a topic, so if every appliance knew them all, the
// brokers' load would grow with the square of the fleet's size.
func (b *Bus) Only(topics ...string) *Bus {
	b = &Bus{prefix: b.prefix, brokers: b.brokers, dialer: b.dialer, progress: b.progress}
	b.transport = &kafka.Transport{
		ClientID: clientID, DialTimeout: dialTimeout, TLS: b.dialer.TLS, SASL: b.dialer.SASLMechanism,
		MetadataTTL: metadataTTL, MetadataTopics: topics,
	}
	b.client = &kafka.Client{Addr: kafka.TCP(b.brokers...), Transport: b.transport, Timeout: requestTimeout}
	b.single = b.newWriter(1)
	b.bulk = b.newWriter(maxBatchMessages)
	return b
}

func (b *Bus) newWriter(batchSize int) *kafka.Writer {
	return &kafka.Writer{
		Addr:         b.client.Addr,
		Transport:    b.transport,
		RequiredAcks: kafka.RequireAll,
		Balancer:     kafka.Murmur2Balancer{},
		// Callers make their own batches and retries, and a purge must be sent at once.
		BatchTimeout: 100 * time.Microsecond,
		BatchSize:    batchSize,
		MaxAttempts:  2,
		WriteTimeout: requestTimeout,
	}
}

// Close waits for writes under way and drops the connections.
func (b *Bus) Close() {
	// Writes are synchronous, so each error has already reached its caller.
	_ = b.single.Close()
	_ = b.bulk.Close()
	b.transport.CloseIdleConnections()
}

// Publish returns nil once every in-sync replica has every message. After an
// error some may have been stored all the same. Messages with one topic and key
// stay in order.
func (b *Bus) Publish(ctx context.Context, messages ...Message) error {
	records := make([]kafka.Message, len(messages))
	for i, m := range messages {
		records[i] = kafka.Message{Topic: m.Topic, Key: m.Key, Value: m.Value}
	}
	ctx, cancel := context.WithTimeout(ctx, 2*requestTimeout)
	defer cancel()
	err := awaitLeader(ctx, func() (err error) {
		records, err = b.write(ctx, records)
		return err
	})
	if err != nil {
		return fmt.Errorf("publish to Kafka: %w", err)
	}
	return nil
}

// write returns the records that failed, and the last one's error.
func (b *Bus) write(ctx context.Context, records []kafka.Message) (failed []kafka.Message, err error) {
	writer := b.bulk
	if len(records) == 1 {
		writer = b.single
	}
	err = writer.WriteMessages(ctx, records...)
	each, partial := errors.AsType[kafka.WriteErrors](err)
	if !partial {
		return records, err
	}
	for i, cause := range each {
		if cause != nil {
			failed = append(failed, records[i])
			err = cause
		}
	}
	return failed, err
}

// IsTooLarge reports whether Publish failed because the topic takes no message of that size.
func IsTooLarge(err error) bool {
	return errors.Is(err, kafka.MessageSizeTooLarge) || errors.Is(err, kafka.RecordListTooLarge)
}

// awaitLeader repeats a request while it fails for want of a leader, as it does
// for a moment after its topic was created or its leader moved.
func awaitLeader(ctx context.Context, request func() error) error {
	backoff := retry.Backoff{Min: 20 * time.Millisecond, Max: time.Second}
	started := time.Now()
	for {
		err := request()
		if !leaderless(err) || time.Since(started) > leaderPatience || !retry.Sleep(ctx, backoff.Next()) {
			return err
		}
	}
}

func leaderless(err error) bool {
	return errors.Is(err, kafka.NotLeaderForPartition) || errors.Is(err, kafka.LeaderNotAvailable) ||
		errors.Is(err, kafka.UnknownTopicOrPartition) || errors.Is(err, kafka.OffsetNotAvailable)
}

// GroupConfig returns the settings for a consumer group on this cluster. A
// group that joins before its topic exists gets nothing: wait for Partitions first.
func (b *Bus) GroupConfig(group, topic string) kafka.ConsumerGroupConfig {
	return kafka.ConsumerGroupConfig{ID: group, Topics: []string{topic}, Brokers: b.brokers, Dialer: b.dialer}
}
