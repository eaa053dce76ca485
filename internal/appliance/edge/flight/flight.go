// Package flight merges concurrent fetches of one file. It is singleflight for a response
// that is read while it arrives: the fetch writes to a file, and each waiter reads that
// file at its own pace. A slow waiter therefore holds up no other, and memory does not grow
// with the size of the file. Start at [Group.Join].
//
// Suppose that two viewers ask for /t1/5.ts, which is not on the disk.
//
//  1. The first request calls Join, which starts the fetch in a goroutine of its own. The
//     second request calls Join with the same key, and gets the same Flight.
//  2. Upstream's header arrives. The fetch creates a file and calls Begin, and both
//     requests return from Head with the header and the file.
//  3. After each write the fetch calls Advance. Each request calls Await, and sends what
//     has arrived. If the first viewer disconnects, that request calls Leave, and the fetch
//     goes on for the second.
//  4. The fetch writes the last bytes but does not Advance over them. It puts the file into
//     the cache, calls Complete, and returns.
//  5. The Group removes the flight, and only then releases the last bytes. The last request
//     to Leave closes the file.
//
// The order of steps 4 and 5 prevents a race. If the last bytes were released as soon as
// they were written, a viewer could receive the whole response and ask again while the
// flight could still be joined. For a live playlist, that viewer would be handed the old
// playlist a second time. With this order, a request that follows a finished response finds
// either the cached file or a new fetch.
//
// A second race is the caller's to handle. A request can miss the cache just before step 4,
// and call Join just after step 5. It then starts a new flight for a file that is already
// cached, so every fetch must look in the cache again before it goes upstream.
package flight

import (
	"context"
	"io"
	"sync"
	"sync/atomic"
)

// File is an open file that is read at offsets, so that many can share it.
type File interface {
	io.ReaderAt
	io.Closer
	Fd() uintptr
	Name() string
}

// Flight is one fetch. H is what is known of the file before its body arrives.
//
// The fetch calls Begin, Advance, Complete, AfterRelease, CloseIfNoWaiters and
// AwaitNoWaiters. The other methods are for the waiters.
type Flight[H any] struct {
	cancel context.CancelFunc
	users  atomic.Int64 // the waiters and the fetch itself
	// closeIfNoWaiters takes the flight out of its group if no waiter is left.
	closeIfNoWaiters func() bool

	// Only the fetch's goroutine uses these two.
	size         int64
	afterRelease func()

	mu        sync.Mutex
	changed   chan struct{} // closed and replaced at each change
	begun     bool
	head      H
	file      File
	available int64 // how much of the file the waiters may read
	done      bool
	err       error
}

// Begin gives the waiters the head and the file. It may be called at most once. The flight
// owns the file from then on, and closes it after the last waiter has left. The file is nil
// if the head carries the body in some other way.
func (f *Flight[H]) Begin(head H, file File) {
	f.update(func() {
		f.begun = true
		f.head = head
		f.file = file
	})
}

// Advance lets the waiters read the file up to an offset.
func (f *Flight[H]) Advance(available int64) {
	f.update(func() { f.available = available })
}

// Complete states the file's final size. If the fetch then returns nil, the whole file is
// released to the waiters, once the flight has left its group.
func (f *Flight[H]) Complete(size int64) { f.size = size }

// AfterRelease sets work to run once the waiters have been released, so that it does not
// delay them. The file is still open while the work runs.
func (f *Flight[H]) AfterRelease(work func()) { f.afterRelease = work }

// finish keeps the first outcome, so an aborted flight stays aborted.
func (f *Flight[H]) finish(err error) {
	f.update(func() {
		if !f.done {
			f.done = true
			f.err = err
		}
		if f.err == nil {
			f.available = f.size
		}
	})
	f.cancel()
}

// update makes a change under the lock, and wakes everyone who waits for one.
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
		head = f.head
		file = f.file
		return f.begun
	})
	return head, file, err
}

// Await waits until the byte at offset can be read, and returns how many bytes of the file
// can be read. If it returns no more than offset and no error, the file ends there.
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
	length := min(int64(len(p)), available-r.offset)
	n, err := r.flight.file.ReadAt(p[:length], r.offset)
	r.offset += int64(n)
	return n, err
}

// CloseIfNoWaiters takes the flight out of its group if every waiter has left. If it
// reports true, nobody can join any more, so the fetch may stop.
func (f *Flight[H]) CloseIfNoWaiters() bool { return f.hasNoWaiters() && f.closeIfNoWaiters() }

// hasNoWaiters reports whether the running fetch is the flight's only user.
func (f *Flight[H]) hasNoWaiters() bool { return f.users.Load() == 1 }

// AwaitNoWaiters returns once CloseIfNoWaiters has reported true, or ctx is done.
func (f *Flight[H]) AwaitNoWaiters(ctx context.Context) {
	for ctx.Err() == nil && !f.CloseIfNoWaiters() {
		if f.wait(ctx, f.hasNoWaiters) != nil {
			return
		}
	}
}

// wait returns once ready reports true or the flight is over. It calls ready under the
// lock.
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
		f.update(func() {}) // The fetch may be in AwaitNoWaiters.
	case users == 0 && f.file != nil:
		_ = f.file.Close() // A fetch that keeps its file has already synced it.
	}
}
