package bus

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/segmentio/kafka-go"

	"cacheadvisor/internal/shared/retry"
)

const (
	// fetchWait is how long the broker holds an idle fetch. A message ends the wait at once.
	fetchWait = 3 * time.Second
	// emptyFetchSpacing keeps a reader from spinning if the broker answers at once with nothing.
	emptyFetchSpacing = 100 * time.Millisecond
	// discoveryInterval can be short, as partitions are looked up in a cache.
	discoveryInterval = 500 * time.Millisecond
	// maxBatchMessages bounds one write, and the work of one call of a Handler.
	maxBatchMessages = 1000
)

// Batch is a run of messages from one partition.
type Batch struct {
	Topic     string
	Partition int
	Messages  []Message
	// From is the position that the reader started at, or that its last batch ended at.
	From Position
	// Next and Mark are the Position after this batch.
	Next int64
	Mark string
	// Gap means that messages may have been lost before these: retention removed
	// them, the broker lost them, or the topic was made anew. Messages may then be empty.
	Gap bool
}

// Handler takes a batch. It is given the same messages again until it
// returns nil or ErrMoved, so it must set a bad message aside and not fail on it.
type Handler func(context.Context, Batch) error

// ErrMoved is how a Handler says that the stored position is no longer the
// batch's From. The reader then starts again from the stored position.
var ErrMoved = errors.New("the partition's stored offset has moved")

// Reader describes how to read a topic. There is no consumer group, so each
// reader sees everything.
type Reader struct {
	Topic string
	// Start returns a partition's stored position.
	Start  func(ctx context.Context, partition int) (Position, error)
	Handle Handler
	// OnlyCommitted leaves out aborted transactions, at the price of waiting for open ones.
	OnlyCommitted bool
	// Reread is for a short topic of which no message may be missed. If the broker
	// loses the end of the log, all of it is read again. Other readers go on from
	// the first message that is newer than those they have read.
	Reread bool
}

// Follow reads a topic from the given offsets; see Read.
func (b *Bus) Follow(ctx context.Context, topic string, from Offsets, handle Handler) {
	start := func(_ context.Context, partition int) (Position, error) {
		if offset, known := from[partition]; known {
			return Position{Next: offset}, nil
		}
		return Position{Next: Oldest}, nil
	}
	b.Read(ctx, Reader{Topic: topic, Start: start, Handle: handle})
}

// Read reads every partition of a topic until ctx is done. It waits for the topic
// to exist and outlasts any outage. Calls of Handle do not overlap.
func (b *Bus) Read(ctx context.Context, r Reader) {
	var handling sync.Mutex
	inTurn := r
	inTurn.Handle = func(ctx context.Context, batch Batch) error {
		handling.Lock()
		defer handling.Unlock()
		return r.Handle(ctx, batch)
	}
	var readers sync.WaitGroup
	defer readers.Wait()
	followed := map[int]bool{}
	retry.Every(ctx, discoveryInterval, nil, "find topic "+r.Topic, func() error {
		partitions, err := b.Partitions(ctx, r.Topic)
		if errors.Is(err, kafka.UnknownTopicOrPartition) {
			return nil // A PoP has no fill topic before its first plan.
		}
		for _, partition := range partitions {
			if !followed[partition] {
				followed[partition] = true
				readers.Go(func() { b.ReadPartition(ctx, inTurn, partition) })
			}
		}
		return err
	})
}

// ReadPartition is Read for one partition.
func (b *Bus) ReadPartition(ctx context.Context, r Reader, partition int) {
	backoff := retry.Service()
	watch, unwatch := b.progress.watch(r.Topic)
	defer unwatch()
	reader := partitionReader{Reader: r, bus: b, partition: partition, progressed: func() {
		watch.note()
		backoff.Reset()
	}}
	for ctx.Err() == nil {
		err := reader.read(ctx)
		switch {
		case errors.Is(err, ErrMoved):
			reader.started = false
		case errors.Is(err, errNoPartition):
			// There is nothing to read, which is not a stall.
			watch.note()
			retry.Sleep(ctx, backoff.Next())
		default:
			backoff.Pause(ctx, "read topic "+r.Topic, err)
		}
	}
}

// CatchUp reads a topic from the stored positions to its present end, and returns
// the first error. It may run beside a Read whose Handler returns ErrMoved.
func (b *Bus) CatchUp(ctx context.Context, r Reader) error {
	// Partitions are numbered from 0. Asking for each in turn avoids a stale list.
	partition := 0
	for {
		reader := partitionReader{Reader: r, bus: b, partition: partition, stopAtEnd: true, progressed: func() {}}
		err := reader.read(ctx)
		switch {
		case err == nil:
			partition++
		case errors.Is(err, errNoPartition):
			return nil
		case !errors.Is(err, ErrMoved):
			return err
		}
	}
}

// partitionReader is a Reader's state in one partition, which outlives a connection.
type partitionReader struct {
	Reader
	bus        *Bus
	partition  int
	stopAtEnd  bool
	progressed func()

	started bool
	stored  Position // as of the last batch that was handled
	cursor  cursor
}

// read connects, and reads until there is an error.
func (r *partitionReader) read(ctx context.Context) error {
	if !r.started {
		stored, err := r.Start(ctx, r.partition)
		if err != nil {
			return err
		}
		r.stored = stored
		r.cursor = newCursor(stored)
		r.started = true
	}
	conn, err := r.bus.dialLeader(ctx, r.Topic, r.partition)
	if err != nil {
		return err
	}
	defer conn.close()
	if err := r.cursor.resume(conn, r.Reread); err != nil {
		return err
	}
	for {
		wait := fetchWait
		if r.stopAtEnd || r.cursor.gap {
			wait = 0
		}
		asked := time.Now()
		result, err := conn.fetch(r.cursor.next, wait, r.OnlyCommitted)
		if err != nil {
			return err
		}
		advanced := result.next > r.cursor.next
		if err := r.deliver(ctx, result); err != nil {
			return err
		}
		atEnd := r.cursor.next >= result.end
		if advanced || atEnd {
			r.progressed()
		}
		if atEnd && r.stopAtEnd {
			return nil
		}
		if !advanced {
			retry.Sleep(ctx, emptyFetchSpacing-time.Since(asked))
		}
	}
}

// deliver hands over what a fetch brought, and moves the cursor past it.
func (r *partitionReader) deliver(ctx context.Context, result fetched) error {
	for records := range slices.Chunk(result.records, maxBatchMessages) {
		after := r.cursor
		messages := make([]Message, len(records))
		for i, record := range records {
			after.advance(record)
			messages[i] = Message{
				Topic: r.Topic, Key: record.Key, Value: record.Value,
				Partition: r.partition, Offset: record.Offset, Time: record.Timestamp,
			}
		}
		if err := r.handle(ctx, messages, after); err != nil {
			return err
		}
		r.progressed()
	}
	r.cursor.next = result.next
	if r.cursor.gap {
		return r.handle(ctx, nil, r.cursor)
	}
	return nil
}

// handle moves the cursor only if the Handler succeeds. Otherwise the messages are fetched again.
func (r *partitionReader) handle(ctx context.Context, messages []Message, after cursor) error {
	position := after.position()
	err := r.Handle(ctx, Batch{
		Topic: r.Topic, Partition: r.partition, Messages: messages,
		From: r.stored, Next: position.Next, Mark: position.Mark, Gap: after.gap,
	})
	if err == nil {
		after.gap = false
		r.stored = position
		r.cursor = after
	}
	return err
}
