package db

import (
	"context"
	"fmt"
	"time"

	"github.com/jackc/pgx/v5"

	"cacheadvisor/internal/shared/protocol"
)

// liveColumns selects a protocol.LiveEvent.
const liveColumns = `event_id AS id, prefix, starts_at AS start, ends_at AS "end", cutoff_seconds, owners`

// DeclareLiveEvent stores a normalized event, in place of any with its id. It
// refuses a second event in the same folder at the same time.
func (d *DB) DeclareLiveEvent(ctx context.Context, e protocol.LiveEvent) error {
	return d.inTx(ctx, func(tx pgx.Tx) error {
		if _, err := tx.Exec(ctx, `LOCK TABLE live_event IN SHARE ROW EXCLUSIVE MODE`); err != nil {
			return fmt.Errorf("declare a live event: %w", err)
		}
		overlapping, err := collect(ctx, tx, pgx.RowTo[string], `
			SELECT event_id FROM live_event
			WHERE event_id <> $1 AND prefix = $2 AND tstzrange(starts_at, ends_at) && tstzrange($3, $4)`,
			e.ID, e.Prefix, e.Start, e.End)
		if err != nil {
			return fmt.Errorf("declare a live event: %w", err)
		}
		if len(overlapping) > 0 {
			return fmt.Errorf("live event %q already covers %s at that time: end it, or declare it again to change it", overlapping[0], e.Prefix)
		}
		_, err = tx.Exec(ctx, `
			INSERT INTO live_event (event_id, prefix, starts_at, ends_at, cutoff_seconds, owners) VALUES ($1, $2, $3, $4, $5, $6)
			ON CONFLICT (event_id) DO UPDATE SET (prefix, starts_at, ends_at, cutoff_seconds, owners) = ($2, $3, $4, $5, $6)`,
			e.ID, e.Prefix, e.Start, e.End, e.CutoffSeconds, e.Owners)
		if err != nil {
			return fmt.Errorf("declare a live event: %w", err)
		}
		return nil
	})
}

// EndLiveEvent ends an event now, or cancels one that has yet to start.
func (d *DB) EndLiveEvent(ctx context.Context, id string, now time.Time) (protocol.LiveEvent, error) {
	e, err := collectOne(ctx, d.pool, pgx.RowToStructByName[protocol.LiveEvent], `
		UPDATE live_event SET starts_at = least(starts_at, $2), ends_at = least(ends_at, $2)
		WHERE event_id = $1 RETURNING `+liveColumns, storable(id), now)
	return e, notFound(err, "live event", id)
}

// LiveEvents returns the events that end after the given time, in order of their start.
func (d *DB) LiveEvents(ctx context.Context, after time.Time) ([]protocol.LiveEvent, error) {
	return liveEvents(ctx, d.pool, after)
}

// liveEvents includes the events that have yet to start, so that an appliance can start
// them on time even if it cannot reach the advisor then.
func liveEvents(ctx context.Context, q querier, after time.Time) ([]protocol.LiveEvent, error) {
	events, err := collect(ctx, q, pgx.RowToStructByName[protocol.LiveEvent],
		`SELECT `+liveColumns+` FROM live_event WHERE ends_at > $1 ORDER BY starts_at, event_id`, after)
	if err != nil {
		return nil, fmt.Errorf("read the live events: %w", err)
	}
	return events, nil
}
