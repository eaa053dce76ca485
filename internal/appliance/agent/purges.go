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

// A purge goes through three steps, and is acknowledged after the last. It is
// blocked: nothing that it covers is served or filled. It is saved. Its
// content is removed by the holder, which may be slow or fail, and so has a loop
// of its own. Where the block alone keeps viewers away, the
// last step gets a limited time: deleting a long series must not make every
// appliance that holds it unfit.

// changePurges applies a change to the ledger, and blocks and saves the outcome.
// After an error, the next call tries again.
func (a *Agent) changePurges(change func(*ledger)) error {
	a.purging.Lock()
	defer a.purging.Unlock()
	change(a.ledger)
	blockErr := a.block()
	// Content goes even if saving fails, which makes room if the disk is full.
	a.wakeRemover.send()
	if err := errors.Join(blockErr, a.save()); err != nil {
		return err
	}
	a.acknowledge()
	return nil
}

func (a *Agent) block() error {
	l := a.ledger
	l.noteStarts(a.Now())
	if !l.changed {
		return nil
	}
	standing := l.standing()
	a.metrics.purges.Set(float64(len(standing)))
	a.engine.SetPurges(slices.DeleteFunc(slices.Clone(standing), a.keepsContent), l.eased)
	if l.eased {
		// What it blocked is back in the plan, with no new revision to say so.
		l.eased = false
		a.refreshPlan()
	}
	if err := a.Front.ApplyPurges(standing); err != nil {
		return fmt.Errorf("stop serving purged content: %w", err)
	}
	l.changed = false
	return nil
}

// keepsContent reports whether a purge only keeps viewers away. That needs a
// front through which every request passes.
func (a *Agent) keepsContent(d purge.Directive) bool {
	return d.Reason == purge.Embargo && a.FrontBlocks
}

// keepTime applies the purges that have started, with or without the advisor.
func (a *Agent) keepTime() error {
	a.purging.Lock()
	now := a.Now()
	starting := a.ledger.where(func(r *record) bool { return !r.started && r.InForce(now) })
	a.purging.Unlock()
	if len(starting) == 0 {
		return nil
	}
	return a.hearPurges(nil)
}

func (a *Agent) save() error {
	l := a.ledger
	unsaved := l.where(func(r *record) bool { return !r.saved })
	if len(unsaved) == 0 && len(l.ended) == 0 {
		return nil
	}
	if err := a.Store.SavePurges(directives(unsaved), slices.Collect(maps.Keys(l.ended))); err != nil {
		return err
	}
	for _, r := range unsaved {
		r.saved = true
		a.Logger.Info("recorded a purge", "id", r.ID, "seq", r.Seq, "target", r.Target, "reason", r.Reason, "revoked", r.Revoked)
	}
	clear(l.ended)
	return nil
}

// acknowledge is called with purging held.
func (a *Agent) acknowledge() {
	if a.ledger.changed {
		return
	}
	now := a.Now()
	for _, r := range a.ledger.records {
		if !r.ackDue || !r.mayAcknowledge(now) {
			continue
		}
		if r.blockedAt.IsZero() {
			r.blockedAt = time.Now()
		}
		// Each sync comes by here, so the limit needs no timer.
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
	due := a.ledger.where(func(r *record) bool {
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
	lacking := directives(a.ledger.where((*record).lacksFiles))
	a.purging.Unlock()
	var whole []purge.Directive
	var errs error
	for _, d := range lacking {
		fetched, err := a.fetchPurge(ctx, d.ID)
		if err != nil {
			errs = err
			break
		}
		// If the advisor lacks it, the ledger comes to doubt it and offers it again.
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
	omitted := directives(a.ledger.where(a.ledger.omitted))
	a.purging.Unlock()
	for _, d := range omitted {
		known, err := a.fetchPurge(ctx, d.ID)
		if err != nil {
			return err
		}
		var lost []purge.Directive
		err = a.changePurges(func(l *ledger) { lost = l.explain(d.ID, known, a.Now()) })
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

// holdProvisional blocks purges that the advisor has yet to accept. Its answer
// usually follows within milliseconds and should not queue behind a sync, so
// saving them and removing their content is put off for a moment.
func (a *Agent) holdProvisional(ctx context.Context, heard []purge.Directive) error {
	a.tasks.Go(func() {
		if retry.Sleep(ctx, answerPatience) {
			retry.Until(ctx, "record a purge", func() error { return a.hearPurges(nil) })
		}
	})
	a.purging.Lock()
	defer a.purging.Unlock()
	for _, d := range heard {
		a.ledger.hear(d)
	}
	return a.block()
}

func (a *Agent) hearPurges(heard []purge.Directive) error {
	return a.changePurges(func(l *ledger) {
		for _, d := range heard {
			l.hear(d)
		}
	})
}
