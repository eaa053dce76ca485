package fill

import (
	"context"

	"cacheadvisor/internal/appliance/store"
	"cacheadvisor/internal/shared/event"
	"cacheadvisor/internal/shared/purge"
)

// transfer is a file in flight.
type transfer struct {
	object purge.Object
	cancel context.CancelFunc
	done   chan struct{}
}

// SetPurges replaces the purges. Once it has returned, no file that they block starts to
// fill. The directives must not be changed afterwards. The caller sets eased if they may
// block less than the last ones did, as after a revocation.
func (e *Engine) SetPurges(all []purge.Directive, eased bool) {
	list := purge.NewList(all)
	e.mu.Lock()
	defer e.mu.Unlock()
	e.purges = list
	e.anyPurges = len(all) > 0
	if e.plan == nil || !eased {
		return
	}
	// What counted as complete without its purged files may now lack them.
	for _, it := range e.plan.items {
		settledInPart := it.settled && !it.declined && !e.Holder.Holding(it.ID).Whole()
		if settledInPart || e.jobs[it.ID] != nil {
			it.reopen()
			it.needsCheck = true
		}
	}
}

// Purge stops the fills that SetPurges has blocked, and has the holder remove
// what the directives cover. It returns an error, or nil, for each.
func (e *Engine) Purge(ctx context.Context, directives []purge.Directive) []error {
	for _, t := range e.stopBlocked() {
		<-t.done
	}
	// No blocked file can arrive from here on. Commit those that have arrived, so that the
	// comparison below counts them. If that fails, the jobs will find their files missing and
	// report it.
	_ = e.Holder.Commit()
	before := e.Holder.Holdings()
	errs := make([]error, len(directives))
	for i, d := range directives {
		errs[i] = e.Holder.Purge(ctx, d)
	}
	for _, was := range before {
		if now := e.Holder.Holding(was.ID); now.Files < was.Files {
			e.purged(was, now)
		}
	}
	return errs
}

func (e *Engine) stopBlocked() (stopped []*transfer) {
	e.mu.Lock()
	defer e.mu.Unlock()
	for t := range e.transfers {
		if e.purges.Blocking(t.object, e.Now()) != nil {
			t.cancel()
			stopped = append(stopped, t)
		}
	}
	return stopped
}

// purged updates the plan and the advisor after a purge has removed files of a rendition.
func (e *Engine) purged(was, now store.Holding) {
	e.mu.Lock()
	defer e.mu.Unlock()
	it := e.plan.item(was.ID)
	switch {
	case it == nil || it.Version != was.Version:
		e.dropped(was.ID, was.Version, "purged")
	case now.Files == 0 && it.state == event.Completed:
		e.dropped(was.ID, was.Version, "purged")
		// If the whole title is blocked, there is nothing to fetch. Settling it here spares the
		// advisor a request for the listing from every appliance at once.
		it.settled = e.purges.Blocking(purge.Object{TitleID: it.TitleID}, e.Now()) != nil
	case !it.declined:
		// If it keeps some files, it can be complete without the others.
		it.reopen()
		it.needsCheck = true
	}
}
