package db

import (
	"context"
	"fmt"
	"time"

	"github.com/jackc/pgx/v5"

	"cacheadvisor/internal/shared/event"
)

// This file is how a plan is committed. Its methods run in one PoPTx, in the order Add,
// Activate, Record.
//
// Say that plan 7 has queued the films A and B, and plan 8 wants B and C. Add stores
// plan 8 as staged. Activate moves B's row to plan 8, gives C a new row, and closes A's
// row as superseded. It puts the events into the outbox in the same transaction. If they
// were sent straight to Kafka, a crash could announce a plan that was never stored, or
// store one that no appliance hears of.

// Add stores a plan as staged, under the PoP's next number, and fills in its ID
// and numbers. A nightly plan, one with no NightNumber, supersedes any that is
// still staged.
func (t *PoPTx) Add(ctx context.Context, p *Plan, placements []Placement) error {
	p.PoPID = t.popID
	p.State = PlanStaged
	type planNumbers struct {
		PlanID                  int64
		PlanNumber, NightNumber int
	}
	stored, err := collectOne(ctx, t.tx, pgx.RowToStructByName[planNumbers], `
		WITH overtaken AS (UPDATE plan SET state = 'superseded' WHERE pop_id = $1 AND state = 'staged' AND $2 = 0)
		INSERT INTO plan (pop_id, plan_number, night_number, day, state, reason, policy, planned_bytes, expected_hit_rate,
			created_at, hot_bytes, input_digest, inputs_read_at)
		SELECT $1, next, coalesce(nullif($2, 0), next), $3, 'staged', $4, $5, $6, $7, $8, $9, $10, nullif($11, `+noTime+`)
		FROM (SELECT coalesce(max(plan_number), 0) + 1 AS next FROM plan WHERE pop_id = $1) numbers
		RETURNING plan_id, plan_number, night_number`,
		t.popID, p.NightNumber, p.Day.Time(), storable(p.Reason), p.Policy, p.PlannedBytes, p.ExpectedHitRate,
		p.CreatedAt, p.HotBytes, p.InputDigest, p.InputsReadAt)
	if err != nil {
		return fmt.Errorf("store the plan: %w", err)
	}
	p.ID = stored.PlanID
	p.Number = stored.PlanNumber
	p.NightNumber = stored.NightNumber
	var statements pgx.Batch
	for _, a := range placements {
		statements.Queue(`INSERT INTO plan_appliance VALUES ($1, $2, $3, coalesce($4, '{}'::real[]), $5, $6)`,
			p.ID, a.ApplianceID, convertIDs[int64](a.Renditions), a.Priorities, a.Hot, a.storedStarts())
	}
	if err := t.tx.SendBatch(ctx, &statements).Close(); err != nil {
		return fmt.Errorf("store the plan: %w", err)
	}
	return nil
}

// Update stores a plan's state, reason, fallback, trial and time of activation.
// Only Activate may make a plan active.
func (t *PoPTx) Update(ctx context.Context, p Plan) error {
	updated, err := t.tx.Exec(ctx, `
		UPDATE plan SET state = $2, reason = $3, fallback_number = $4, trial = $5, activated_at = nullif($6, `+noTime+`)
		WHERE plan_id = $1`, p.ID, p.State, storable(p.Reason), p.FallbackNumber, p.Trial, p.ActivatedAt)
	if err == nil && updated.RowsAffected() == 0 {
		err = ErrNotFound // pruned a moment ago
	}
	if err != nil {
		return fmt.Errorf("update plan %d: %w", p.Number, err)
	}
	return nil
}

// MarkRolledBack marks the active plan as rolled back in favour of target. If target
// belongs to another night, the active plan's nightly plan is marked too, and its trial
// has failed. A staged plan is dropped, so that it does not undo the rollback a moment later.
func (t *PoPTx) MarkRolledBack(ctx context.Context, active, target Plan, reason string) error {
	night := active.NightNumber
	if night == target.NightNumber {
		night = active.Number
	}
	_, err := t.tx.Exec(ctx, `
		WITH dropped AS (UPDATE plan SET state = 'superseded' WHERE pop_id = $1 AND state = 'staged')
		UPDATE plan SET state = 'rolled_back', reason = $4, trial = CASE WHEN trial = '' THEN '' ELSE 'failed' END
		WHERE pop_id = $1 AND plan_number IN ($2, $3)`, t.popID, active.Number, night, storable(reason))
	if err != nil {
		return fmt.Errorf("give up plan %d: %w", active.Number, err)
	}
	return nil
}

// Record adds what became of a plan to the journal.
func (t *PoPTx) Record(ctx context.Context, p Plan, outcome Outcome, detail string, now time.Time) error {
	return recordRun(ctx, t.tx, Run{PoPID: t.popID, Day: p.Day, StartedAt: now, Outcome: outcome, PlanNumber: p.Number, Detail: detail})
}

// Shortfall is the part of a Placement that its appliance does not hold, or of
// which it holds too short a start.
type Shortfall struct {
	Placement
	Bytes int64 // that are missing
}

// Activate makes p the active plan in place of old, which may be the zero Plan,
// brings the queue in line with it, and announces it to every appliance.
//
// A fill that both plans want keeps its row and its progress. The shortfalls
// may be a moment old: what has been filled since is not queued, and what has
// been lost since is queued when its appliance compares the new plan with its disk.
func (t *PoPTx) Activate(ctx context.Context, p *Plan, old Plan, shortfalls map[string]Shortfall, now time.Time) error {
	appliances, err := t.applianceIDs(ctx)
	if err != nil {
		return err
	}
	fills := make([]event.Fill, len(appliances))
	var statements pgx.Batch
	statements.Queue(`UPDATE plan SET state = 'superseded' WHERE plan_id = $1 AND state = 'active'`, old.ID)
	for i, id := range appliances {
		s := shortfalls[id]
		fills[i] = event.Fill{
			PoPID: t.popID, ApplianceID: id, PlanNumber: p.Number, Day: p.Day,
			QueuedRenditions: len(s.Renditions), QueuedBytes: s.Bytes,
		}
		if len(s.Renditions) > 0 {
			statements.Queue(openFills, p.ID, t.popID, id, convertIDs[int64](s.Renditions), s.Priorities, s.Hot, now, s.storedStarts())
		}
	}
	statements.Queue(`UPDATE pop_fill_queue SET status = 'superseded' WHERE plan_id = $1 AND `+openFillOfPlan, old.ID)
	if p.NightNumber == old.NightNumber {
		// A hot fill must not make the night's progress start again from nothing.
		statements.Queue(`UPDATE pop_fill_queue SET plan_id = $2 WHERE plan_id = $1 AND status = 'completed'`, old.ID, p.ID)
	}
	if err := announceFills(ctx, t.tx, fills); err != nil {
		return err
	}
	if err := t.tx.SendBatch(ctx, &statements).Close(); err != nil {
		return fmt.Errorf("write the queue: %w", err)
	}
	p.State = PlanActive
	p.ActivatedAt = now
	return t.Update(ctx, *p)
}

// openFillOfPlan means the same as openFill, for a query that selects one plan's rows.
// It is worded so that Postgres cannot use the indexes of open rows. Before a night,
// the statistics say that those are empty, so it would choose one of them, and then
// read the whole fleet's new fills for every PoP.
const openFillOfPlan = `status NOT IN ('completed', 'superseded', 'purged')`

// openFills gives each rendition of a shortfall an open row under the new plan.
// A start that is held counts as done. A row for a version that has been replaced
// starts again.
//
// Each OFFSET 0 makes Postgres look its rows up one by one. For a long shortfall
// it would otherwise read the whole catalogue, once for each appliance.
const openFills = `
	INSERT INTO pop_fill_queue AS q (plan_id, pop_id, appliance_id, title_id, rendition_id, rendition_version,
		size_bytes, start_bytes, bytes_done, fill_priority, hot, scheduled_at)
	SELECT $1, $2, $3, r.title_id, r.rendition_id, r.rendition_version,
		coalesce(nullif(wanted.start_bytes, 0), r.size_bytes), wanted.start_bytes, coalesce(e.size_bytes, 0), item.priority, item.n <= $6, $7
	FROM unnest($4::bigint[], $5::real[], $8::bigint[]) WITH ORDINALITY item (rendition_id, priority, start_bytes, n)
	CROSS JOIN LATERAL (SELECT * FROM rendition WHERE rendition_id = item.rendition_id OFFSET 0) r
	CROSS JOIN LATERAL (SELECT ` + plannedStart + ` AS start_bytes) wanted
	LEFT JOIN LATERAL (
		SELECT start_bytes, size_bytes FROM pop_cache_entry
		WHERE (appliance_id, rendition_id, rendition_version) = ($3, r.rendition_id, r.rendition_version) OFFSET 0) e ON true
	WHERE NOT r.retired AND r.rendition_id NOT IN (SELECT rendition_id FROM purged_renditions($7))
		AND NOT coalesce(e.start_bytes = 0 OR wanted.start_bytes BETWEEN 1 AND e.start_bytes, false)
	ORDER BY item.n
	ON CONFLICT (appliance_id, rendition_id) WHERE ` + openFill + ` DO UPDATE SET
		plan_id = excluded.plan_id, pop_id = excluded.pop_id, fill_priority = excluded.fill_priority, hot = excluded.hot,
		rendition_version = excluded.rendition_version, size_bytes = excluded.size_bytes, start_bytes = excluded.start_bytes,
		status = CASE WHEN q.rendition_version = excluded.rendition_version THEN q.status ELSE 'pending' END,
		bytes_done = CASE WHEN q.rendition_version = excluded.rendition_version THEN least(q.bytes_done, excluded.size_bytes) ELSE 0 END,
		cause = CASE WHEN q.rendition_version = excluded.rendition_version THEN q.cause ELSE '' END`
