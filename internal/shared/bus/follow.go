package bus

import (
	"context"
	"errors"
	"fmt"
	"io"
	"sync"
	"time"

	"github.com/segmentio/kafka-go"

	"cacheadvisor/internal/shared/retry"
)

const (
	// fetchWait is how long the broker holds an idle fetch. A message ends the wait at once.
	fetchWait     = 3 * time.Second
	fetchMaxBytes = 2 << 20
	// emptyFetchSpacing keeps a reader from spinning where the broker answers at once
	// with no message, as it does while a partition ends in a transaction's marker.
	emptyFetchSpacing = 100 * time.Millisecond
	// discoveryInterval can be short, as partitions are looked up in a cache.
	discoveryInterval = 500 * time.Millisecond
	// Oldest is the offset that stands for a partition's oldest message.
	Oldest = kafka.FirstOffset
)

// Batch is what one fetch from one partition brought.
type Batch struct {
	Topic     string
	Partition int
	Messages  []Message
	Next      int64 // where to resume after this batch
	// Gap means that messages may have been lost before these: retention
	// removed them, or the topic was made anew. Messages may then be empty.
	Gap bool
}

// Handler takes a batch. It is called again with the same batch until it
// returns nil, so it must set a bad message aside and not fail on it.
type Handler func(context.Context, Batch) error

// Follow reads every partition of a topic until ctx is done, with no consumer
// group, so each follower sees everything. It waits for the topic to exist and
// outlasts any outage. Calls of handle do not overlap.
func (b *Bus) Follow(ctx context.Context, topic string, from Offsets, handle Handler) {
	var one sync.Mutex
	inTurn := func(ctx context.Context, batch Batch) error {
		one.Lock()
		defer one.Unlock()
		return handle(ctx, batch)
	}
	var readers sync.WaitGroup
	defer readers.Wait()
	followed := map[int]bool{}
	retry.Every(ctx, discoveryInterval, nil, "find topic "+topic, func() error {
		partitions, err := b.Partitions(ctx, topic)
		if errors.Is(err, kafka.UnknownTopicOrPartition) {
			return nil // A PoP has no fill topic before its first plan.
		}
		for _, partition := range partitions {
			if followed[partition] {
				continue
			}
			followed[partition] = true
			offset, known := from[partition]
			if !known {
				offset = Oldest
			}
			readers.Go(func() { b.FollowPartition(ctx, topic, partition, offset, inTurn) })
		}
		return err
	})
}

// FollowPartition is Follow for one partition. It fetches for itself because
// kafka.Reader skips over lost messages in silence and waits for ever in a
// topic that was made anew.
func (b *Bus) FollowPartition(ctx context.Context, topic string, partition int, offset int64, handle Handler) {
	backoff := retry.Service()
	gap := false
	for ctx.Err() == nil {
		asked := time.Now()
		batch, err := b.fetch(ctx, topic, partition, offset)
		if err != nil {
			if offset != Oldest && b.lost(ctx, topic, err) {
				offset, gap = Oldest, true
			}
			backoff.Pause(ctx, "read topic "+topic, err)
			continue
		}
		backoff.Reset()
		if batch.Gap = gap; gap || len(batch.Messages) > 0 {
			retry.Until(ctx, "handle events of "+topic, func() error { return handle(ctx, batch) })
		} else {
			retry.Sleep(ctx, emptyFetchSpacing-time.Since(asked))
		}
		offset, gap = batch.Next, false
	}
}

// lost reports whether a failed fetch means that its offset no longer means
// what it did. A deleted topic counts, because its successor may have grown past
// the offset by the next fetch.
func (b *Bus) lost(ctx context.Context, topic string, fetchErr error) bool {
	if errors.Is(fetchErr, kafka.OffsetOutOfRange) {
		return true
	}
	if leaderless(fetchErr) {
		// What b knows may be seconds old, and the successor may come before it learns.
		b = b.Only(topic)
		defer b.Close()
	}
	_, err := b.Partitions(ctx, topic)
	return errors.Is(err, kafka.UnknownTopicOrPartition)
}

func (b *Bus) fetch(ctx context.Context, topic string, partition int, offset int64) (Batch, error) {
	batch := Batch{Topic: topic, Partition: partition, Next: offset}
	if offset == Oldest {
		bounds, err := b.offsets(ctx, topic, kafka.FirstOffsetOf(partition))
		if err != nil {
			return batch, err
		}
		batch.Next = bounds.FirstOffset
	}
	resp, err := b.client.Fetch(ctx, &kafka.FetchRequest{
		Topic: topic, Partition: partition, Offset: batch.Next,
		MinBytes: 1, MaxBytes: fetchMaxBytes, MaxWait: fetchWait,
	})
	if err != nil {
		return batch, err
	}
	if resp.Error != nil {
		return batch, resp.Error
	}
	for {
		record, err := resp.Records.ReadRecord()
		if errors.Is(err, io.EOF) {
			return batch, nil
		}
		if err == nil {
			err = batch.add(record)
		}
		if err != nil {
			return batch, fmt.Errorf("read a record: %w", err)
		}
	}
}

func (batch *Batch) add(record *kafka.Record) error {
	key, keyErr := drain(record.Key)
	value, valueErr := drain(record.Value)
	// The broker sends whole record batches, which may begin before the offset asked for.
	if record.Offset >= batch.Next {
		batch.Next = record.Offset + 1
		batch.Messages = append(batch.Messages, Message{
			Topic: batch.Topic, Key: key, Value: value,
			Partition: batch.Partition, Offset: record.Offset, Time: record.Time,
		})
	}
	return errors.Join(keyErr, valueErr)
}

func drain(b kafka.Bytes) ([]byte, error) {
	if b == nil {
		return nil, nil
	}
	defer b.Close()
	return kafka.ReadAll(b)
}
