package db

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"slices"

	"github.com/jackc/pgx/v5"

	"cacheadvisor/internal/shared/event"
	"cacheadvisor/internal/shared/purge"
	"cacheadvisor/internal/sqlstore"
)

// announceFills raises the revision of each event's appliance and puts the
// event, with that revision, in the outbox. Call it in the transaction that
// changes what those appliances should hold, before touching their queue rows:
// its row locks also defer the appliances' reports of fills until the commit.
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
		if err := enqueueFill(ctx, tx, fill); err != nil {
			return err
		}
	}
	return nil
}

func enqueueFill(ctx context.Context, tx pgx.Tx, fill event.Fill) error {
	payload, err := json.Marshal(fill)
	if err != nil {
		return fmt.Errorf("encode an event: %w", err)
	}
	_, err = tx.Exec(ctx, `
		WITH added AS (INSERT INTO outbox (pop_id, key, payload) VALUES ($1, $2, $3))
		SELECT pg_notify('outbox', 'fill')`, fill.PoPID, fill.ApplianceID, string(payload))
	if err != nil {
		return fmt.Errorf("add an event to the outbox: %w", err)
	}
	return nil
}

const (
	// outboxBatch bounds one transaction of SendOutbox.
	outboxBatch = 500
	// maxFilesInEvent keeps a purge well under Kafka's 1 MiB with paths of ordinary
	// length; maxPurgeEventBytes does so with long ones.
	maxFilesInEvent    = 2000
	maxPurgeEventBytes = 128 << 10
)

// OutboxEvent is an event that waits for Kafka.
type OutboxEvent struct {
	PoPID   string // empty for a purge
	Key     string
	Payload []byte
	// ShortPayload is a purge without its list of files. It is nil if Payload has none.
	ShortPayload []byte
}

// Lane is a part of the outbox that is sent apart from the others.
type Lane string

// RetryLane holds the fills of every PoP whose topic has refused one. FillLane holds the other fills.
const (
	PurgeLane Lane = "purge"
	FillLane  Lane = "fill"
	RetryLane Lane = "retry"
)

// DrainOutbox is SendOutbox for the purges, or else for all fills, with a publish
// function whose batches succeed or fail as a whole.
func (d *DB) DrainOutbox(ctx context.Context, purges bool, publish func([]OutboxEvent) error) (int, error) {
	each := func(events []OutboxEvent) []error { return slices.Repeat([]error{publish(events)}, len(events)) }
	if purges {
		return d.SendOutbox(ctx, PurgeLane, each)
	}
	retried, err := d.SendOutbox(ctx, RetryLane, each)
	if err != nil {
		return retried, err
	}
	sent, err := d.SendOutbox(ctx, FillLane, each)
	return retried + sent, err
}

// SendOutbox hands a lane's events to publish in batches, and deletes each event
// for which publish returns nil. A crash in between repeats events and never loses
// one. An event that fails holds up no other. It returns how many went, and the first error.
func (d *DB) SendOutbox(ctx context.Context, lane Lane, publish func([]OutboxEvent) []error) (sent int, err error) {
	var refusal error
	var lastID int64
	for more := true; more && err == nil; {
		err = d.inBriefTx(ctx, func(tx pgx.Tx) error {
			ids, events, err := takeEvents(ctx, tx, lane, lastID)
			more = len(ids) == outboxBatch
			if err != nil || len(ids) == 0 {
				return err
			}
			lastID = ids[len(ids)-1]
			var published, refused []int64
			for i, err := range publish(events) {
				refusal = cmp.Or(refusal, err)
				if err == nil {
					published = append(published, ids[i])
				} else {
					refused = append(refused, ids[i])
				}
			}
			sent += len(published)
			// The commit need not wait for the disk, because losing it only repeats events.
			_, err = tx.Exec(ctx, `
				WITH published AS (DELETE FROM outbox WHERE outbox_id = ANY($1)),
				refused AS (UPDATE outbox SET refused = true WHERE outbox_id = ANY($2) AND NOT refused)
				SELECT set_config('synchronous_commit', 'off', true)`, published, refused)
			return err
		})
	}
	if err := cmp.Or(refusal, err); err != nil {
		return sent, fmt.Errorf("empty the outbox: %w", err)
	}
	return sent, nil
}

// takeEvents locks and returns a lane's next events after the given one.
func takeEvents(ctx context.Context, tx pgx.Tx, lane Lane, after int64) (ids []int64, events []OutboxEvent, err error) {
	type outboxRow struct {
		OutboxID   int64
		PoPID, Key string
		Payload    []byte
	}
	rows, _ := tx.Query(ctx, `
		SELECT outbox_id, coalesce(pop_id, '') AS pop_id, key, payload FROM outbox
		WHERE outbox_id > $2 AND $1 = CASE
			WHEN pop_id IS NULL THEN 'purge'
			WHEN pop_id IN (SELECT pop_id FROM outbox WHERE refused) THEN 'retry'
			ELSE 'fill' END
		ORDER BY outbox_id LIMIT $3 FOR UPDATE SKIP LOCKED`, string(lane), after, outboxBatch)
	err = sqlstore.ForEachNamed(rows, func(row *outboxRow) error {
		ids = append(ids, row.OutboxID)
		events = append(events, OutboxEvent{PoPID: row.PoPID, Key: row.Key, Payload: row.Payload})
		return nil
	})
	if err == nil && lane == PurgeLane && len(events) > 0 {
		err = writePurgeEvents(ctx, tx, events)
	}
	return ids, events, err
}

// writePurgeEvents gives each event the signed statement of its purge as that stands now.
func writePurgeEvents(ctx context.Context, q querier, events []OutboxEvent) error {
	secret, err := signingSecret(ctx, q)
	if err != nil {
		return err
	}
	ids := make([]string, len(events))
	for i, e := range events {
		ids[i] = e.Key
	}
	purges, err := readPurges(ctx, q, ids, maxFilesInEvent)
	if err != nil {
		return err
	}
	signer := secret.PurgeSigner()
	written := map[string]OutboxEvent{}
	for _, p := range purges {
		written[p.ID], err = purgeEvent(p, signer)
		if err != nil {
			return fmt.Errorf("encode purge %s: %w", p.ID, err)
		}
	}
	for i, id := range ids {
		if e, onRecord := written[id]; onRecord {
			events[i] = e
		}
	}
	return nil
}

func purgeEvent(p purge.Directive, signer event.PurgeSigner) (OutboxEvent, error) {
	whole, err := event.EncodePurge(p)
	if err != nil || len(p.Files) == 0 {
		return OutboxEvent{Key: p.ID, Payload: signer.Sign(whole)}, err
	}
	p.Files = nil
	short, err := event.EncodePurge(p)
	if len(whole) > maxPurgeEventBytes {
		return OutboxEvent{Key: p.ID, Payload: signer.Sign(short)}, err
	}
	return OutboxEvent{Key: p.ID, Payload: signer.Sign(whole), ShortPayload: signer.Sign(short)}, err
}

// WatchOutbox calls added once it is listening, and then whenever an event or a
// change to the fleet or the catalogue has been committed.
// It returns when ctx is done or the connection fails.
func (d *DB) WatchOutbox(ctx context.Context, added func(isPurge bool)) error {
	return d.listen(ctx, "outbox", func() {
		added(true)
		added(false)
	}, func(payload string) { added(payload == "purge") })
}
