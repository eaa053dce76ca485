// Package nightjob is the night as it happens against the database: it loads the
// inputs, has package planning plan each PoP, and commits the plan, the queue and
// the events together. The schedule and 'advisor run' both call Run.
//
// # One case
//
// At 02:00 two advisors wake to plan Saturday. Amsterdam's active plan is number 7.
//
//  1. Each advisor reads the catalogue, and adds Friday's views to the forecast's
//     stored inputs (inputs.go).
//  2. The first one takes Amsterdam's lock, in a transaction. The second finds it taken,
//     and plans the other PoPs meanwhile.
//  3. The first makes a draft from what the appliances hold (draft.go). The guard rails
//     find Friday's logs complete, and the change from plan 7 plausible (judge.go).
//  4. It stores the draft as plan 8, queues what the appliances lack, puts an event for
//     each appliance in the outbox, and commits (pop.go). Had it crashed before the commit,
//     none of this would exist. Plan 7 would still be active, and the lock would be free.
//  5. The second advisor comes back to Amsterdam and gets the lock. Plan 8 has the digest
//     of the same inputs, so it leaves the PoP unchanged. If it had looked for a plan
//     only before it held the lock, it would make a plan 9 and announce the night twice.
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
	// An error that keeps every PoP from being planned is recorded against each, like any other failure.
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
		if err == nil {
			err = r.readInputs(ctx, day, byDay[day])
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

// readInputs reads what all the PoPs that are planned for a day share.
func (r *runner) readInputs(ctx context.Context, day catalog.Day, planned []*Result) (err error) {
	if r.req.ClickHouse.IsSet() {
		if err := r.fetch(ctx, day, planned); err != nil {
			return err
		}
	}
	r.inputs, err = load(ctx, r.store, day, r.req.Options, r.now)
	if err != nil || r.req.DryRun {
		return err
	}
	r.slots, err = r.store.TitleSlots(ctx)
	return err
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
		// The PoPs that another advisor has locked come last, and by then are usually done.
		busy := r.planEach(ctx, wave, r.store.TryLockPoP)
		r.planEach(ctx, busy, r.store.LockPoP)
	}
}

type lockFunc func(ctx context.Context, popID string, fn func(*db.PoPTx) error) error

// planEach plans some PoPs in parallel, and returns those that another advisor had locked.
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

// recoverInto turns a panic into an error, so that a bug that one PoP's data triggers does not stop the others.
func recoverInto(err *error) {
	if cause := recover(); cause != nil {
		slog.Error("planning panicked", "cause", cause, "stack", string(debug.Stack()))
		*err = fmt.Errorf("internal error: %v", cause)
	}
}

func (r *runner) fail(ctx context.Context, result *Result, cause error) {
	result.Outcome = db.Failed
	result.Detail = cause.Error()
	if r.req.DryRun || ctx.Err() != nil {
		return
	}
	err := r.store.RecordRun(ctx, db.Run{PoPID: result.PoPID, Day: result.Day, StartedAt: r.now, Outcome: db.Failed, Detail: result.Detail})
	if err != nil {
		slog.Debug("cannot record a failed run", "pop", result.PoPID, "error", err)
	}
}
