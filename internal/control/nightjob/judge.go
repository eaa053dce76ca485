package nightjob

import (
	"cmp"
	"context"
	"time"

	"cacheadvisor/db"
	"cacheadvisor/internal/control/activation"
	"cacheadvisor/internal/shared/catalog"
)

// verdict is what the guard rails and the canaries make of a draft.
type verdict struct {
	state   db.PlanState // active, staged or held
	reason  string
	warning string
	trial   db.Trial
}

func (v verdict) outcome() db.Outcome {
	return map[db.PlanState]db.Outcome{db.PlanActive: db.Planned, db.PlanStaged: db.Staged, db.PlanHeld: db.Held}[v.state]
}

func (r *runner) judge(ctx context.Context, tx *db.PoPTx, site db.Site, local time.Time, active db.Plan, d draft) (verdict, error) {
	fault, grave := r.logs.fault(site, catalog.DayOf(local))
	if fault != "" {
		sound, err := r.logs.bytesAreSound(ctx, tx, site, catalog.DayOf(local))
		if err != nil {
			return verdict{}, err
		}
		if sound {
			fault, grave = "", false
		}
	}
	v := verdict{state: db.PlanActive, warning: fault}
	if r.req.Force && site.Canary {
		v.trial = db.TrialPassed
	}
	// With no plan to fall back on, a doubtful one is better than none.
	if r.req.Force || active.PlannedBytes == 0 {
		return v, nil
	}
	if grave {
		return verdict{state: db.PlanHeld, reason: fault}, nil
	}
	turnover, err := r.turnover(ctx, tx, site, active, d)
	if err != nil {
		return v, err
	}
	v.reason = turnover.Fault(cmp.Or(r.req.MaxReplace, DefaultMaxReplace))
	if v.reason != "" {
		v.state = db.PlanHeld
		return v, nil
	}
	if !site.Canary {
		v.state, v.reason, err = activation.Gate(ctx, tx, r.day)
		return v, err
	}
	judged, err := activation.CanJudge(ctx, tx, r.now)
	if judged {
		v.trial = db.TrialRunning
	}
	return v, err
}
