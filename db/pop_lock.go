package db

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/jackc/pgx/v5"

	"cacheadvisor/internal/shared/catalog"
)

// ErrBusy means that another advisor is changing the PoP's plans.
var ErrBusy = errors.New("another advisor is planning the PoP")

// PoPTx is a transaction that alone may change one PoP's plans.
type PoPTx struct {
	tx    pgx.Tx
	popID string
}

// LockPoP runs fn, once no other advisor is changing the PoP's plans, in a
// transaction that commits if fn returns nil.
func (d *DB) LockPoP(ctx context.Context, popID string, fn func(*PoPTx) error) error {
	return d.lockPoP(ctx, `pg_advisory_xact_lock(key) IS NOT NULL`, popID, fn)
}

// TryLockPoP is like LockPoP, but returns ErrBusy where that would wait.
func (d *DB) TryLockPoP(ctx context.Context, popID string, fn func(*PoPTx) error) error {
	return d.lockPoP(ctx, `pg_try_advisory_xact_lock(key)`, popID, fn)
}

func (d *DB) lockPoP(ctx context.Context, lock, popID string, fn func(*PoPTx) error) error {
	return d.inTx(ctx, func(tx pgx.Tx) error {
		// The time-out frees the PoP of an advisor that vanished without closing its connection.
		var locked bool
		err := tx.QueryRow(ctx, `
			SELECT `+lock+`, set_config('idle_in_transaction_session_timeout', '10min', true), set_config('jit', 'off', true)
			FROM hashtextextended('cacheadvisor plan ' || $1, 0) key`, storable(popID)).Scan(&locked, nil, nil)
		if err != nil {
			return fmt.Errorf("lock the PoP: %w", err)
		}
		if !locked {
			return ErrBusy
		}
		return fn(&PoPTx{tx: tx, popID: popID})
	})
}

// Active returns the PoP's active plan, or the zero Plan.
func (t *PoPTx) Active(ctx context.Context) (Plan, error) {
	return readPlan(ctx, t.tx, `WHERE pop_id = $1 AND state = 'active'`, t.popID)
}

// Numbered returns the plan with the given number, or the zero Plan.
func (t *PoPTx) Numbered(ctx context.Context, number int) (Plan, error) {
	return readPlan(ctx, t.tx, `WHERE pop_id = $1 AND plan_number = $2::bigint`, t.popID, number)
}

// Night returns the newest nightly plan for a day, in any state, or the zero Plan.
func (t *PoPTx) Night(ctx context.Context, day catalog.Day) (Plan, error) {
	return readPlan(ctx, t.tx, `WHERE pop_id = $1 AND day = $2 AND `+isNightly+` ORDER BY plan_number DESC`, t.popID, day.Time())
}

// Trials returns each canary's newest plan for a day among those that were tried out.
func (t *PoPTx) Trials(ctx context.Context, day catalog.Day) ([]Plan, error) {
	return readPlans(ctx, t.tx, `
		WHERE plan_id IN (SELECT max(plan_id) FROM plan WHERE day = $1 AND trial <> '' GROUP BY pop_id)
		ORDER BY pop_id`, day.Time())
}

// HotBytesSince returns what the PoP's hot fills have taken from their budget.
func (t *PoPTx) HotBytesSince(ctx context.Context, since time.Time) (bytes int64, err error) {
	err = t.tx.QueryRow(ctx, `SELECT coalesce(sum(hot_bytes), 0)::bigint FROM plan WHERE pop_id = $1 AND created_at > $2`,
		t.popID, since).Scan(&bytes)
	return bytes, err
}

// Traffic is the columns of pop_traffic by which a plan is judged.
type Traffic struct {
	Requests        int64
	HitBytes        int64
	NotPlannedBytes int64
	Plays           int64
}

// Traffic sums the PoP's minutes from the one that contains from, up to the one that contains to.
func (t *PoPTx) Traffic(ctx context.Context, from, to time.Time) (sum Traffic, err error) {
	sum, err = collectOne(ctx, t.tx, pgx.RowToStructByName[Traffic], `
		SELECT coalesce(sum(requests), 0)::bigint AS requests, coalesce(sum(hit_bytes), 0)::bigint AS hit_bytes,
			coalesce(sum(not_planned_bytes), 0)::bigint AS not_planned_bytes, coalesce(sum(plays), 0)::bigint AS plays
		FROM pop_traffic WHERE pop_id = $1 AND minute >= $2 AND minute < $3`,
		t.popID, from.Truncate(time.Minute), to.Truncate(time.Minute))
	if err != nil {
		return sum, fmt.Errorf("read the PoP's traffic: %w", err)
	}
	return sum, nil
}

// Placement is what a plan puts on one appliance, in the order in which to fill it.
type Placement struct {
	ApplianceID string
	Renditions  []catalog.RenditionID
	Priorities  []float32
	Hot         int // that many at the head are hot fills
	// Starts has, for each rendition, the bytes of its start to hold, or 0 for all
	// of it. It may be empty if every rendition is planned whole.
	Starts []int64
}

// Start returns the planned start of the rendition at an index, or 0 for all of it.
func (p Placement) Start(index int) int64 {
	if index >= len(p.Starts) {
		return 0
	}
	return p.Starts[index]
}

// storedStarts is never nil, and takes no room if every rendition is planned whole.
func (p Placement) storedStarts() []int64 {
	if slices.ContainsFunc(p.Starts, func(start int64) bool { return start > 0 }) {
		return p.Starts
	}
	return []int64{}
}

// Placements returns a plan's lists.
func (t *PoPTx) Placements(ctx context.Context, p Plan) ([]Placement, error) {
	type placementRow struct {
		Placement
		RenditionIDs []int64
	}
	rows, err := collect(ctx, t.tx, pgx.RowToStructByNameLax[placementRow], `
		SELECT appliance_id, rendition_ids, priorities, hot_count AS hot, start_bytes AS starts
		FROM plan_appliance WHERE plan_id = $1 ORDER BY appliance_id`, p.ID)
	if err != nil {
		return nil, fmt.Errorf("read plan %d: %w", p.Number, err)
	}
	placements := make([]Placement, len(rows))
	for i, row := range rows {
		row.Renditions = convertIDs[catalog.RenditionID](row.RenditionIDs)
		placements[i] = row.Placement
	}
	return placements, nil
}

// convertIDs spares pgx the reflection that it needs for a slice of a named type.
func convertIDs[To, From ~int64](from []From) []To {
	to := make([]To, len(from))
	for i, id := range from {
		to[i] = To(id)
	}
	return to
}

// Inventory is what each appliance of a PoP holds, in the catalogue's current version.
type Inventory map[string][]catalog.RenditionID

// Inventory returns which of the given renditions the PoP's appliances hold, whole or as a start.
func (t *PoPTx) Inventory(ctx context.Context, current Renditions) (Inventory, error) {
	inventory, err := t.Internal().Inventory(ctx, t.popID, current)
	return inventory.Held, err
}

// applianceIDs is in the order in which every transaction locks appliances.
func (t *PoPTx) applianceIDs(ctx context.Context) ([]string, error) {
	ids, err := collect(ctx, t.tx, pgx.RowTo[string],
		`SELECT appliance_id FROM appliance WHERE pop_id = $1 ORDER BY appliance_id COLLATE "C"`, t.popID)
	if err != nil {
		return nil, fmt.Errorf("read the PoP's appliances: %w", err)
	}
	return ids, nil
}

// EdgeFills returns what the edges of the PoP's region have yet to fill. They will ask
// their shield for it. A shield with no region serves the edges of every region.
func (t *PoPTx) EdgeFills(ctx context.Context) ([]catalog.RenditionID, error) {
	ids, err := collect(ctx, t.tx, pgx.RowTo[int64], `
		SELECT DISTINCT q.rendition_id
		FROM pop own JOIN pop edge ON own.region IN ('', edge.region)
		JOIN plan p ON p.pop_id = edge.pop_id AND p.state = 'active'
		JOIN pop_fill_queue q USING (plan_id)
		WHERE own.pop_id = $1 AND edge.role = 'edge' AND q.`+openFillOfPlan+` ORDER BY 1`, t.popID)
	if err != nil {
		return nil, fmt.Errorf("read the edges' queues: %w", err)
	}
	return convertIDs[catalog.RenditionID](ids), nil
}
