package fill

import (
	"cmp"
	"context"
	"errors"
	"io"
	"io/fs"
	"net/http"
	"os"
	"slices"
	"sync/atomic"

	"cacheadvisor/internal/appliance/disk"
	"cacheadvisor/internal/appliance/store"
	"cacheadvisor/internal/shared/catalog"
	"cacheadvisor/internal/shared/origin"
	"cacheadvisor/internal/shared/protocol"
	"cacheadvisor/internal/shared/purge"
	"cacheadvisor/internal/shared/retry"
	"cacheadvisor/internal/shared/score"
)

// StoreHolder fills the appliance's own store. Make it with NewStoreHolder, and set
// its exported fields before use.
type StoreHolder struct {
	*store.Store
	// Origins is the origin and then its fallbacks.
	Origins []origin.Origin
	// Peers, if set, returns the appliances to try before the origins, best first.
	Peers func(protocol.Listing) []origin.Origin
	// Kept, if set, opens the copy of a file that a viewer's miss has left, and returns its
	// header too. It returns nil if there is none.
	Kept  func(catalog.File) (*os.File, http.Header)
	Scrub store.Scrub
	// Backoff spaces out the attempts at one file; the zero value is the default.
	Backoff retry.Backoff

	disk    *disk.Disk
	sources sourceHealth
	problem atomic.Pointer[string]
}

// diskError is a failure of the store, so trying another source would not help.
type diskError struct{ error }

func (e diskError) Unwrap() error { return e.error }

func isDiskError(err error) bool { return errors.As(err, new(diskError)) }

// NewStoreHolder returns the holder for a store, and has the disk account for the store's files.
func NewStoreHolder(s *store.Store, d *disk.Disk) *StoreHolder {
	files := 0
	for _, holding := range s.Holdings() {
		files += holding.Files
	}
	d.Grow(files)
	s.Observe(diskObserver{d})
	return &StoreHolder{Store: s, disk: d}
}

// diskObserver tells the disk of every file that enters or leaves the store, whatever the
// cause.
type diskObserver struct{ disk *disk.Disk }

func (o diskObserver) Added(f store.Placed) {
	o.disk.Insert(disk.Stored(f.Path), score.FileOf(f.Rendition, f.Offset, f.Size, f.Rendition.SizeBytes))
}

func (o diskObserver) Removed(path string) { o.disk.Remove(disk.Stored(path)) }

// Fill implements Holder.
func (h *StoreHolder) Fill(ctx context.Context, task Task) error {
	if h.adopt(task) {
		return h.noteProblem(nil)
	}
	file := score.FileOf(&task.Listing.Rendition, task.Offset, task.File.SizeBytes, task.Listing.SizeBytes)
	for {
		if !h.disk.Fill(disk.Stored(task.File.Path), file) {
			return ErrOutranked
		}
		// The file system can be full although the capacity is not reached.
		err := h.fetch(ctx, task)
		if !store.IsFull(err) || !h.disk.FreeFor(file) {
			return err
		}
	}
}

// adopt copies a kept miss into the store, and reports whether it did. The copy
// goes on serving viewers until the file is committed, and is then deleted.
func (h *StoreHolder) adopt(task Task) bool {
	if h.Kept == nil {
		return false
	}
	kept, header := h.Kept(task.File)
	if kept == nil {
		return false
	}
	defer kept.Close()
	w, err := h.create(task)
	if err != nil {
		return false
	}
	defer w.Close()
	w.Describe(header)
	_, err = io.Copy(w, io.NewSectionReader(kept, w.Offset(), task.File.SizeBytes-w.Offset()))
	return err == nil && w.Finish() == nil
}

// create opens a writer for a task's file. If the store's folders have been deleted, it
// makes them again.
func (h *StoreHolder) create(task Task) (*store.Writer, error) {
	w, err := h.Create(task.Listing.ID, task.File)
	if errors.Is(err, fs.ErrNotExist) && h.Mend() == nil {
		w, err = h.Create(task.Listing.ID, task.File)
	}
	if err != nil {
		return nil, err
	}
	w.SetOffset(task.Offset)
	return w, nil
}

func (h *StoreHolder) fetch(ctx context.Context, task Task) error {
	w, err := h.create(task)
	if err != nil {
		h.disk.Remove(disk.Stored(task.File.Path))
		return h.noteProblem(diskError{err})
	}
	defer w.Close()
	d := download{task: task, writer: w, health: &h.sources, furthest: w.Offset()}
	if h.Peers != nil {
		d.sources = h.Peers(*task.Listing)
	}
	d.peers = len(d.sources)
	d.sources = slices.Concat(d.sources, h.Origins)
	err = retryWith(ctx, cmp.Or(h.Backoff, fileBackoff), func() error { return d.trySources(ctx) })
	return h.noteProblem(err)
}

// noteProblem records a failure of the disk for Problem, or clears it after a success. It
// returns err.
func (h *StoreHolder) noteProblem(err error) error {
	switch {
	case err == nil:
		h.problem.Store(nil)
	case store.IsFull(err):
		h.problem.Store(new("the disk is full"))
	case isDiskError(err):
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
