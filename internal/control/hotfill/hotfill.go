// Package hotfill puts a title at the head of a PoP's queue within the day, to
// be filled at once and outside the window. Each hot fill is a numbered plan that
// amends the night's, and it lasts until the next night's plan.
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
	// defaultBudgetShare of a PoP's capacity is its budget unless one is set.
	defaultBudgetShare = 0.05
)

// Settings is the budget of hot fills, and what sets off an automatic one.
type Settings struct {
	// Budget is what a PoP may fetch this way in 24 hours. With 0 it is a twentieth
	// of the PoP's capacity, but the first episode or film always fits.
	Budget   units.Bytes
	Factor   float64 // how many times its usual demand an episode must draw
	MinViews int64   // and how many views in an hour
}

// Defaults is what the commands use unless told otherwise.
func Defaults() Settings { return Settings{Factor: 5, MinViews: 100} }

// Order asks for a title in a PoP.
type Order struct {
	PoPID     string
	TitleID   string
	EpisodeID string // empty for every episode
	Bitrates  []int  // the video to fetch besides the lowest rung, in order; all if it is empty or holds 0
	Reason    string
}

// Result is what became of an Order.
type Result struct {
	PoPID      string `json:"pop_id"`
	TitleID    string `json:"title_id"`
	PlanNumber int    `json:"plan_number"` // of the plan that is now active
	Renditions int    `json:"renditions"`  // that were made hot
	Bytes      int64  `json:"bytes"`       // taken from the budget
	// Refused says that nothing could be done, though the title is not there.
	Refused bool   `json:"refused"`
	Detail  string `json:"detail"`
}

// Fill carries out orders, each in a commit of its own. One that fails does not stop the others.
func (s Settings) Fill(ctx context.Context, store *db.DB, orders []Order, now time.Time) ([]Result, error) {
	f := filler{Settings: s, now: now, byTitle: map[string][]*catalog.Rendition{}}
	sites, err := store.Sites(ctx)
	if err != nil {
		return nil, err
	}
	f.pins, err = store.Pins(ctx)
	if err != nil {
		return nil, err
	}
	f.licences, err = store.Licences(ctx, "")
	if err != nil {
		return nil, err
	}
	f.renditions, err = store.Plannable(ctx, now)
	if err != nil {
		return nil, err
	}
	for _, r := range f.renditions {
		f.byTitle[r.TitleID] = append(f.byTitle[r.TitleID], r)
	}
	results := []Result{}
	var failures []error
	for _, order := range orders {
		result := Result{PoPID: order.PoPID, TitleID: order.TitleID}
		err := fmt.Errorf("PoP %q: %w", order.PoPID, db.ErrNotFound)
		if at := slices.IndexFunc(sites, func(s db.Site) bool { return s.ID == order.PoPID }); at >= 0 {
			err = store.LockPoP(ctx, order.PoPID, func(tx *db.PoPTx) error { return f.fill(ctx, tx, sites[at], order, &result) })
		}
		if err != nil {
			failures = append(failures, fmt.Errorf("hot-fill %s in %s: %w", order.TitleID, order.PoPID, err))
			continue
		}
		results = append(results, result)
	}
	return results, errors.Join(failures...)
}

// filler is one call of Fill.
type filler struct {
	Settings
	now        time.Time
	pins       db.Pins
	licences   catalog.Licences
	renditions db.Renditions
	byTitle    map[string][]*catalog.Rendition
}

func (f filler) fill(ctx context.Context, tx *db.PoPTx, site db.Site, order Order, result *Result) error {
	active, err := tx.Active(ctx)
	if err != nil {
		return err
	}
	result.PlanNumber = active.Number
	pins := f.pins.For(site.ID, active.Day)
	groups := groupsFor(order, f.byTitle[order.TitleID])
	switch {
	case !active.Exists():
		result.Detail = "the PoP has no plan yet: run 'advisor run'"
	case pins[order.TitleID] == db.Excluded:
		result.Detail = "the title is excluded"
	case f.licences.Unlicensed(site.PoP, active.Day, f.now)[order.TitleID]:
		result.Detail = "the title is not licensed there"
	case len(groups) == 0:
		result.Detail = "the catalogue has no such video, or it is purged"
	}
	if result.Detail != "" {
		result.Refused = true
		return nil
	}
	contents, err := activation.ReadContents(ctx, tx, active, f.renditions)
	if err != nil {
		return err
	}
	spent, err := tx.HotBytesSince(ctx, f.now.Add(-budgetSpan))
	if err != nil {
		return err
	}
	l := newLayout(site, contents, func(title string) bool { return title == order.TitleID || pins[title] == db.Pinned })
	leftOut := f.addGroups(l, groups, site, spent)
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
		PlannedBytes: l.plannedBytes(), HotBytes: l.spent, Reason: result.Detail, CreatedAt: f.now,
	}
	if err := tx.Add(ctx, &plan, contents.Placements); err != nil {
		return err
	}
	if err := activation.Advance(ctx, tx, &plan, active, contents.Shortfalls(), f.now); err != nil {
		return err
	}
	result.PlanNumber = plan.Number
	return tx.Record(ctx, plan, db.HotFilled, result.Detail, f.now)
}

// addGroups adds what fits, and says why if that is not everything.
func (f filler) addGroups(l *layout, groups [][]*catalog.Rendition, site db.Site, spent int64) (leftOut string) {
	budget := cmp.Or(int64(f.Budget), int64(defaultBudgetShare*float64(site.CapacityBytes)))
	for _, group := range groups {
		left := max(0, budget-spent)
		if f.Budget == 0 && spent == 0 && group[0].EpisodeID == groups[0][0].EpisodeID {
			left = math.MaxInt64
		}
		switch err := l.add(group, left); {
		case errors.Is(err, errOverBudget):
			leftOut = fmt.Sprintf("the hot-fill budget of %s in 24 hours is too small (%s spent)",
				units.FormatBytes(budget), units.FormatBytes(spent+l.spent))
		case err != nil:
			leftOut = err.Error()
		}
	}
	return leftOut
}

// groupsFor lists an order's video renditions, the most needed first, each
// followed by what it needs in order to play: its episode's lowest rung, audio,
// subtitles and manifests.
func groupsFor(order Order, renditions []*catalog.Rendition) [][]*catalog.Rendition {
	renditions = slices.SortedFunc(slices.Values(renditions), func(a, b *catalog.Rendition) int {
		return cmp.Or(cmp.Compare(len(a.EpisodeID), len(b.EpisodeID)), cmp.Compare(a.EpisodeID, b.EpisodeID),
			cmp.Compare(a.BitrateKbps, b.BitrateKbps), cmp.Compare(a.ID, b.ID))
	})
	extras := map[string][]*catalog.Rendition{}
	var episodes []string
	videos := map[string][]*catalog.Rendition{}
	for _, r := range renditions {
		switch {
		case r.Kind != catalog.Video:
			extras[r.EpisodeID] = append(extras[r.EpisodeID], r)
		case order.EpisodeID == "" || r.EpisodeID == "" || order.EpisodeID == r.EpisodeID:
			if videos[r.EpisodeID] == nil {
				episodes = append(episodes, r.EpisodeID)
			}
			videos[r.EpisodeID] = append(videos[r.EpisodeID], r)
		}
	}
	var groups [][]*catalog.Rendition
	for _, episode := range episodes {
		base := slices.Concat(videos[episode][:1], extras[episode], extras[""])
		groups = append(groups, base)
		for _, r := range wantedRungs(videos[episode], order.Bitrates) {
			groups = append(groups, append([]*catalog.Rendition{r}, base...))
		}
	}
	return groups
}

// wantedRungs takes the rung nearest each bitrate, as logs seldom give the catalogue's exact figure.
func wantedRungs(ladder []*catalog.Rendition, bitrates []int) []*catalog.Rendition {
	if len(bitrates) == 0 || slices.Contains(bitrates, 0) {
		return ladder
	}
	var wanted []*catalog.Rendition
	for _, kbps := range bitrates {
		distance := func(r *catalog.Rendition) int { return max(r.BitrateKbps-kbps, kbps-r.BitrateKbps) }
		nearest := slices.MinFunc(ladder, func(a, b *catalog.Rendition) int { return cmp.Compare(distance(a), distance(b)) })
		if !slices.Contains(wanted, nearest) {
			wanted = append(wanted, nearest)
		}
	}
	return wanted
}
