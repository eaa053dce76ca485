package nightjob

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"cacheadvisor/db"
	"cacheadvisor/internal/control/activation"
	"cacheadvisor/internal/control/planning"
	"cacheadvisor/internal/control/schedule"
	"cacheadvisor/internal/shared/units"
)

// Settles reports whether a nightly plan leaves nothing for a firing of the schedule
// to do. A plan that is held or empty is tried again, because its logs may yet arrive.
func Settles(p db.Plan, due schedule.Night) bool {
	isUsable := p.Exists() && p.State != db.PlanHeld && p.PlannedBytes > 0
	return isUsable && !p.CreatedAt.Before(due.At) && p.Day >= schedule.DayServed(due.At)
}

// planPoP plans one PoP, in the transaction that holds its lock.
func (r *runner) planPoP(ctx context.Context, tx *db.PoPTx, result *Result) error {
	site := r.sites[result.PoPID]
	zone, err := time.LoadLocation(site.Timezone)
	if err != nil {
		return fmt.Errorf("the PoP's time zone: %w", err)
	}
	earlier, err := tx.Night(ctx, r.day)
	if err != nil {
		return err
	}
	active, err := tx.Active(ctx)
	if err != nil {
		return err
	}
	plan := db.Plan{
		Day: r.day, Policy: string(r.policy()), CreatedAt: r.now,
		InputDigest: r.digest(site, r.req.Prices), InputsReadAt: r.ReadAt,
	}
	due, scheduled := r.req.Due[site.ID]
	// Another advisor's plan from a later reading must not be replaced by this one.
	isRepeat := earlier.Exists() && (earlier.InputDigest == plan.InputDigest || earlier.InputsReadAt.After(r.ReadAt))
	mustRedo := earlier.State == db.PlanHeld || r.req.Force || r.req.DryRun
	if isRepeat && !mustRedo || scheduled && Settles(earlier, due) {
		result.describe(earlier, Unchanged, fateOf(earlier, active))
		terms, err := tx.Internal().Terms(ctx, site.ID, earlier.Number)
		result.PaceBytesPerSecond = terms.Upstream.P95BytesPerSecond
		return err
	}

	d, err := r.draft(ctx, tx, site, r.req.Prices)
	if err != nil {
		return err
	}
	defer d.Release()
	plan.PlannedBytes = d.PlannedBytes
	plan.ExpectedHitRate = d.ExpectedHitRate
	decided, err := r.judge(ctx, tx, site, r.now.In(zone), active, d)
	if err != nil {
		return err
	}
	shortfalls := d.Shortfalls()
	result.addFills(shortfalls, d)
	detail := decided.detail(d)
	// The schedule keeps trying a night that is held or empty. Each try has new inputs, if
	// only other PoPs' logs, so these two cases keep it from storing a plan every time.
	triedTonight := scheduled && !earlier.CreatedAt.Before(due.At)
	stillHeld := decided.state == db.PlanHeld && earlier.State == db.PlanHeld && (isRepeat || triedTonight)
	stillEmpty := scheduled && earlier.State == db.PlanActive && earlier.PlannedBytes == 0 && plan.PlannedBytes == 0
	switch {
	case r.req.DryRun:
	case stillHeld:
		plan = earlier
	case stillEmpty:
		result.describe(earlier, Unchanged, detail)
		return nil
	default:
		if err := r.commit(ctx, tx, &plan, active, d, decided, shortfalls); err != nil {
			return err
		}
		if err := tx.Record(ctx, plan, decided.outcome(), detail, r.now); err != nil {
			return err
		}
	}
	result.describe(plan, decided.outcome(), detail)
	return nil
}

// commit stores a plan with its forecasts and, unless it is staged or held, makes it active.
func (r *runner) commit(ctx context.Context, tx *db.PoPTx, plan *db.Plan, active db.Plan, d draft, decided decision, shortfalls map[string]db.Shortfall) error {
	plan.Reason = decided.reason
	plan.Trial = decided.trial
	if err := tx.Add(ctx, plan, d.Placements); err != nil {
		return err
	}
	if err := tx.AddForecast(ctx, *plan, r.slots, forecastOf(d.Plan)); err != nil {
		return err
	}
	if err := tx.Internal().AddOutlook(ctx, plan.ID, d.outlook); err != nil {
		return err
	}
	plan.State = decided.state
	if decided.state != db.PlanActive {
		return tx.Update(ctx, *plan)
	}
	return activation.Advance(ctx, tx, plan, active, shortfalls, r.now)
}

func forecastOf(p *planning.Plan) db.Forecast {
	standings := p.Standings()
	return db.Forecast{
		Otherwise: string(planning.NoDemand), Ranked: len(standings), CutOff: p.CutOff,
		Choices: func(yield func(string, db.Choice) bool) {
			for _, s := range standings {
				if !yield(s.TitleID, db.Choice{Verdict: string(s.Verdict), ExpectedViews: s.ExpectedViews, Score: s.Score, Rank: s.Rank}) {
					return
				}
			}
		},
	}
}

// fateOf says what has become of a plan that a run would only repeat.
func fateOf(p, active db.Plan) string {
	switch {
	case p.State == db.PlanStaged:
		return p.Reason
	case p.State == db.PlanRolledBack:
		return "it was rolled back; --force plans the day again"
	case p.Number != active.NightNumber:
		return fmt.Sprintf("plan %d for %s has replaced it; --force plans the day again", active.Number, active.Day)
	}
	return ""
}

func (decided decision) detail(d draft) string {
	notes := []string{decided.reason, decided.warning}
	if d.OverflowBytes > 0 {
		notes = append(notes, units.FormatBytes(d.OverflowBytes)+" of pins and forced releases did not fit")
	}
	return strings.Join(slices.DeleteFunc(notes, func(note string) bool { return note == "" }), "; ")
}
