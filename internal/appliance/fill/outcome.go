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
	done        bool // every file of the target is held or purged
	outranked   bool // a file was not worth its space
	interrupted bool // the job was cancelled, or only looked; nothing failed
	err         error
}

// finish waits for the job's files, and decides its outcome from what the holder then has.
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
		e.plan.needsCleanup = true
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

// conclude updates an item after its job, and reports the item's state. The caller holds
// mu.
func (e *Engine) conclude(it *item, held store.Holding, o outcome) {
	switch {
	case errors.Is(o.err, errNoListing):
		it.notBefore = time.Now().Add(e.Backoff.Min)
		it.needsCheck = it.state == event.Completed || e.mayLackOnlyPurged(it.Wanted, held)
		return
	case it.needsCheck && !held.Whole():
		return // A purge or a loss happened during the job, so another job has to check the rendition.
	case it.declined: // Its files were evicted while it was being filled.
	case o.done && o.target < it.planned && !held.Whole():
		// This round is done, and a later one will fill more.
		it.done = o.target
		it.setState(event.Pending, "")
	case o.done && held.Files == 0 && o.blocker != nil:
		it.settled = true
		it.setState(event.Pending, "blocked by purge "+o.blocker.ID)
	case o.done:
		if it.state != event.Completed {
			e.metrics.completed.Inc()
			e.Logger.Info("filled", "rendition", it.RenditionKey, "files", held.Files, "size", units.FormatBytes(held.Bytes))
		}
		it.settled = true
		it.needsCheck = false
		it.setState(event.Completed, "")
	case o.outranked && it.expected.Required:
		it.postpone()
		it.setState(event.Failed, e.noRoomFor(it.planned).Error())
	case o.outranked && e.plan.handover:
		it.postpone()
		it.setState(event.Pending, causeHandover)
		e.Outdated() // The plan has to be fetched again, because no new revision announces that the sibling has
		// finished.
	case o.outranked:
		it.decline(causeOutranked)
	case o.interrupted:
		if it.state != event.Failed {
			it.setState(event.Pending, "")
		}
	default:
		it.postpone()
		it.setState(event.Failed, cmp.Or(o.err, errLostMeanwhile).Error())
		e.Logger.Warn("a fill failed; will retry", "rendition", it.RenditionKey, "cause", it.cause)
	}
	e.report(it)
}
