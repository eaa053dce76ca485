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
		WITH added AS (INSERT INTO outbox (pop_id, key, payload) VALUES ($1, $2, $3))
		SELECT pg_notify('outbox', '')`, popID, key, string(payload))
	if err != nil {
		return fmt.Errorf("add an event to the outbox: %w", err)
	}
	return nil
}
