package db

import (
	"context"
	"encoding/json"
	"fmt"

	"github.com/jackc/pgx/v5"

	"cacheadvisor/internal/shared/event"
)

// announceFills raises the revision of each event's appliance and puts the
// event, with that revision, in the outbox. Call it in the transaction that
// changes what those appliances should hold, before touching their queue rows:
// its row locks also keep the appliances' reports waiting until the commit.
func announceFills(ctx context.Context, tx pgx.Tx, fills []event.Fill) error {
	for _, fill := range fills {
		fill.Version = event.Version
		err := tx.QueryRow(ctx, `
			INSERT INTO appliance_revision AS r VALUES ($1, 1)
			ON CONFLICT (appliance_id) DO UPDATE SET revision = r.revision + 1
			RETURNING revision`, fill.ApplianceID).Scan(&fill.Revision)
		if err != nil {
			return fmt.Errorf("raise the revision of appliance %s: %w", fill.ApplianceID, err)
		}
		if err := enqueue(ctx, tx, &fill.PoPID, fill.ApplianceID, fill); err != nil {
			return err
		}
	}
	return nil
}

// enqueue adds an event for a PoP's fill topic or, with no PoP, for the purge topic.
func enqueue(ctx context.Context, tx pgx.Tx, popID *string, key string, e any) error {
	payload, err := json.Marshal(e)
	if err != nil {
		return fmt.Errorf("encode an event: %w", err)
	}
	_, err = tx.Exec(ctx, `
		WITH added AS (INSERT INTO outbox (pop_id, key, payload) VALUES ($1::text, $2, $3))
		SELECT pg_notify('outbox', CASE WHEN $1 IS NULL THEN 'purge' ELSE 'fill' END)`, popID, key, string(payload))
	if err != nil {
		return fmt.Errorf("add an event to the outbox: %w", err)
	}
	return nil
}

// outboxBatch bounds one transaction of DrainOutbox.
const outboxBatch = 500

// OutboxEvent is an event that waits for Kafka.
type OutboxEvent struct {
	PoPID   string // empty for a purge
	Key     string
	Payload []byte
}

// DrainOutbox hands the waiting purges, or else the waiting fills, to publish
// in batches, and deletes each batch once publish has returned nil. A crash in
// between repeats events and never loses one. It returns how many went.
func (d *DB) DrainOutbox(ctx context.Context, purges bool, publish func([]OutboxEvent) error) (int, error) {
	for sent := 0; ; {
		var events []OutboxEvent
		err := d.inBriefTx(ctx, func(tx pgx.Tx) (err error) {
			events, err = collect(ctx, tx, pgx.RowToStructByPos[OutboxEvent], `
				WITH taken AS (
					DELETE FROM outbox WHERE outbox_id IN (
						SELECT outbox_id FROM outbox WHERE (pop_id IS NULL) = $1
						ORDER BY outbox_id LIMIT $2 FOR UPDATE SKIP LOCKED)
					RETURNING *)
				SELECT coalesce(pop_id, ''), key, payload FROM taken ORDER BY outbox_id`, purges, outboxBatch)
			if err != nil || len(events) == 0 {
				return err
			}
			return publish(events)
		})
		if err != nil {
			return sent, fmt.Errorf("empty the outbox: %w", err)
		}
		if sent += len(events); len(events) < outboxBatch {
			return sent, nil
		}
	}
}

// WatchOutbox calls added once it is listening, and then whenever an event has
// been committed. It returns when ctx is done or the connection fails.
func (d *DB) WatchOutbox(ctx context.Context, added func(isPurge bool)) error {
	return d.listen(ctx, "outbox", func() {
		added(true)
		added(false)
	}, func(payload string) { added(payload == "purge") })
}
