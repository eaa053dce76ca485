package flight

import (
	"context"
	"errors"
	"sync"
)

// errClosed is the error of the flights of a closed Group.
var errClosed = errors.New("the appliance is shutting down")

// Group holds the flights under way. The zero value is ready for use.
type Group[K comparable, H any] struct {
	mu      sync.Mutex
	flights map[K]*Flight[H]
	closed  bool
	running sync.WaitGroup
}

// Join returns the key's flight, and whether it was already under way. If it was not, Join
// starts fetch, which must either call Begin or return an error. The caller must Leave the
// flight.
func (g *Group[K, H]) Join(key K, fetch func(context.Context, *Flight[H]) error) (f *Flight[H], joined bool) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if f := g.flights[key]; f != nil {
		f.users.Add(1)
		return f, true
	}
	// The fetch does not use the caller's context, because other waiters may outlast the caller.
	ctx, cancel := context.WithCancel(context.Background())
	f = &Flight[H]{cancel: cancel, changed: make(chan struct{})}
	f.users.Add(1) // the caller
	if g.closed {
		f.finish(errClosed)
		return f, false
	}
	if g.flights == nil {
		g.flights = map[K]*Flight[H]{}
	}
	g.flights[key] = f
	f.closeIfNoWaiters = func() bool { return g.removeIfNoWaiters(key, f) }
	f.users.Add(1) // the fetch
	g.running.Go(func() {
		defer f.Leave()
		err := fetch(ctx, f)
		// Remove the flight before releasing its waiters; see the package comment.
		g.remove(key, f)
		f.finish(err)
		if f.afterRelease != nil {
			f.afterRelease()
		}
	})
	return f, false
}

// removeIfNoWaiters counts the waiters under the group's lock, so that none can join
// between the count and the removal.
func (g *Group[K, H]) removeIfNoWaiters(key K, f *Flight[H]) bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	if !f.hasNoWaiters() {
		return false
	}
	if g.flights[key] == f {
		delete(g.flights, key)
	}
	return true
}

// remove takes a flight out of the group. After an abort, the key may already belong to a
// newer flight, which stays.
func (g *Group[K, H]) remove(key K, f *Flight[H]) {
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

// Abort calls cause with the key of each flight. If that returns an error, the flight is
// cancelled and its waiters get the error at once.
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
