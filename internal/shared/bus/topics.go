package bus

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"strings"

	"github.com/segmentio/kafka-go"
)

// maxPoPInTopic leaves room for the prefix in Kafka's 249 characters.
const maxPoPInTopic = 128

// Topic returns the full name of one of the product's topics.
func (b *Bus) Topic(name string) string { return b.prefix + "." + name }

// PurgeTopic carries event.Purge to every appliance.
func (b *Bus) PurgeTopic() string { return b.Topic("purge") }

// StatusTopic carries event.Status to the advisor.
func (b *Bus) StatusTopic() string { return b.Topic("status") }

// FillTopic carries event.Fill to one PoP. An id that Kafka would refuse, or
// confuse with another as it does '.' and '_', is tidied and given a hash.
func (b *Bus) FillTopic(popID string) string {
	name := strings.Map(func(r rune) rune {
		if illegalInTopic(r) || r == '.' {
			return '-'
		}
		return r
	}, popID)
	if name != popID || len(name) > maxPoPInTopic {
		sum := sha256.Sum256([]byte(popID))
		name = fmt.Sprintf("%.*s-%x", maxPoPInTopic, name, sum[:4])
	}
	return b.Topic("fill." + name)
}

func illegalInTopic(r rune) bool {
	legal := 'a' <= r && r <= 'z' || 'A' <= r && r <= 'Z' || '0' <= r && r <= '9' || strings.ContainsRune("._-", r)
	return !legal
}

// EnsureTopics creates those of the topics that do not exist, with one partition
// and the cluster's default replication. It needs no right to create topics
// that an operator has made beforehand.
func (b *Bus) EnsureTopics(ctx context.Context, topics ...string) error {
	known, err := b.client.Metadata(ctx, &kafka.MetadataRequest{Topics: topics})
	if err != nil {
		return fmt.Errorf("reach Kafka: %w", err)
	}
	var missing []kafka.TopicConfig
	for _, topic := range known.Topics {
		if topic.Error != nil {
			missing = append(missing, kafka.TopicConfig{Topic: topic.Name, NumPartitions: 1, ReplicationFactor: -1})
		}
	}
	if len(missing) == 0 {
		return nil
	}
	created, err := b.client.CreateTopics(ctx, &kafka.CreateTopicsRequest{Topics: missing})
	if err != nil {
		return fmt.Errorf("create Kafka topics: %w", err)
	}
	for topic, err := range created.Errors {
		if err != nil && !errors.Is(err, kafka.TopicAlreadyExists) {
			return fmt.Errorf("create Kafka topic %s: %w", topic, err)
		}
	}
	return nil
}

// Partitions lists a topic's partitions. It fails if the topic does not exist,
// and never creates it.
func (b *Bus) Partitions(ctx context.Context, topic string) ([]int, error) {
	known, err := b.client.Metadata(ctx, &kafka.MetadataRequest{Topics: []string{topic}})
	if err != nil {
		return nil, fmt.Errorf("reach Kafka: %w", err)
	}
	var partitions []int
	for _, t := range known.Topics {
		if t.Error != nil {
			return nil, fmt.Errorf("topic %s: %w", topic, t.Error)
		}
		for _, p := range t.Partitions {
			partitions = append(partitions, p.ID)
		}
	}
	return partitions, nil
}

// Offsets holds the next offset to read in each partition. A partition that is
// not listed is read from its oldest message.
type Offsets map[int]int64

// End returns the offsets from which only new messages are read. For a topic
// that does not exist yet, that is its beginning. Like Publish, it waits for a
// leader: a caller that had to ask again later would miss what came between.
func (b *Bus) End(ctx context.Context, topic string) (end Offsets, err error) {
	err = awaitLeader(ctx, func() (err error) {
		end, err = b.end(ctx, topic)
		return err
	})
	return end, err
}

func (b *Bus) end(ctx context.Context, topic string) (Offsets, error) {
	partitions, err := b.Partitions(ctx, topic)
	if err != nil && !errors.Is(err, kafka.UnknownTopicOrPartition) {
		return nil, err
	}
	end := Offsets{}
	for _, partition := range partitions {
		bounds, err := b.offsets(ctx, topic, kafka.LastOffsetOf(partition))
		if err != nil {
			return nil, err
		}
		end[partition] = bounds.LastOffset
	}
	return end, nil
}

func (b *Bus) offsets(ctx context.Context, topic string, request kafka.OffsetRequest) (kafka.PartitionOffsets, error) {
	resp, err := b.client.ListOffsets(ctx, &kafka.ListOffsetsRequest{
		Topics: map[string][]kafka.OffsetRequest{topic: {request}},
	})
	if err == nil && len(resp.Topics[topic]) != 1 {
		err = kafka.UnknownTopicOrPartition
	}
	if err == nil {
		err = resp.Topics[topic][0].Error
	}
	if err != nil {
		return kafka.PartitionOffsets{}, fmt.Errorf("list the offsets of %s: %w", topic, err)
	}
	return resp.Topics[topic][0], nil
}
