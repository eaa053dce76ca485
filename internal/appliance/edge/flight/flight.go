// Package flight merges concurrent fetches of one file. The fetch writes to a
// file, and every waiter follows behind at its own pace, so a slow one holds up
// no other and memory does not grow with the size of the file.
package flight

import (
	"context"
	"errors"
	"io"
	"sync"
	"sync/atomic"
)

// errClosed is the error of the flights of a closed Group.
var errClosed = errors.New("the appliance is shutting down")

// File is an open file that is read at offsets, so that many can share it.
type File interface {
	io.ReaderAt
	io.Closer
	Fd() uintptr
	Name() string
}

// Flight is one fetch. H is what is known of the file before its body arrives.
type Flight[H any] struct {
	cancel context.CancelFunc
	users  atomic.Int64 // the waiters and the fetch itself
	size   int64        // see Complete
	after  func()
	// closeIfUnattended takes the flight out of its group if no waiter is left.
	closeIfUnattended func() bool

	mu        sync.Mutex
	changed   chan struct{} // closed and replaced at each change
	begun     bool
	head      H
	file      File
	available int64
	done      bool
	err       error
}

// Begin is called by the fetch, at most once. The flight takes over the file,
// which is nil if the body takes another way, and closes it after the last waiter.
func (f *Flight[H]) Begin(head H, file File) {
	f.update(func() { f.begun, f.head, f.file = true, head, file })
}

// Advance is called by the fetch to let waiters read the file up to an offset.
func (f *Flight[H]) Advance(available int64) {
	f.update(func() { f.available = available })
}

// Complete is called by a fetch that is about to succeed. The file's end is
// released once the flight can no longer be joined, so whoever has read it all
// and asks again gets a new fetch.
func (f *Flight[H]) Complete(size int64) { f.size = size }

// Then is called by the fetch, to leave work for when the waiters have been
// released. The file is still open then.
func (f *Flight[H]) Then(work func()) { f.after = work }

// finish keeps the first outcome, so an aborted flight stays aborted.
func (f *Flight[H]) finish(err error) {
	f.update(func() {
		if !f.done {
			f.done, f.err = true, err
		}
		if f.err == nil {
			f.available = f.size
		}
	})
	f.cancel()
}

func (f *Flight[H]) update(change func()) {
	f.mu.Lock()
	defer f.mu.Unlock()
	change()
	close(f.changed)
	f.changed = make(chan struct{})
}

// Head waits for Begin. The file is open until Leave.
func (f *Flight[H]) Head(ctx context.Context) (head H, file File, err error) {
	err = f.wait(ctx, func() bool {
		head, file = f.head, f.file
		return f.begun
	})
	return head, file, err
}

// Await waits until the byte at offset can be read, and returns how much of
// the file can. If that is no more than offset, it is the whole file.
func (f *Flight[H]) Await(ctx context.Context, offset int64) (available int64, err error) {
	err = f.wait(ctx, func() bool {
		available = f.available
		return available > offset
	})
	return available, err
}

// Available returns how much of the file can be read now.
func (f *Flight[H]) Available() int64 {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.available
}

// Succeeded reports whether the whole file has arrived.
func (f *Flight[H]) Succeeded() bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.done && f.err == nil
}

// Reader returns the file from its start. A read waits for bytes that have not arrived.
func (f *Flight[H]) Reader(ctx context.Context) io.Reader { return &reader[H]{flight: f, ctx: ctx} }

type reader[H any] struct {
	flight *Flight[H]
	ctx    context.Context
	offset int64
}

func (r *reader[H]) Read(p []byte) (int, error) {
	available, err := r.flight.Await(r.ctx, r.offset)
	if err != nil {
		return 0, err
	}
	if available <= r.offset {
		return 0, io.EOF
	}
	n, err := r.flight.file.ReadAt(p[:min(int64(len(p)), available-r.offset)], r.offset)
	r.offset += int64(n)
	return n, err
}

// CloseIfUnattended is called by the fetch. If it reports true, every waiter has
// left and no other can join, so the fetch may stop.
func (f *Flight[H]) CloseIfUnattended() bool { return f.users.Load() == 1 && f.closeIfUnattended() }

// AwaitUnattended is called by the fetch. It returns once CloseIfUnattended is true or ctx is done.
func (f *Flight[H]) AwaitUnattended(ctx context.Context) {
	for ctx.Err() == nil && !f.CloseIfUnattended() {
		if f.wait(ctx, func() bool { return f.users.Load() == 1 }) != nil {
			return
		}
	}
}

// wait returns once ready, which runs under the lock, is true or the flight is over.
func (f *Flight[H]) wait(ctx context.Context, ready func() bool) error {
	for {
		f.mu.Lock()
		over := ready() || f.done
		err := f.err
		changed := f.changed
		f.mu.Unlock()
		if over {
			return err
		}
		select {
		case <-changed:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// Leave ends a waiter's use of the flight. The fetch carries on without it.
func (f *Flight[H]) Leave() {
	switch users := f.users.Add(-1); {
	case users == 1:
		f.update(func() {}) // The fetch may be in AwaitUnattended.
	case users == 0 && f.file != nil:
		_ = f.file.Close() // Whatever had to last was synced.
	}
}

// Group holds the flights under way. The zero value is ready for use.
type Group[K comparable, H any] struct {
	mu      sync.Mutex
	flights map[K]*Flight[H]
	closed  bool
	running sync.WaitGroup
}

// Join returns the key's flight, and whether it was under way already. If not,
// it runs fetch, which must call Begin or fail. The caller must Leave.
func (g *Group[K, H]) Join(key K, fetch func(context.Context, *Flight[H]) error) (f *Flight[H], joined bool) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if f := g.flights[key]; f != nil {
		f.users.Add(1)
		return f, true
	}
	ctx, cancel := context.WithCancel(context.Background())
	f = &Flight[H]{cancel: cancel, changed: make(chan struct{})}
	f.users.Add(1)
	if g.closed {
		f.finish(errClosed)
		return f, false
	}
	if g.flights == nil {
		g.flights = map[K]*Flight[H]{}
	}
	g.flights[key] = f
	f.closeIfUnattended = func() bool {
		g.mu.Lock()
		defer g.mu.Unlock()
		unattended := f.users.Load() == 1
		if unattended && g.flights[key] == f {
			delete(g.flights, key)
		}
		return unattended
	}
	f.users.Add(1)
	g.running.Go(func() {
		defer f.Leave()
		err := fetch(ctx, f)
		// Forget it first, so that a waiter who retries gets a new flight.
		g.forget(key, f)
		f.finish(err)
		if f.after != nil {
			f.after()
		}
	})
	return f, false
}

func (g *Group[K, H]) forget(key K, f *Flight[H]) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.flights[key] == f {
		delete(g.flights, key)
	}
}

// Has reports whether the key's flight is under way.
func (g *Group[K, H]) Has(key K) bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.flights[key] != nil
}

// Abort cancels each flight for whose key cause returns an error, and releases
// its waiters with that error at once.
func (g *Group[K, H]) Abort(cause func(K) error) {
	g.mu.Lock()
	defer g.mu.Unlock()
	for key, f := range g.flights {
		if err := cause(key); err != nil {
			delete(g.flights, key)
			f.finish(err)
		}
	}
}

// Close aborts every flight and waits for the fetches to return.
func (g *Group[K, H]) Close() {
	g.mu.Lock()
	g.closed = true
	g.mu.Unlock()
	g.Abort(func(K) error { return errClosed })
	g.running.Wait()
}
