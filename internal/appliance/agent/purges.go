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

const answerPatience = time.Second

// A purge goes through three steps, and is acknowledged after the last. It is
// blocked: nothing that it covers is served or filled. It is saved. It is
// enforced: the holder has got rid of the content, which may be slow or fail,
// and so has a loop of its own. Where the block alone keeps viewers away, the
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
	a.wakeEnforcer.send()
	if err := errors.Join(blockErr, a.save()); err != nil {
		return err
	}
	a.acknowledge()
	return nil
}

func (a *Agent) block() error {
	l := a.ledger
	if !l.changed {
		return nil
	}
	standing := l.standing()
	a.metrics.purges.Set(float64(len(standing)))
	a.engine.SetPurges(standing, l.eased)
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

func directives(records []*record) []purge.Directive {
	all := make([]purge.Directive, len(records))
	for i, r := range records {
		all[i] = r.Directive
	}
	return all
}

// acknowledge is called with purging held.
func (a *Agent) acknowledge() {
	if a.ledger.changed {
		return
	}
	for _, r := range a.ledger.records {
		if !r.ackDue || !r.saved || r.Seq == 0 || r.lacksFiles() || !r.InForce(a.Now()) {
			continue
		}
		if r.held.IsZero() {
			r.held = time.Now()
		}
		// Each sync comes by here, so the limit needs no timer.
		if r.enforced || a.FrontBlocks && time.Since(r.held) > a.Intervals.Removal {
			r.ackDue = false
			a.reporter.ack(event.Ack{PurgeID: r.ID, Seq: r.Seq})
		}
	}
}

// enforce has the holder remove what the newest statements cover.
func (a *Agent) enforce(ctx context.Context) error {
	a.purging.Lock()
	due := a.ledger.where(func(r *record) bool { return !r.enforced && r.InForce(a.Now()) })
	statements := directives(due)
	a.purging.Unlock()
	if len(due) == 0 {
		return nil
	}
	errs := a.engine.Purge(ctx, statements)
	a.purging.Lock()
	defer a.purging.Unlock()
	for i, r := range due {
		r.enforced = errs[i] == nil
	}
	a.acknowledge()
	return errors.Join(errs...)
}

// fetchPurgeFiles completes the purges whose lists were too long to come with them.
func (a *Agent) fetchPurgeFiles(ctx context.Context) error {
	a.purging.Lock()
	lacking := directives(a.ledger.where((*record).lacksFiles))
	a.purging.Unlock()
	var whole []purge.Directive
	var errs error
	for _, d := range lacking {
		var fetched *purge.Directive
		if fetched, errs = a.fetchPurge(ctx, d.ID); errs != nil {
			break
		}
		// One that the advisor lacks, the ledger comes to doubt and publishes again.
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
		if a.republish(ctx, lost); err != nil {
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
// saving and enforcing them is put off for a moment.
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
