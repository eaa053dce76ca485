package fill

import (
	"cmp"
	"context"
	"errors"
	"time"

	"cacheadvisor/internal/appliance/store"
	"cacheadvisor/internal/shared/event"
	"cacheadvisor/internal/shared/units"
)

var errLostMeanwhile = errors.New("files were lost while it was being filled")

const causeHandover = "waiting for another appliance to take over the content that fills its room"

// outcome is how a job ended.
type outcome struct {
	shortfall
	target      int64
	done        bool // nothing of the target is left that may be fetched
	outranked   bool
	interrupted bool // through no fault of the rendition
	err         error
}

// finish waits for the files, and judges the job by what is then held.
func (j *job) finish(ctx context.Context) {
	defer j.cancel()
	e := j.engine
	j.files.Wait()
	o := outcome{err: j.err}
	if !errors.Is(o.err, errNoListing) {
		commitErr := e.Holder.Commit()
		lack, err := j.shortfall()
		o = outcome{shortfall: lack, done: err == nil && len(lack.files) == 0, err: cmp.Or(o.err, commitErr, err)}
	}
	o.interrupted = ctx.Err() != nil || !j.fetch && o.err == nil
	o.outranked = j.outranked.Load() && o.err == nil
	o.target = j.target

	e.mu.Lock()
	defer e.mu.Unlock()
	delete(e.jobs, j.wanted.ID)
	it := j.item()
	held := e.Holder.Holding(j.wanted.ID)
	if it != nil {
		e.conclude(it, held, o)
	} else {
		e.plan.untidy = true
	}
	if it == nil && held.Whole() {
		e.Report(completed(held))
	}
	if j.stopping {
		e.review()
	}
	if o.done && it != nil && !it.settled {
		e.nightly.rewind() // The next round need not wait for a tick.
	}
}

// conclude is called with mu held.
func (e *Engine) conclude(it *item, held store.Holding, o outcome) {
	switch {
	case errors.Is(o.err, errNoListing):
		it.notBefore = time.Now().Add(e.Backoff.Min)
		it.doubtful = it.state == event.Completed || e.mayLackOnlyPurged(it.Wanted, held)
		return
	case it.doubtful && !held.Whole():
		return // A purge or a loss came in between, so it is looked at again.
	case it.declined: // Its files were evicted while it was being filled.
	case o.done && o.target < it.planned && !held.Whole():
		it.done = o.target
		it.state = event.Pending
		it.cause = ""
	case o.done && held.Files == 0 && o.blocker != nil:
		it.settled = true
		it.state = event.Pending
		it.cause = "blocked by purge " + o.blocker.ID
	case o.done:
		if it.state != event.Completed {
			e.metrics.completed.Inc()
			e.Logger.Info("filled", "rendition", it.RenditionKey, "files", held.Files, "size", units.FormatBytes(held.Bytes))
		}
		it.settled = true
		it.doubtful = false
		it.state = event.Completed
		it.cause = ""
	case o.outranked && it.expected.Required:
		it.postpone()
		it.state = event.Failed
		it.cause = e.noRoomFor(it.planned).Error()
	case o.outranked && e.plan.handover:
		it.postpone()
		it.state = event.Pending
		it.cause = causeHandover
		e.Outdated() // No new revision tells that the sibling has finished.
	case o.outranked:
		it.decline(causeOutranked)
	case o.interrupted:
		if it.state != event.Failed {
			it.state, it.cause = event.Pending, ""
		}
	default:
		it.postpone()
		it.state, it.cause = event.Failed, cmp.Or(o.err, errLostMeanwhile).Error()
		e.Logger.Warn("a fill failed; will retry", "rendition", it.RenditionKey, "cause", it.cause)
	}
	e.report(it)
}
