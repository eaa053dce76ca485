// Package hotfill fills a title during the day, at once and outside the fill window.
// Settings.Fill does so on an operator's order, and Settings.Watch when demand surges.
//
// Say that a PoP follows its nightly plan 7, and an old film that it does not hold
// suddenly draws 500 views in an hour. A hot fill copies plan 7, puts the film at the
// head of an appliance's list, and takes that appliance's least valuable videos off to
// make room (layout.go). The result is committed and activated as plan 8, like any other
// plan. So appliances need no second way to be told what to hold, and a hot fill can be
// rolled back. It lasts until the next night's plan. A daily budget limits what hot
// fills may fetch, because they run when bandwidth is dearest.
package hotfill

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"time"

	"cacheadvisor/db"
	"cacheadvisor/internal/control/activation"
	"cacheadvisor/internal/shared/catalog"
	"cacheadvisor/internal/shared/units"
)

const (
	budgetSpan = 24 * time.Hour
	// defaultBudgetShare is the share of a PoP's capacity that is its budget, unless one
	// is set.
	defaultBudgetShare = 0.05
)

// Settings holds the budget of hot fills, and the thresholds that set off an automatic
// one.
type Settings struct {
	// Budget is what a PoP may fetch for hot fills in 24 hours. If it is 0, the budget is
	// a twentieth of the PoP's capacity, but the first episode or film is allowed whatever
	// its size.
	Budget units.Bytes
	// An episode has surged if it draws Factor times its usual views in an hour, and at
	// least MinViews.
	Factor   float64
	MinViews int64
}

// Defaults is what the commands use unless told otherwise.
func Defaults() Settings { return Settings{Factor: 5, MinViews: 100} }

// Order asks for a title in a PoP.
type Order struct {
	PoPID     string
	TitleID   string
	EpisodeID string // empty for every episode
	// Bitrates lists the video to fetch besides the lowest bitrate, with the most wanted
	// first. If it is empty or holds 0, every bitrate is fetched.
	Bitrates []int
	Reason   string
}

// Result is what became of an Order.
type Result struct {
	PoPID      string `json:"pop_id"`
	TitleID    string `json:"title_id"`
	PlanNumber int    `json:"plan_number"` // of the plan that is now active
	Renditions int    `json:"renditions"`  // that were made hot
	Bytes      int64  `json:"bytes"`       // taken from the budget
	// Refused says that the title is missing and could not be filled. Detail gives the
	// reason.
	Refused bool   `json:"refused"`
	Detail  string `json:"detail"`
}

// Fill carries out orders, each in a commit of its own. One that fails does not stop the others.
func (s Settings) Fill(ctx context.Context, store *db.DB, orders []Order, now time.Time) ([]Result, error) {
	b, err := s.newBatch(ctx, store, now)
	if err != nil {
		return nil, err
	}
	results := []Result{}
	var failures []error
	for _, order := range orders {
		result, err := b.carryOut(ctx, store, order)
		if err != nil {
			failures = append(failures, fmt.Errorf("hot-fill %s in %s: %w", order.TitleID, order.PoPID, err))
			continue
		}
		results = append(results, result)
	}
	return results, errors.Join(failures...)
}

// batch holds what the orders of one call of Fill share.
type batch struct {
	Settings
	now        time.Time
	sites      []db.Site
	pins       db.Pins
	licences   catalog.Licences
	renditions db.Renditions
	byTitle    map[string][]*catalog.Rendition
}

func (s Settings) newBatch(ctx context.Context, store *db.DB, now time.Time) (b *batch, err error) {
	b = &batch{Settings: s, now: now, byTitle: map[string][]*catalog.Rendition{}}
	b.sites, err = store.Sites(ctx)
	if err != nil {
		return nil, err
	}
	b.pins, err = store.Pins(ctx)
	if err != nil {
		return nil, err
	}
	b.licences, err = store.Licences(ctx, "")
	if err != nil {
		return nil, err
	}
	b.renditions, err = store.Plannable(ctx, now)
	if err != nil {
		return nil, err
	}
	for _, r := range b.renditions {
		b.byTitle[r.TitleID] = append(b.byTitle[r.TitleID], r)
	}
	return b, nil
}

// carryOut locks the order's PoP and amends its plan.
func (b *batch) carryOut(ctx context.Context, store *db.DB, order Order) (Result, error) {
	result := Result{PoPID: order.PoPID, TitleID: order.TitleID}
	i := slices.IndexFunc(b.sites, func(s db.Site) bool { return s.ID == order.PoPID })
	if i < 0 {
		return result, fmt.Errorf("PoP %q: %w", order.PoPID, db.ErrNotFound)
	}
	err := store.LockPoP(ctx, order.PoPID, func(tx *db.PoPTx) error {
		return b.amendPlan(ctx, tx, b.sites[i], order, &result)
	})
	return result, err
}

// amendPlan activates a plan that has the order's renditions at its head, and describes
// the outcome in result. It changes nothing if the order is refused or already met.
func (b *batch) amendPlan(ctx context.Context, tx *db.PoPTx, site db.Site, order Order, result *Result) error {
	active, err := tx.Active(ctx)
	if err != nil {
		return err
	}
	result.PlanNumber = active.Number
	pins := b.pins.For(site.ID, active.Day)
	groups := groupsFor(order, b.byTitle[order.TitleID])
	switch {
	case !active.Exists():
		result.Detail = "the PoP has no plan yet: run 'advisor run'"
	case pins[order.TitleID] == db.Excluded:
		result.Detail = "the title is excluded"
	case b.licences.Unlicensed(site.PoP, active.Day, b.now)[order.TitleID]:
		result.Detail = "the title is not licensed there"
	case len(groups) == 0:
		result.Detail = "the catalogue has no such video, or it is purged"
	}
	if result.Detail != "" {
		result.Refused = true
		return nil
	}

	contents, err := activation.ReadContents(ctx, tx, active, b.renditions)
	if err != nil {
		return err
	}
	spent, err := tx.HotBytesSince(ctx, b.now.Add(-budgetSpan))
	if err != nil {
		return err
	}
	isProtected := func(titleID string) bool { return titleID == order.TitleID || pins[titleID] == db.Pinned }
	l := newLayout(site, contents, isProtected)
	leftOut := b.addGroups(l, groups, site, spent)
	result.Renditions = len(l.hot)
	result.Bytes = l.spent
	if len(l.hot) == 0 {
		result.Refused = leftOut != ""
		result.Detail = cmp.Or(leftOut, "it is there already, or on its way")
		return nil
	}
	result.Detail = order.TitleID + ": " + order.Reason
	if leftOut != "" {
		result.Detail += "; in part, as " + leftOut
	}

	contents.Placements = l.placements()
	plan := db.Plan{
		Day: active.Day, NightNumber: active.NightNumber, Policy: active.Policy, ExpectedHitRate: active.ExpectedHitRate,
		PlannedBytes: l.plannedBytes(), HotBytes: l.spent, Reason: result.Detail, CreatedAt: b.now,
	}
	if err := tx.Add(ctx, &plan, contents.Placements); err != nil {
		return err
	}
	if err := activation.Advance(ctx, tx, &plan, active, contents.Shortfalls(), b.now); err != nil {
		return err
	}
	result.PlanNumber = plan.Number
	return tx.Record(ctx, plan, db.HotFilled, result.Detail, b.now)
}

// addGroups adds as many groups as fit in the budget and on the appliances. spent is
// what earlier hot fills have used. If any group is left out, it returns the reason.
func (b *batch) addGroups(l *layout, groups [][]*catalog.Rendition, site db.Site, spent int64) (leftOut string) {
	budget := cmp.Or(int64(b.Budget), int64(defaultBudgetShare*float64(site.CapacityBytes)))
	for _, group := range groups {
		left := max(0, budget-spent)
		isFirstEpisode := spent == 0 && group[0].EpisodeID == groups[0][0].EpisodeID
		if b.Budget == 0 && isFirstEpisode {
			left = math.MaxInt64
		}
		err := l.add(group, left)
		switch {
		case errors.Is(err, errOverBudget):
			leftOut = fmt.Sprintf("the hot-fill budget of %s in 24 hours is too small (%s spent)",
				units.FormatBytes(budget), units.FormatBytes(spent+l.spent))
		case err != nil:
			leftOut = err.Error()
		}
	}
	return leftOut
}
