package bus

import (
	"encoding/binary"
	"encoding/hex"
	"encoding/json"
	"errors"

	"github.com/cespare/xxhash/v2"
	"github.com/segmentio/kafka-go"
	"github.com/twmb/franz-go/pkg/kgo"
)

// Oldest is the offset that stands for a partition's oldest message.
const Oldest = kafka.FirstOffset

// Position is where reading of a partition left off.
//
// An offset alone can mislead. Suppose that a reader stops at offset 2, the topic
// is deleted and made again, and three takedowns are written to it. Offset 2
// exists in the new topic, so the reader would skip two takedowns without a
// trace. A Position therefore also describes the last record that was read, and a
// reader looks for that record each time that it connects.
type Position struct {
	Next int64
	// Mark is opaque. It is empty if nothing but the offset is known.
	Mark string
}

// mark is the content of Position.Mark.
type mark struct {
	Version int    `json:"version"`
	TopicID string `json:"topic_id"`
	// Offset and Digest describe the last record read. Digest is 0 if there is none.
	Offset int64  `json:"offset"`
	Digest uint64 `json:"digest"`
	// Newest is the highest timestamp read, in milliseconds.
	Newest int64 `json:"newest"`
}

// cursor is a Position in use.
type cursor struct {
	next int64
	mark mark
	// gap is set from when records are found to be missing until a batch has said so.
	gap bool
}

func newCursor(p Position) cursor {
	c := cursor{next: p.Next}
	if json.Unmarshal([]byte(p.Mark), &c.mark) != nil {
		c.mark = mark{}
	}
	return c
}

func (c *cursor) position() Position {
	c.mark.Version = 1
	text, _ := json.Marshal(c.mark) // Numbers and strings always encode.
	return Position{Next: c.next, Mark: string(text)}
}

// advance moves the cursor past a record.
func (c *cursor) advance(record *kgo.Record) {
	c.next = record.Offset + 1
	c.mark.Offset = record.Offset
	c.mark.Digest = digestOf(record)
	c.mark.Newest = max(c.mark.Newest, record.Timestamp.UnixMilli())
}

// digestOf is never 0, which stands for no record.
func digestOf(record *kgo.Record) uint64 {
	timestamp := binary.BigEndian.AppendUint64(nil, uint64(record.Timestamp.UnixMilli()))
	return xxhash.Sum64(append(timestamp, record.Value...)) | 1
}

// resume checks the cursor against the partition as it is now, and moves it if
// the log is no longer the one that was read. With reread set, a log that has
// lost its end is read again from the start.
func (c *cursor) resume(l *leader, reread bool) error {
	start, startErr := l.offsetAt(Oldest)
	end, endErr := l.offsetAt(kafka.LastOffset)
	if err := errors.Join(startErr, endErr); err != nil {
		return err
	}
	last, err := c.findLastRecord(l, start, end)
	if err != nil {
		return err
	}
	topicID := hex.EncodeToString(l.topicID[:])
	otherTopic := c.mark.TopicID != "" && c.mark.TopicID != topicID
	sameTopic := c.mark.TopicID == topicID && l.topicID != [16]byte{}

	switch {
	case c.next == Oldest:
		c.next = start
	case last == recordUnchanged:
		c.next = c.mark.Offset + 1
	case !otherTopic && last == recordAbsent && start <= c.next && c.next <= end:
		// Compaction or retention has removed only what was read already.
	case sameTopic && c.mark.Digest != 0 && c.next >= start && !reread:
		// The broker lost the end of its log, and may have taken new records since.
		// Those are later than any that was read.
		firstNew, err := l.offsetAt(c.mark.Newest + 1)
		if err != nil {
			return err
		}
		if firstNew < 0 {
			firstNew = end
		}
		*c = cursor{next: min(c.next, firstNew), mark: mark{Newest: c.mark.Newest}, gap: true}
	default:
		// The topic is new, or retention has removed records that were never read.
		*c = cursor{next: start, gap: true}
	}
	c.mark.TopicID = topicID
	return nil
}

// recordState is what has become of the last record that was read.
type recordState int

const (
	recordAbsent recordState = iota
	recordUnchanged
	recordReplaced
)

func (c *cursor) findLastRecord(l *leader, start, end int64) (recordState, error) {
	if c.mark.Digest == 0 || c.mark.Offset < start || c.mark.Offset >= end {
		return recordAbsent, nil
	}
	found, err := l.fetch(c.mark.Offset, 0, false)
	switch {
	case err != nil || len(found.records) == 0 || found.records[0].Offset != c.mark.Offset:
		return recordAbsent, err
	case digestOf(found.records[0]) == c.mark.Digest:
		return recordUnchanged, nil
	default:
		return recordReplaced, nil
	}
}
