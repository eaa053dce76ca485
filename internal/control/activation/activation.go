// Package activation changes which plan is active: canaries first, the other PoPs
// once the canaries have come to no harm, and back again on a rollback.
//
// A canary's new plan becomes active at once, and starts a trial. [Gate] then has the
// other PoPs' plans for that day staged. [Canaries.Check] watches the canary's hit rate.
// If that holds up, the staged plans become active. If it falls, the canary is rolled
// back and they are held. [Rollback] does the same for an operator.
package activation

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"cacheadvisor/db"
	"cacheadvisor/internal/shared/catalog"
)

// Advance makes a new plan active in place of active, which may be the zero Plan.
// A rollback then returns to the night before, however many hot fills follow.
func Advance(ctx context.Context, tx *db.PoPTx, p *db.Plan, active db.Plan, shortfalls map[string]db.Shortfall, now time.Time) error {
	p.FallbackNumber = active.Number
	if p.NightNumber == active.NightNumber && active.FallbackNumber > 0 {
		p.FallbackNumber = active.FallbackNumber
	}
	return tx.Activate(ctx, p, active, shortfalls, now)
}

// Change is a plan that was made active, held or rolled back.
type Change struct {
	PoPID   string     `json:"pop_id"`
	Outcome db.Outcome `json:"outcome"`
	// PlanNumber and Day are those of the plan that is now active, or else held.
	PlanNumber int         `json:"plan_number"`
	Day        catalog.Day `json:"day"`
	Detail     string      `json:"detail"`
}

func record(ctx context.Context, tx *db.PoPTx, p db.Plan, outcome db.Outcome, detail string, now time.Time) (Change, error) {
	change := Change{PoPID: p.PoPID, Outcome: outcome, PlanNumber: p.Number, Day: p.Day, Detail: detail}
	return change, tx.Record(ctx, p, outcome, detail, now)
}

// ErrNoTarget is wrapped by the error of a rollback that has no plan to go back to.
var ErrNoTarget = errors.New("no plan to go back to")

// Undo asks for a rollback.
type Undo struct {
	PoPIDs []string // empty for every PoP that has an earlier plan
	To     int      // a plan's number; 0 for the plan before the active night's
	Reason string
}

// Rollback makes an earlier plan active again in each PoP, less whatever has
// been purged since. A PoP that fails does not stop the others.
func Rollback(ctx context.Context, store *db.DB, undo Undo, now time.Time) ([]Change, error) {
	popIDs, err := undo.pops(ctx, store)
	if err != nil {
		return nil, err
	}
	renditions, err := store.Plannable(ctx, now)
	if err != nil {
		return nil, err
	}
	var changes []Change
	var failures []error
	for _, popID := range popIDs {
		var change Change
		err := store.LockPoP(ctx, popID, func(tx *db.PoPTx) (err error) {
			change, err = rollBack(ctx, tx, undo.To, undo.Reason, renditions, now)
			return err
		})
		if err != nil {
			failures = append(failures, fmt.Errorf("roll back %s: %w", popID, err))
			continue
		}
		changes = append(changes, change)
	}
	return changes, errors.Join(failures...)
}

// pops returns the PoPs to roll back. It lists each once, because a second rollback would go back another plan.
func (u Undo) pops(ctx context.Context, store *db.DB) ([]string, error) {
	if len(u.PoPIDs) > 0 {
		_, err := store.Sites(ctx, u.PoPIDs...)
		return slices.Compact(slices.Sorted(slices.Values(u.PoPIDs))), err
	}
	plans, err := store.ActivePlans(ctx)
	var ids []string
	for _, p := range plans {
		if p.FallbackNumber > 0 {
			ids = append(ids, p.PoPID)
		}
	}
	if err == nil && len(ids) == 0 {
		err = fmt.Errorf("%w in any PoP", ErrNoTarget)
	}
	return ids, err
}

func rollBack(ctx context.Context, tx *db.PoPTx, to int, reason string, renditions db.Renditions, now time.Time) (Change, error) {
	active, err := tx.Active(ctx)
	if err != nil {
		return Change{}, err
	}
	target, err := rollbackTarget(ctx, tx, active, to)
	if err != nil {
		return Change{}, err
	}
	contents, err := ReadContents(ctx, tx, target, renditions)
	if err != nil {
		return Change{}, err
	}
	if err := tx.MarkRolledBack(ctx, active, target, reason); err != nil {
		return Change{}, err
	}
	target.Reason = ""
	target.Trial = ""
	if err := tx.Activate(ctx, &target, active, contents.Shortfalls(), now); err != nil {
		return Change{}, err
	}
	return record(ctx, tx, target, db.RolledBack, fmt.Sprintf("from plan %d: %s", active.Number, reason), now)
}

func rollbackTarget(ctx context.Context, tx *db.PoPTx, active db.Plan, to int) (db.Plan, error) {
	switch {
	case !active.Exists():
		return db.Plan{}, fmt.Errorf("%w: the PoP has none yet", ErrNoTarget)
	case to == active.Number:
		return db.Plan{}, fmt.Errorf("%w: plan %d is already active", ErrNoTarget, to)
	case to == 0 && active.FallbackNumber == 0:
		return db.Plan{}, fmt.Errorf("%w: none was active before plan %d", ErrNoTarget, active.Number)
	case to == 0:
		to = active.FallbackNumber
	}
	target, err := tx.Numbered(ctx, to)
	switch {
	case err != nil:
		return target, err
	case !target.Exists():
		return target, fmt.Errorf("%w: plan %d was pruned or never made", ErrNoTarget, to)
	case target.ActivatedAt.IsZero():
		return target, fmt.Errorf("%w: plan %d has never been active ('advisor run --force' overrules a hold)", ErrNoTarget, to)
	}
	return target, nil
}
