package nightjob

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"cacheadvisor/db"
	"cacheadvisor/internal/control/planning"
	"cacheadvisor/internal/shared/catalog"
)

// The verdicts that a hot fill adds to those of the night.
const (
	HotFilled planning.Verdict = "hot_filled"
	Displaced planning.Verdict = "displaced"
)

var hotFillReasons = map[planning.Verdict]string{
	HotFilled: "it was hot-filled",
	Displaced: "it made room for a hot fill",
}

func reasonOf(v planning.Verdict) string {
	return cmp.Or(v.Reason(), hotFillReasons[v])
}

// Question asks why a title is in a PoP or not. It is about the active plan
// unless it names another day, another policy or other prices.
type Question struct {
	PoPID, TitleID string
	Day            catalog.Day
	planning.Options
	// Prices are those of the active plan if they are zero.
	Prices planning.Prices
}

// Explanation answers a Question.
type Explanation struct {
	PoPID string      `json:"pop_id"`
	Day   catalog.Day `json:"day"`
	// PlanNumber is 0 for an answer about what a run would plan.
	PlanNumber int `json:"plan_number"`
	// Stale says that the inputs have changed since the plan was made. The drivers
	// and the renditions' scores are worked out anew, so they may not add up to its figures.
	Stale bool `json:"stale"`
	planning.Explanation
	Places []db.Whereabouts `json:"places"`
	// Prices are those by which the fills were weighed.
	Prices planning.Prices `json:"prices"`
}

// Explainer answers questions as of one moment. Those that follow each other with
// the same day and options share one reading of the history, and one model. It is
// not safe for concurrent use.
type Explainer struct {
	store *db.DB
	now   time.Time
	last  *inputs
}

// NewExplainer returns an Explainer that has read nothing yet.
func NewExplainer(store *db.DB, now time.Time) *Explainer { return &Explainer{store: store, now: now} }

// Explain takes the verdict, forecast, rank and cut-off from the stored plan. For
// the drivers it plans the PoP again, which takes as long as a run for
// one PoP; db.ActiveForecasts has the rest at no such cost.
func (x *Explainer) Explain(ctx context.Context, q Question) (e Explanation, err error) {
	if q.PoPID == "" || q.TitleID == "" {
		return e, errors.New("name a PoP and a title")
	}
	e.Places, err = x.store.TitleWhereabouts(ctx, q.TitleID, q.PoPID)
	if err != nil {
		return e, err
	}
	in, active, err := x.load(ctx, q)
	if err != nil {
		return e, err
	}
	site := in.sites[q.PoPID]
	e.PoPID = q.PoPID
	e.Day = in.day
	err = x.store.LockPoP(ctx, q.PoPID, func(tx *db.PoPTx) error {
		terms, err := tx.Internal().Terms(ctx, q.PoPID, active.NightNumber)
		if err != nil {
			return err
		}
		activePrices := planning.Prices{PerMbps: terms.PricePerMbps, PerGB: terms.PricePerGB}
		e.Prices = cmp.Or(q.Prices, activePrices)
		d, err := in.draft(ctx, tx, site, e.Prices)
		if err != nil {
			return err
		}
		e.Explanation, err = d.Explain(q.TitleID)
		isAboutActivePlan := active.Day == in.day && active.Policy == string(in.policy()) && e.Prices == activePrices
		if err != nil || !isAboutActivePlan {
			return err
		}
		return e.fromPlan(ctx, tx, active, in.digest(site, e.Prices))
	})
	return e, err
}

func (x *Explainer) load(ctx context.Context, q Question) (in *inputs, active db.Plan, err error) {
	sites, err := x.store.Sites(ctx, q.PoPID)
	if err != nil {
		return nil, active, err
	}
	plans, err := x.store.ActivePlans(ctx)
	if err != nil {
		return nil, active, err
	}
	if i := slices.IndexFunc(plans, func(p db.Plan) bool { return p.PoPID == q.PoPID }); i >= 0 {
		active = plans[i]
	}
	q.Policy = cmp.Or(q.Policy, planning.Policy(active.Policy))
	day := Request{Day: cmp.Or(q.Day, active.Day)}.dayOf(sites[0], x.now)
	if x.last != nil && x.last.day == day && x.last.options == q.Options {
		return x.last, active, nil
	}
	if err := prepare(ctx, x.store, x.now); err != nil {
		return nil, active, err
	}
	x.last, err = load(ctx, x.store, day, q.Options, x.now)
	return x.last, active, err
}

// fromPlan corrects an explanation that was worked out anew by what the active plan did.
func (e *Explanation) fromPlan(ctx context.Context, tx *db.PoPTx, active db.Plan, digest string) error {
	basis, err := tx.Numbered(ctx, active.NightNumber)
	if err != nil {
		return err
	}
	placements, err := tx.Placements(ctx, active)
	if err != nil {
		return err
	}
	stored, err := tx.Choice(ctx, basis, e.TitleID)
	if err != nil {
		return err
	}
	forecast, err := tx.Internal().Forecast(ctx, active.PoPID, active.NightNumber)
	if err != nil {
		return err
	}
	e.PlanNumber = active.Number
	e.Stale = basis.InputDigest != digest
	e.ExpectedViews = stored.ExpectedViews
	e.Score = stored.Score
	e.Rank = stored.Rank
	e.Ranked = stored.Ranked
	e.CutOff = stored.CutOff
	verdict := cmp.Or(planning.Verdict(stored.Verdict), planning.NoDemand)

	e.Planned = false
	for i := range e.Renditions {
		r := &e.Renditions[i]
		correct(r, verdict, placements)
		id := r.ID()
		if at := slices.IndexFunc(forecast.Renditions, func(e catalog.Expected) bool { return e.RenditionID == id }); at >= 0 {
			r.ChanceOfUse = catalog.ChanceOfUse(float64(forecast.Renditions[at].Plays))
		}
		e.Planned = e.Planned || len(r.Appliances) > 0
	}
	switch {
	case e.Planned && !verdict.Planned():
		verdict = HotFilled
	case !e.Planned && e.Verdict == planning.Purged:
		verdict = planning.Purged
	case !e.Planned && verdict.Planned() && active.Number != basis.Number:
		verdict = Displaced
	}
	e.Verdict = verdict
	e.Reason = reasonOf(verdict)
	return nil
}

// correct gives a rendition the appliances and the start that the plan has for it, and a verdict that agrees.
func correct(r *planning.RenditionVerdict, title planning.Verdict, placements []db.Placement) {
	r.Appliances = nil
	r.PlannedBytes = 0
	if r.Verdict == planning.Purged {
		return
	}
	id := r.ID()
	hot := false
	for _, p := range placements {
		if at := slices.Index(p.Renditions, id); at >= 0 {
			r.Appliances = append(r.Appliances, p.ApplianceID)
			r.PlannedBytes = max(r.PlannedBytes, cmp.Or(p.Start(at), r.SizeBytes))
			hot = hot || at < p.Hot
		}
	}
	planned := len(r.Appliances) > 0
	switch {
	case hot:
		r.Verdict = HotFilled
	case planned == r.Verdict.Planned(): // The verdict agrees already.
	case planned == title.Planned():
		r.Verdict = title
	case planned:
		r.Verdict = planning.Ranked
	default:
		r.Verdict = planning.BelowCutOff
	}
	r.Reason = reasonOf(r.Verdict)
}
