package nightjob

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"cacheadvisor/db"
	"cacheadvisor/internal/control/activation"
	"cacheadvisor/internal/control/planning"
	"cacheadvisor/internal/control/schedule"
	"cacheadvisor/internal/shared/catalog"
	"cacheadvisor/internal/shared/units"
)

// Settles reports whether a nightly plan leaves nothing for a firing of the
// schedule to do. One that is held or empty does not: its logs may yet arrive.
func Settles(p db.Plan, due schedule.Night) bool {
	return p.Exists() && p.State != db.PlanHeld && p.PlannedBytes > 0 && !p.CreatedAt.Before(due.At) &&
		p.Day >= schedule.DayServed(due.At)
}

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
	plan := db.Plan{Day: r.day, Policy: string(r.policy()), CreatedAt: r.now, InputDigest: r.digest(site, r.req.Prices), InputsReadAt: r.ReadAt}
	due, scheduled := r.req.Due[site.ID]
	// Another advisor's plan from a later reading must not be replaced by this one.
	repeat := earlier.Exists() && (earlier.InputDigest == plan.InputDigest || earlier.InputsReadAt.After(r.ReadAt))
	if repeat && earlier.State != db.PlanHeld && !r.req.Force && !r.req.DryRun || scheduled && Settles(earlier, due) {
		result.describe(earlier, Unchanged, standing(earlier, active))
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
	v, err := r.judge(ctx, tx, site, r.now.In(zone), active, d)
	if err != nil {
		return err
	}
	shortfalls := d.Shortfalls()
	result.addFills(shortfalls, d)
	detail := v.detail(d)
	// The schedule tries held and empty nights again, and other PoPs' logs make each try's inputs new.
	switch {
	case r.req.DryRun:
	case v.state == db.PlanHeld && earlier.State == db.PlanHeld && (repeat || scheduled && !earlier.CreatedAt.Before(due.At)):
		plan = earlier
	case scheduled && earlier.State == db.PlanActive && earlier.PlannedBytes == 0 && plan.PlannedBytes == 0:
		result.describe(earlier, Unchanged, detail)
		return nil
	default:
		if err := r.commit(ctx, tx, &plan, active, d, v, shortfalls); err != nil {
			return err
		}
		if err := tx.Record(ctx, plan, v.outcome(), detail, r.now); err != nil {
			return err
		}
	}
	result.describe(plan, v.outcome(), detail)
	return nil
}

func (r *runner) commit(ctx context.Context, tx *db.PoPTx, plan *db.Plan, active db.Plan, d draft, v verdict, shortfalls map[string]db.Shortfall) error {
	plan.Reason = v.reason
	plan.Trial = v.trial
	if err := tx.Add(ctx, plan, d.Placements); err != nil {
		return err
	}
	if err := tx.AddForecast(ctx, *plan, r.slots, forecastOf(d.Plan)); err != nil {
		return err
	}
	if err := tx.Internal().AddOutlook(ctx, plan.ID, d.outlook); err != nil {
		return err
	}
	plan.State = v.state
	if v.state != db.PlanActive {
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

// standing says what has become of a plan that a run would only repeat.
func standing(p, active db.Plan) string {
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

func (v verdict) detail(d draft) string {
	notes := []string{v.reason, v.warning}
	if d.OverflowBytes > 0 {
		notes = append(notes, units.FormatBytes(d.OverflowBytes)+" of pins and forced releases did not fit")
	}
	return strings.Join(slices.DeleteFunc(notes, func(note string) bool { return note == "" }), "; ")
}

func (r *Result) describe(p db.Plan, outcome db.Outcome, detail string) {
	r.Outcome = outcome
	r.Detail = detail
	r.PlanNumber = p.Number
	r.Policy = p.Policy
	r.PlannedBytes = p.PlannedBytes
	r.ExpectedHitRate = p.ExpectedHitRate
}

func (r *Result) addFills(shortfalls map[string]db.Shortfall, d draft) {
	r.OverflowBytes = d.OverflowBytes
	priority := map[string]float32{}
	for _, s := range shortfalls {
		r.FillRenditions += len(s.Renditions)
		r.FillBytes += s.Bytes
		for i, id := range s.Renditions {
			title := d.Renditions[id].TitleID
			if _, seen := priority[title]; !seen {
				r.FillTitles = append(r.FillTitles, title)
			}
			priority[title] = max(priority[title], s.Priorities[i])
		}
	}
	slices.SortFunc(r.FillTitles, func(a, b string) int { return cmp.Or(cmp.Compare(priority[b], priority[a]), cmp.Compare(a, b)) })

	r.PaceBytesPerSecond = d.outlook.Upstream.P95BytesPerSecond
	r.UnpacedBytes = r.FillBytes
	if r.PaceBytesPerSecond > 0 {
		r.UnpacedBytes = d.requiredBytes(shortfalls)
	}
}

// requiredBytes returns what the pins and forced releases have yet to fill. They are always planned whole.
func (d draft) requiredBytes(shortfalls map[string]db.Shortfall) (bytes int64) {
	required := map[catalog.RenditionID]bool{}
	for _, e := range d.outlook.Forecast.Renditions {
		if e.Required {
			required[e.RenditionID] = true
		}
	}
	for applianceID, s := range shortfalls {
		for _, id := range s.Renditions {
			if required[id] {
				bytes += d.Renditions[id].SizeBytes - d.Inventory.Starts[applianceID][id]
			}
		}
	}
	return bytes
}
