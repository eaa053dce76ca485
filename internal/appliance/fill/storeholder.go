package fill

import (
	"cmp"
	"context"
	"errors"
	"io/fs"
	"slices"
	"sync/atomic"

	"cacheadvisor/internal/appliance/store"
	"cacheadvisor/internal/shared/catalog"
	"cacheadvisor/internal/shared/origin"
	"cacheadvisor/internal/shared/protocol"
	"cacheadvisor/internal/shared/purge"
	"cacheadvisor/internal/shared/retry"
)

// StoreHolder fills the appliance's own store. Set its exported fields before use.
type StoreHolder struct {
	*store.Store
	// Origins is the origin and then its fallbacks.
	Origins []origin.Origin
	// Peers, if set, returns the appliances to try before the origins, best first.
	Peers func(protocol.Listing) []origin.Origin
	Scrub store.Scrub
	// Backoff spaces out the attempts at one file; the zero value is the default.
	Backoff retry.Backoff

	sources sourceHealth
	problem atomic.Pointer[string]
}

// diskError is a failure of the store, which no other source would mend.
type diskError struct{ error }

func (e diskError) Unwrap() error { return e.error }

// Fill implements Holder.
func (h *StoreHolder) Fill(ctx context.Context, task Task) error {
	w, err := h.Create(task.Listing.ID, task.File)
	if errors.Is(err, fs.ErrNotExist) && h.Mend() == nil {
		w, err = h.Create(task.Listing.ID, task.File)
	}
	if err != nil {
		return h.note(diskError{err})
	}
	defer w.Close()
	d := download{task: task, writer: w, health: &h.sources, furthest: w.Offset()}
	if h.Peers != nil {
		d.sources = h.Peers(*task.Listing)
	}
	d.peers, d.sources = len(d.sources), slices.Concat(d.sources, h.Origins)
	return h.note(retryWith(ctx, cmp.Or(h.Backoff, fileBackoff), func() error { return d.round(ctx) }))
}

// note keeps a failure of the disk for Problem, until a file gets through.
func (h *StoreHolder) note(err error) error {
	switch {
	case err == nil:
		h.problem.Store(nil)
	case store.IsFull(err):
		h.problem.Store(new("the disk is full"))
	case errors.As(err, new(diskError)):
		h.problem.Store(new("cannot write to the store: " + err.Error()))
	}
	return err
}

// Problem implements Holder.
func (h *StoreHolder) Problem() string {
	if text := h.problem.Load(); text != nil {
		return *text
	}
	return ""
}

// Purge implements Holder. A re-encode deletes nothing until it is known which
// versions are the old ones; meanwhile they are all blocked.
func (h *StoreHolder) Purge(_ context.Context, d purge.Directive) error {
	if d.Reason == purge.Reencode && (d.Seq == 0 || !d.Complete()) {
		return nil
	}
	return h.Remove(d)
}

// Watch implements Holder.
func (h *StoreHolder) Watch(ctx context.Context, lost func(catalog.RenditionID, string)) {
	h.Store.Watch(ctx, h.Scrub, lost)
}
