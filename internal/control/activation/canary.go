package activation

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"sync"
	"time"

	"cacheadvisor/db"
	"cacheadvisor/internal/control/guard"
	"cacheadvisor/internal/shared/catalog"
)

// baselineSpan is the traffic that a trial is compared with: a whole day, so
// that there is some even if the plan changes in the quietest hour.
const baselineSpan = 24 * time.Hour

// Canaries says how a canary's new plan is judged.
type Canaries struct {
	Soak    time.Duration // how long the other PoPs wait
	MaxDrop float64       // the fall in hit rate that fails it; 0.1 is ten points
}

// DefaultCanaries is what 'advisor serve' uses unless told otherwise.
func DefaultCanaries() Canaries { return Canaries{Soak: time.Hour, MaxDrop: 0.1} }

// CanJudge reports whether a canary has the traffic for a trial that starts now.
// Without it the other PoPs would wait for nothing.
func CanJudge(ctx context.Context, tx *db.PoPTx, now time.Time) (bool, error) {
	before, err := tx.Traffic(ctx, now.Add(-baselineSpan), now.Add(time.Minute))
	return trafficOf(before).Measurable(), err
}

func trafficOf(t db.Traffic) guard.Traffic {
	return guard.Traffic{Plays: t.Plays, HitBytes: t.HitBytes, NotPlannedBytes: t.NotPlannedBytes}
}

// Gate returns the state that the canaries allow another PoP's plan for a day:
// active, staged or held. The last two come with a reason.
func Gate(ctx context.Context, tx *db.PoPTx, day catalog.Day) (db.PlanState, string, error) {
	trials, err := tx.Trials(ctx, day)
	if err != nil {
		return "", "", err
	}
	var running []string
	for _, p := range trials {
		switch p.Trial {
		case db.TrialFailed:
			return db.PlanHeld, fmt.Sprintf("canary %s was rolled back: %s", p.PoPID, p.Reason), nil
		case db.TrialRunning:
			running = append(running, p.PoPID)
		case db.TrialPassed:
		}
	}
	if len(running) > 0 {
		return db.PlanStaged, "waiting for canary " + strings.Join(running, ", "), nil
	}
	return db.PlanActive, "", nil
}

// Check judges the trials that are running, and then applies or holds the plans
// that waited for them. Any number of advisors may call it at once.
func (c Canaries) Check(ctx context.Context, store *db.DB, now time.Time) ([]Change, error) {
	plans, err := store.PlansInRollout(ctx)
	if err != nil {
		return nil, err
	}
	renditions := sync.OnceValues(func() (db.Renditions, error) { return store.Plannable(ctx, now) })
	run := checker{Canaries: c, now: now, renditions: renditions}
	var changes []Change
	var failures []error
	for _, listed := range plans {
		var change Change
		err := store.LockPoP(ctx, listed.PoPID, func(tx *db.PoPTx) (err error) {
			change, err = run.step(ctx, tx, listed.Number)
			return err
		})
		if err != nil {
			failures = append(failures, fmt.Errorf("%s: %w", listed.PoPID, err))
		} else if change != (Change{}) {
			changes = append(changes, change)
		}
	}
	return changes, errors.Join(failures...)
}

// checker is one call of Check. Most calls change nothing, so it reads the catalogue only on demand.
type checker struct {
	Canaries
	now        time.Time
	renditions func() (db.Renditions, error)
}

// step moves one plan on. It reads the plan again, since another advisor may have dealt with it.
func (c checker) step(ctx context.Context, tx *db.PoPTx, number int) (Change, error) {
	p, err := tx.Numbered(ctx, number)
	if err != nil {
		return Change{}, err
	}
	active, err := tx.Active(ctx)
	switch {
	case err != nil:
		return Change{}, err
	case p.State == db.PlanStaged:
		return c.release(ctx, tx, p, active)
	case p.Trial != db.TrialRunning:
		return Change{}, nil
	case p.Number != active.NightNumber:
		// A newer night has taken over, so the traffic says nothing about this plan.
		p.Trial = ""
		return Change{}, tx.Update(ctx, p)
	}
	return c.judge(ctx, tx, p)
}

// judge ends a canary's trial if there is enough traffic to tell, or if its time is up.
func (c checker) judge(ctx context.Context, tx *db.PoPTx, p db.Plan) (Change, error) {
	before, err := tx.Traffic(ctx, p.ActivatedAt.Add(-baselineSpan), p.ActivatedAt)
	if err != nil {
		return Change{}, err
	}
	after, err := tx.Traffic(ctx, p.ActivatedAt, c.now.Add(time.Minute))
	if err != nil {
		return Change{}, err
	}
	// The first minutes may be a single viewer, so an early verdict needs the
	// traffic of an average soak.
	over := c.now.Sub(p.ActivatedAt) >= c.Soak
	usualPlays := float64(before.Plays) * c.Soak.Hours() / baselineSpan.Hours()
	busy := float64(after.Plays) >= usualPlays
	fault := guard.HitRateFault(trafficOf(before), trafficOf(after), c.MaxDrop)
	switch {
	case fault != "" && (over || busy):
		renditions, err := c.renditions()
		if err != nil {
			return Change{}, err
		}
		return rollBack(ctx, tx, 0, fault, renditions, c.now)
	case over:
		p.Trial = db.TrialPassed
		return Change{}, tx.Update(ctx, p)
	}
	return Change{}, nil
}

// release activates or holds a staged plan, once its canaries have been judged.
func (c checker) release(ctx context.Context, tx *db.PoPTx, p, active db.Plan) (Change, error) {
	state, reason, err := Gate(ctx, tx, p.Day)
	if err != nil || state == db.PlanStaged {
		return Change{}, err
	}
	p.State = state
	p.Reason = reason
	if state == db.PlanHeld {
		if err := tx.Update(ctx, p); err != nil {
			return Change{}, err
		}
		return record(ctx, tx, p, db.Held, reason, c.now)
	}
	renditions, err := c.renditions()
	if err != nil {
		return Change{}, err
	}
	contents, err := ReadContents(ctx, tx, p, renditions)
	if err != nil {
		return Change{}, err
	}
	if err := Advance(ctx, tx, &p, active, contents.Shortfalls(), c.now); err != nil {
		return Change{}, err
	}
	return record(ctx, tx, p, db.Planned, "the canaries passed", c.now)
}
