package db

import (
	"context"
	"fmt"
	"time"

	"github.com/jackc/pgx/v5"

	"cacheadvisor/internal/shared/bus"
	"cacheadvisor/internal/sqlstore"
)

// maxExcerptBytes is how much is stored of a text from outside, such as a rejected
// message or an error.
const maxExcerptBytes = 2048

// Rejection is a message that could not be used, and why.
type Rejection struct {
	Message bus.Message
	Cause   error
}

// TopicOffsets returns where reading of a topic left off.
func (d *DB) TopicOffsets(ctx context.Context, topic string) (bus.Offsets, error) {
	rows, _ := d.pool.Query(ctx, `SELECT partition, next_offset FROM topic_offset WHERE topic = $1`, topic)
	offsets := bus.Offsets{}
	type offset struct {
		Partition  int
		NextOffset int64
	}
	err := sqlstore.ForEachNamed(rows, func(o *offset) error {
		offsets[o.Partition] = o.NextOffset
		return nil
	})
	if err != nil {
		return nil, fmt.Errorf("read the offsets of %s: %w", topic, err)
	}
	return offsets, nil
}

// TopicPosition returns where reading of a partition left off.
func (d *DB) TopicPosition(ctx context.Context, topic string, partition int) (bus.Position, error) {
	p, err := collectOne(ctx, d.pool, pgx.RowToStructByName[bus.Position], selectPosition, topic, partition, bus.Oldest)
	if err != nil {
		return p, fmt.Errorf("read the offset of %s: %w", topic, err)
	}
	return p, nil
}

const selectPosition = `
	SELECT coalesce(max(next_offset), $3) AS next, coalesce(max(mark), '') AS mark
	FROM topic_offset WHERE topic = $1 AND partition = $2`

// holdPosition locks a partition's position until the commit, and returns ErrOffsetMoved
// unless the stored position is from. Two advisors that have read the same batch
// therefore cannot both apply it.
func holdPosition(ctx context.Context, q querier, batch bus.Batch, from bus.Position) error {
	var stored bus.Position
	var statements pgx.Batch
	lock := fmt.Sprint("cacheadvisor partition ", batch.Partition, " of ", batch.Topic)
	statements.Queue(`SELECT pg_advisory_xact_lock(hashtextextended($1, 0))`, lock)
	statements.Queue(selectPosition, batch.Topic, batch.Partition, bus.Oldest).Query(func(rows pgx.Rows) (err error) {
		stored, err = pgx.CollectOneRow(rows, pgx.RowToStructByName[bus.Position])
		return err
	})
	if err := q.SendBatch(ctx, &statements).Close(); err != nil {
		return fmt.Errorf("read the offset of %s: %w", batch.Topic, err)
	}
	if stored != from {
		return ErrOffsetMoved
	}
	return nil
}

// FinishBatch records that a batch has been dealt with, and stores its rejected
// messages. Finishing a batch twice does no harm.
func (d *DB) FinishBatch(ctx context.Context, batch bus.Batch, rejected []Rejection, now time.Time) error {
	return finishBatch(ctx, d.pool, batch, rejected, now)
}

func finishBatch(ctx context.Context, q querier, batch bus.Batch, rejected []Rejection, now time.Time) error {
	var statements pgx.Batch
	queuePosition(&statements, batch, rejected, now)
	if err := q.SendBatch(ctx, &statements).Close(); err != nil {
		return fmt.Errorf("record the offset of %s: %w", batch.Topic, err)
	}
	return nil
}

// queuePosition adds the statements that store the rejected messages of a batch, and the
// position after it.
func queuePosition(statements *pgx.Batch, batch bus.Batch, rejected []Rejection, now time.Time) {
	for _, r := range rejected {
		m := r.Message
		statements.Queue(`INSERT INTO rejected_event VALUES ($1, $2, $3, $4, $5, $6, $7) ON CONFLICT DO NOTHING`,
			m.Topic, m.Partition, m.Offset, plausibleTime(m.Time), excerpt(r.Cause.Error()), excerpt(string(m.Value)), now)
	}
	statements.Queue(`
		INSERT INTO topic_offset (topic, partition, next_offset, mark) VALUES ($1, $2, $3, $4)
		ON CONFLICT (topic, partition) DO UPDATE SET next_offset = excluded.next_offset, mark = excluded.mark`,
		batch.Topic, batch.Partition, batch.Next, batch.Mark)
}

// excerpt shortens a text from outside, and makes it storable.
func excerpt(s string) string { return storable(s[:min(len(s), maxExcerptBytes)]) }

// plausibleTime replaces a timestamp that is far out of range. Postgres would refuse it,
// and the batch that has it would then be retried for ever.
func plausibleTime(t time.Time) time.Time {
	if t.Year() < 1970 || t.Year() > 9999 {
		return time.Unix(0, 0)
	}
	return t
}
