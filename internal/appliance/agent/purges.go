package agent

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"cacheadvisor/internal/shared/event"
	"cacheadvisor/internal/shared/protocol"
	"cacheadvisor/internal/shared/purge"
	"cacheadvisor/internal/shared/retry"
)

const (
	// answerPatience is how long a provisional purge goes unsaved; see holdProvisional.
	answerPatience = time.Second
	// clockInterval is how soon after its start a purge cuts responses and deletes
	// files. New requests are refused from the very moment.
	clockInterval = time.Second
)

// How a purge reaches an appliance, and what its acknowledgement means
//
// Suppose that an operator publishes {"title_id":"t1","reason":"takedown"} to Kafka.
//
//  1. The appliance reads that event itself and blocks t1 at once, so the block
//     does not depend on the advisor. The purge is provisional: it has no number
//     and lists no files.
//  2. The advisor records the purge as number 7, lists the files of t1, and publishes
//     that as a signed statement. If the event is lost, the next poll brings it.
//  3. The appliance blocks those files, which cuts the responses and fills under way.
//  4. It saves the purge in its store, and syncs.
//  5. The holder, which is the store or the cache that is warmed, deletes the files.
//  6. The appliance acknowledges number 7.
//
// The order matters. If the appliance acknowledged before step 4 and then lost
// power, it could start again without the block while the operator believed the
// title to be gone. If it deleted before step 3, a fill or a viewer's miss could
// fetch a file again just after its deletion.
//
// Step 5 may be slow or fail, so it runs in a loop of its own. 'filler warm' always waits
// for it, because the cache would go on serving its copies. 'filler run' checks every
// request against the block, so it acknowledges after Intervals.Removal even if it is
// still deleting. Steering stops using an appliance that has owed an acknowledgement for
// a minute, and deleting a long series can take longer than that.

// changePurges applies a change to the tracker. It then blocks, saves and acknowledges
// what has changed. After an error, the next call tries again.
func (a *Agent) changePurges(change func(*tracker)) error {
	a.purging.Lock()
	defer a.purging.Unlock()
	change(a.tracker)
	blockErr := a.block()
	// The content is removed even if saving fails, because that makes room on a full disk.
	a.wakeRemover.send()
	if err := errors.Join(blockErr, a.save()); err != nil {
		return err
	}
	a.acknowledge()
	return nil
}

// block gives the fill engine and the front the purges that stand. The caller holds purging.
func (a *Agent) block() error {
	t := a.tracker
	t.noteStarts(a.Now())
	if !t.changed {
		return nil
	}
	standing := t.standing()
	a.metrics.purges.Set(float64(len(standing)))
	a.engine.SetPurges(slices.DeleteFunc(slices.Clone(standing), a.keepsContent), t.eased)
	if t.eased {
		// Content that was blocked is back in the plan, though the plan's revision is the same.
		t.eased = false
		a.refreshPlan()
	}
	if err := a.Front.ApplyPurges(standing); err != nil {
		return fmt.Errorf("stop serving purged content: %w", err)
	}
	t.changed = false
	return nil
}

// keepsContent reports whether a purge only keeps viewers away. That needs a
// front through which every request passes.
func (a *Agent) keepsContent(d purge.Directive) bool {
	return d.Reason == purge.Embargo && a.FrontBlocks
}

// applyStarted applies the purges that have started, with or without the advisor.
func (a *Agent) applyStarted() error {
	a.purging.Lock()
	now := a.Now()
	starting := a.tracker.where(func(r *record) bool { return !r.started && r.InForce(now) })
	a.purging.Unlock()
	if len(starting) == 0 {
		return nil
	}
	return a.hearPurges(nil)
}

// save makes the tracker's changes durable. The caller holds purging.
func (a *Agent) save() error {
	t := a.tracker
	unsaved := t.where(func(r *record) bool { return !r.saved })
	if len(unsaved) == 0 && len(t.ended) == 0 {
		return nil
	}
	if err := a.Store.SavePurges(directives(unsaved), slices.Collect(maps.Keys(t.ended))); err != nil {
		return err
	}
	for _, r := range unsaved {
		r.saved = true
		a.Logger.Info("recorded a purge", "id", r.ID, "seq", r.Seq, "target", r.Target, "reason", r.Reason, "revoked", r.Revoked)
	}
	clear(t.ended)
	return nil
}

// acknowledge reports each purge that has been through all its steps. The caller holds purging.
func (a *Agent) acknowledge() {
	if a.tracker.changed {
		return
	}
	now := a.Now()
	for _, r := range a.tracker.records {
		if !r.ackDue || !r.mayAcknowledge(now) {
			continue
		}
		if r.blockedAt.IsZero() {
			r.blockedAt = time.Now()
		}
		// Every poll of the advisor leads here, so the limit needs no timer.
		waitedLongEnough := a.FrontBlocks && time.Since(r.blockedAt) > a.Intervals.Removal
		if r.removal == removed || a.keepsContent(r.Directive) || waitedLongEnough {
			r.ackDue = false
			a.reporter.ack(event.Ack{PurgeID: r.ID, Seq: r.Seq})
		}
	}
}

// remove has the holder delete the content of the purges whose removal is at the
// given stage. Those that have failed are retried by a loop of their own, so that
// they do not delay new ones.
func (a *Agent) remove(ctx context.Context, stage removal) error {
	a.purging.Lock()
	now := a.Now()
	due := a.tracker.where(func(r *record) bool {
		return r.removal == stage && r.started && r.InForce(now) && !a.keepsContent(r.Directive)
	})
	statements := directives(due)
	a.purging.Unlock()
	if len(due) == 0 {
		return nil
	}
	// They have started, so the holder need not look at the clock.
	for i := range statements {
		statements[i].StartsAt = time.Time{}
	}
	errs := a.engine.Purge(ctx, statements)
	a.purging.Lock()
	defer a.purging.Unlock()
	for i, r := range due {
		r.removal = removed
		if errs[i] != nil {
			r.removal = failed
		}
	}
	a.acknowledge()
	err := errors.Join(errs...)
	if err != nil && stage == notTried {
		a.wakeRetrier.send()
		return nil
	}
	return err
}

// fetchPurgeFiles completes the purges whose lists were too long to come with them.
func (a *Agent) fetchPurgeFiles(ctx context.Context) error {
	a.purging.Lock()
	lacking := directives(a.tracker.where((*record).lacksFiles))
	a.purging.Unlock()
	var whole []purge.Directive
	var errs error
	for _, d := range lacking {
		fetched, err := a.fetchPurge(ctx, d.ID)
		if err != nil {
			errs = err
			break
		}
		// If the advisor has no such purge, a later poll has it published again.
		if fetched != nil {
			whole = append(whole, *fetched)
		}
	}
	if len(whole) == 0 {
		return errs
	}
	return errors.Join(errs, a.hearPurges(whole))
}

// explainOmitted asks the advisor about each purge that its state has left out.
func (a *Agent) explainOmitted(ctx context.Context) error {
	a.purging.Lock()
	omitted := directives(a.tracker.where(a.tracker.omitted))
	a.purging.Unlock()
	for _, d := range omitted {
		known, err := a.fetchPurge(ctx, d.ID)
		if err != nil {
			return err
		}
		var lost []purge.Directive
		err = a.changePurges(func(t *tracker) { lost = t.explain(d.ID, known, a.Now()) })
		a.republish(ctx, lost)
		if err != nil {
			return err
		}
	}
	return nil
}

// fetchPurge returns nil if the advisor has no such purge.
func (a *Agent) fetchPurge(ctx context.Context, id string) (*purge.Directive, error) {
	ctx, cancel := context.WithTimeout(ctx, bulkTimeout)
	defer cancel()
	d, err := a.Advisor.Purge(ctx, id)
	if errors.Is(err, protocol.ErrNotFound) {
		return nil, nil
	}
	if err != nil {
		return nil, fmt.Errorf("fetch purge %s: %w", id, err)
	}
	return &d, nil
}

// holdProvisional blocks purges that the advisor has yet to accept. It saves them, and
// has their content removed, only after answerPatience. The advisor's statement usually
// follows within milliseconds, and should not have to wait for the disk.
func (a *Agent) holdProvisional(ctx context.Context, heard []purge.Directive) error {
	a.tasks.Go(func() {
		if retry.Sleep(ctx, answerPatience) {
			retry.Until(ctx, "record a purge", func() error { return a.hearPurges(nil) })
		}
	})
	a.purging.Lock()
	defer a.purging.Unlock()
	for _, d := range heard {
		a.tracker.hear(d)
	}
	return a.block()
}

// hearPurges takes statements from events or from the API.
func (a *Agent) hearPurges(heard []purge.Directive) error {
	return a.changePurges(func(t *tracker) {
		for _, d := range heard {
			t.hear(d)
		}
	})
}
