// Package nightjob is the night as it happens against the database: it loads the
// inputs, has package planning plan each PoP, and commits the plan, the queue and
// the events together. The schedule and 'advisor run' both call Run.
package nightjob

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"runtime"
	"runtime/debug"
	"slices"
	"strings"
	"time"

	"golang.org/x/sync/errgroup"

	"cacheadvisor/db"
	"cacheadvisor/internal/control/planning"
	"cacheadvisor/internal/control/schedule"
	"cacheadvisor/internal/ingest/clickhouse"
	"cacheadvisor/internal/shared/catalog"
)

// DefaultMaxReplace is the share of a PoP that a night may replace unless told otherwise.
const DefaultMaxReplace = 0.6

// maxWorkers leaves most of the pool's connections to the rest of 'advisor serve'.
const maxWorkers = 4

// Settings is how plans are made and judged. The zero value has the defaults.
type Settings struct {
	planning.Options
	Prices     planning.Prices
	MaxReplace float64
	// ClickHouse, if it is set, is asked for new days before each night.
	ClickHouse clickhouse.Config
}

// Request says what to plan. The zero value is every PoP's coming day.
type Request struct {
	Settings
	PoPIDs []string    // empty for all
	Day    catalog.Day // 0 for each PoP's own schedule.DayServed
	// Due gives a PoP the night for which the schedule has fired. One that
	// any advisor has planned since is left alone.
	Due map[string]schedule.Night

	DryRun bool // plan and judge, but store nothing
	// Force plans again from the same inputs, and applies the plan whatever the
	// guard rails and the canaries say.
	Force bool
	// Rebuild first discards all that earlier nights have cached.
	Rebuild bool
}

// Unchanged is the outcome for a PoP whose day is planned already. It is not recorded.
const Unchanged db.Outcome = "unchanged"

// Result is what a run did to one PoP or, in a dry run, would do.
type Result struct {
	PoPID      string      `json:"pop_id"`
	Day        catalog.Day `json:"day"`
	Outcome    db.Outcome  `json:"outcome"`
	PlanNumber int         `json:"plan_number"` // 0 if the run failed or was dry
	Policy     string      `json:"policy,omitempty"`
	// Detail is why the plan was held, staged or failed, and any warning.
	Detail string `json:"detail,omitempty"`

	CapacityBytes   int64   `json:"capacity_bytes"`
	PlannedBytes    int64   `json:"planned_bytes"`
	ExpectedHitRate float64 `json:"expected_hit_rate"`
	// OverflowBytes is the pins and forced releases that did not fit.
	OverflowBytes int64 `json:"overflow_bytes"`

	// What the plan adds to the inventory, with its titles in the order of filling.
	FillRenditions int      `json:"fill_renditions"`
	FillBytes      int64    `json:"fill_bytes"`
	FillTitles     []string `json:"fill_titles"`

	// PaceBytesPerSecond is the PoP's billed level, under which its fills are kept. It
	// is 0 if that is not known yet, and the fills are then not paced at all.
	PaceBytesPerSecond float64 `json:"pace_bytes_per_second"`
	// UnpacedBytes is the part of FillBytes that may exceed the level: the pins and
	// forced releases, or everything if the level is not known.
	UnpacedBytes int64 `json:"unpaced_bytes"`
}

// Results has an entry for each PoP, in order of id.
type Results []Result

// Err names the PoPs whose plans failed or were held, and is nil if there are none.
func (results Results) Err() error {
	var problems []string
	for _, r := range results {
		if r.Outcome == db.Failed || r.Outcome == db.Held {
			problems = append(problems, fmt.Sprintf("%s %s: %s", r.PoPID, r.Outcome, r.Detail))
		}
	}
	const shown = 3
	count := len(problems)
	if count == 0 {
		return nil
	} else if count > shown {
		problems = append(problems[:shown], "and more")
	}
	return fmt.Errorf("%d of %d PoPs did not get a new plan: %s", count, len(results), strings.Join(problems, "; "))
}

// Run plans the requested PoPs, each in a commit of its own, so that one's failure
// leaves the others planned. Advisors that run at once share the PoPs. The error is
// for a run that could not start or was cancelled; see Results.Err for the rest.
func Run(ctx context.Context, store *db.DB, req Request, now time.Time) (Results, error) {
	sites, err := store.Sites(ctx, req.PoPIDs...)
	if err != nil {
		return nil, err
	}
	if len(sites) == 0 {
		return nil, errors.New("there are no PoPs yet: run 'advisor import pops FILE'")
	}
	if req.Rebuild {
		if err := store.Internal().ClearNightCache(ctx); err != nil {
			return nil, err
		}
	}
	// What keeps every PoP from being planned is recorded against each, like any other failure.
	notReady := prepare(ctx, store, now)
	results := make(Results, len(sites))
	byDay := map[catalog.Day][]*Result{}
	for i, site := range sites {
		results[i] = Result{PoPID: site.ID, Day: req.dayOf(site, now), CapacityBytes: site.CapacityBytes, FillTitles: []string{}}
		byDay[results[i].Day] = append(byDay[results[i].Day], &results[i])
	}
	for _, day := range slices.Sorted(maps.Keys(byDay)) {
		r := runner{store: store, req: req, now: now}
		err := notReady
		if err == nil && req.ClickHouse.IsSet() {
			err = r.fetch(ctx, day, byDay[day])
		}
		if err == nil {
			r.inputs, err = load(ctx, store, day, req.Options, now)
		}
		if err == nil && !req.DryRun {
			r.slots, err = store.TitleSlots(ctx)
		}
		if err == nil {
			r.planWaves(ctx, byDay[day])
			continue
		}
		for _, result := range byDay[day] {
			r.fail(ctx, result, err)
		}
	}
	return results, ctx.Err()
}

func (req Request) dayOf(site db.Site, now time.Time) catalog.Day {
	if due, ok := req.Due[site.ID]; ok {
		return due.Day
	}
	if req.Day != 0 {
		return req.Day
	}
	// A PoP whose zone is unknown fails with that cause when it is planned.
	if zone, err := time.LoadLocation(site.Timezone); err == nil {
		return schedule.DayServed(now.In(zone))
	}
	return schedule.DayServed(now.UTC())
}

// runner plans one day.
type runner struct {
	store *db.DB
	req   Request
	now   time.Time
	slots db.TitleSlots
	*inputs
}

// A PoP is planned after those whose plans it depends on: the canaries gate the
// others, and a shield holds what its edges are about to fill.
const (
	canaryWave = iota
	edgeWave
	shieldWave
	waves
)

func waveOf(site db.Site) int {
	switch {
	case site.Canary:
		return canaryWave
	case site.Role == catalog.Shield:
		return shieldWave
	}
	return edgeWave
}

func (r *runner) planWaves(ctx context.Context, results []*Result) {
	var byWave [waves][]*Result
	for _, result := range results {
		wave := waveOf(r.sites[result.PoPID])
		byWave[wave] = append(byWave[wave], result)
	}
	for _, wave := range byWave {
		// What another advisor is busy with comes last, and by then is usually done.
		r.planEach(ctx, r.planEach(ctx, wave, r.store.TryLockPoP), r.store.LockPoP)
	}
}

type lockFunc func(ctx context.Context, popID string, fn func(*db.PoPTx) error) error

// planEach returns the PoPs that were busy.
func (r *runner) planEach(ctx context.Context, results []*Result, lock lockFunc) []*Result {
	var workers errgroup.Group
	// One more than the cores, since each spends part of its time waiting for Postgres.
	workers.SetLimit(min(runtime.GOMAXPROCS(0)+1, maxWorkers))
	for _, result := range results {
		workers.Go(func() error {
			attempt := *result
			err := lock(ctx, result.PoPID, func(tx *db.PoPTx) (err error) {
				defer recoverInto(&err)
				return r.planPoP(ctx, tx, &attempt)
			})
			if err == nil {
				*result = attempt
			} else if !errors.Is(err, db.ErrBusy) {
				r.fail(ctx, result, err)
			}
			return nil
		})
	}
	_ = workers.Wait() // failures are in the results
	return slices.DeleteFunc(slices.Clone(results), func(r *Result) bool { return r.Outcome != "" })
}

// recoverInto keeps a fault that one PoP's data brings out from taking the rest of the night with it.
func recoverInto(err *error) {
	if cause := recover(); cause != nil {
		slog.Error("planning panicked", "cause", cause, "stack", string(debug.Stack()))
		*err = fmt.Errorf("internal error: %v", cause)
	}
}

func (r *runner) fail(ctx context.Context, result *Result, cause error) {
	result.Outcome, result.Detail = db.Failed, cause.Error()
	if r.req.DryRun || ctx.Err() != nil {
		return
	}
	err := r.store.RecordRun(ctx, db.Run{PoPID: result.PoPID, Day: result.Day, StartedAt: r.now, Outcome: db.Failed, Detail: result.Detail})
	if err != nil {
		slog.Debug("cannot record a failed run", "pop", result.PoPID, "error", err)
	}
}
