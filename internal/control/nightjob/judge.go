package nightjob

import (
	"cmp"
	"context"
	"time"

	"cacheadvisor/db"
	"cacheadvisor/internal/control/activation"
	"cacheadvisor/internal/shared/catalog"
)

// decision is what the guard rails and the canaries make of a draft.
type decision struct {
	state   db.PlanState // active, staged or held
	reason  string
	warning string
	trial   db.Trial
}

func (decided decision) outcome() db.Outcome {
	outcomes := map[db.PlanState]db.Outcome{db.PlanActive: db.Planned, db.PlanStaged: db.Staged, db.PlanHeld: db.Held}
	return outcomes[decided.state]
}

// logFault describes what is wrong with the logs behind a PoP's plan, if anything.
func (r *runner) logFault(ctx context.Context, tx *db.PoPTx, site db.Site, today catalog.Day) (fault string, serious bool, err error) {
	fault, serious = r.logs.fault(site, today)
	if fault == "" {
		return "", false, nil
	}
	sound, err := r.logs.bytesAreSound(ctx, tx, site, today)
	if err != nil || sound {
		return "", false, err
	}
	return fault, serious, nil
}

// judge applies the guard rails and then the canaries' gate to a draft. local is the PoP's time.
func (r *runner) judge(ctx context.Context, tx *db.PoPTx, site db.Site, local time.Time, active db.Plan, d draft) (decision, error) {
	fault, serious, err := r.logFault(ctx, tx, site, catalog.DayOf(local))
	if err != nil {
		return decision{}, err
	}
	decided := decision{state: db.PlanActive, warning: fault}
	if r.req.Force && site.Canary {
		decided.trial = db.TrialPassed
	}
	// With no plan to fall back on, a doubtful one is better than none.
	if r.req.Force || active.PlannedBytes == 0 {
		return decided, nil
	}
	if serious {
		return decision{state: db.PlanHeld, reason: fault}, nil
	}
	turnover, err := r.turnover(ctx, tx, site, active, d)
	if err != nil {
		return decided, err
	}
	decided.reason = turnover.Fault(cmp.Or(r.req.MaxReplace, DefaultMaxReplace))
	if decided.reason != "" {
		decided.state = db.PlanHeld
		return decided, nil
	}
	if !site.Canary {
		decided.state, decided.reason, err = activation.Gate(ctx, tx, r.day)
		return decided, err
	}
	hasTraffic, err := activation.CanJudge(ctx, tx, r.now)
	if hasTraffic {
		decided.trial = db.TrialRunning
	}
	return decided, err
}
