package agent

import (
	"context"
	"errors"
	"fmt"
	"time"

	"cacheadvisor/internal/shared/catalog"
	"cacheadvisor/internal/shared/protocol"
	"cacheadvisor/internal/shared/purge"
)

const (
	stateTimeout = 10 * time.Second
	// bulkTimeout is for plans and lists of files, which can run to many megabytes.
	bulkTimeout = 2 * time.Minute
	// A new plan is first compared with the disk again after Intervals.Plan divided by
	// firstPlanCheck, and the wait then doubles. Most reports, and so most lost ones,
	// come soon after a new plan.
	firstPlanCheck = 16
)

// sync catches up with the advisor, and renews the lease if it gets all the way.
func (a *Agent) sync(ctx context.Context) (err error) {
	defer func() {
		problem := ""
		if err != nil && ctx.Err() == nil {
			problem = "cannot catch up: " + err.Error()
		}
		a.syncProblem.Store(&problem)
	}()
	callCtx, cancel := context.WithTimeout(ctx, stateTimeout)
	state, err := a.Advisor.State(callCtx)
	cancel()
	if errors.Is(err, protocol.ErrNotFound) {
		return fmt.Errorf("%w; check --appliance, or import its PoP or appliance", err)
	}
	if err != nil {
		return err
	}
	a.reporter.raiseSeq(state.ReportSeq)

	var unconfirmed []purge.Directive
	err = a.changePurges(func(t *tracker) { unconfirmed = t.sync(state, a.Now(), a.Intervals.Confirm) })
	a.republish(ctx, unconfirmed)
	if err := errors.Join(err, a.fetchPurgeFiles(ctx), a.explainOmitted(ctx)); err != nil {
		return err
	}
	if err := a.engine.SetState(state); err != nil {
		return err
	}
	a.Front.SetState(state)
	// After a restore the revision may be the same, and the advisor's inventory is out of date.
	previous := a.state.Swap(&state)
	if state.PlanStamp != previous.PlanStamp || state.ReportSeq < previous.ReportSeq {
		a.refreshPlan()
	}
	a.metrics.lastSync.SetToCurrentTime()
	a.renewLease()
	a.wakePlanner.send()
	return nil
}

// refreshPlan has the plan fetched after the next sync, whatever its revision.
func (a *Agent) refreshPlan() { a.planStale.Store(true) }

// planFetcher fetches the plan when it has changed. It also does so from time to time,
// so that the advisor's inventory is compared with the disk. It has its own loop,
// because a large plan must not hold up a purge.
type planFetcher struct {
	*Agent
	revision int64 // that the state gave when the plan was last fetched
	wait     time.Duration
	due      time.Time
}

func (p *planFetcher) step(ctx context.Context) error {
	revision := p.State().Revision
	isStale := p.planStale.Swap(false)
	if !isStale && revision == p.revision && time.Now().Before(p.due) {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, bulkTimeout)
	defer cancel()
	plan, err := p.Advisor.Plan(ctx)
	if err != nil {
		p.refreshPlan()
		return err
	}
	if revision != p.revision || p.wait == 0 {
		p.wait = p.Intervals.Plan / firstPlanCheck
	}
	p.revision = revision
	p.due = time.Now().Add(p.wait)
	p.wait = min(2*p.wait, p.Intervals.Plan)
	p.engine.SetPlan(plan)
	return nil
}

func (a *Agent) listing(ctx context.Context, id catalog.RenditionID) (protocol.Listing, error) {
	ctx, cancel := context.WithTimeout(ctx, bulkTimeout)
	defer cancel()
	return a.Advisor.Rendition(ctx, id)
}
