package edge

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"time"

	"cacheadvisor/internal/appliance/edge/flight"
	"cacheadvisor/internal/appliance/live"
	"cacheadvisor/internal/shared/httpcache"
	"cacheadvisor/internal/shared/origin"
)

// fetch is the work of one flight.
type fetch struct {
	*Edge
	job    *job
	flight *flight.Flight[head]
	// expired is the copy to revalidate. Its file is nil if there is none, or once the flight has it.
	expired object
	// freeSlot gives back the fetch's place among --max-fetches. It may be called twice.
	freeSlot func()
}

// run tries each source until one gives an answer to pass on.
func (f *fetch) run(ctx context.Context) error {
	if f.job.part == "" {
		defer f.copies.release(&f.job.item)
	}
	f.expired, _ = f.findHeld(&f.job.request)
	defer f.expired.close()
	if f.expired.file != nil && f.expired.Fresh(f.config.Now()) {
		// Another flight landed between this request's look at the disk and its Join.
		f.beginWithCopy(head{Item: f.expired.Item, audience: httpcache.Anyone})
		return nil
	}
	if f.job.file != nil && f.expired.Tag != f.job.item.Tag {
		f.expired.close() // It is not the version that the catalogue lists now.
	}
	var entered bool
	f.freeSlot, entered = f.upstream.enter()
	if !entered {
		return f.giveUp(ctx, nil, errBusy)
	}
	defer f.freeSlot()

	var failure *reply // the latest error response, which is passed on if no source does better
	var err error
	for _, s := range f.route(f.job) {
		var a *reply
		asked := time.Now()
		a, err = f.ask(ctx, s)
		if ctx.Err() != nil {
			a.close()
			return ctx.Err()
		}
		if err == nil && a.isFinal() {
			return f.accept(ctx, a)
		}
		f.metrics.fetched(s, a, err)
		if err == nil {
			failure = a.buffered()
			err = fmt.Errorf("%s answered %d", s, a.Status)
		} else if final := f.learn(s, err, time.Since(asked)); final != nil {
			return final
		}
	}
	f.metrics.failures.Do(func() { slog.Warn("cannot fetch a missed file", "path", f.job.path, "error", err) })
	return f.giveUp(ctx, failure, err)
}

// learn draws conclusions from a source's failure, and returns the refusal if no other source should be tried.
func (f *fetch) learn(s source, err error, took time.Duration) error {
	if r, ok := errors.AsType[*refusal](err); ok {
		return r
	}
	if s.peer == nil {
		return nil
	}
	failure, ok := errors.AsType[*origin.Error](err)
	switch {
	case !ok || failure.Status == 0:
		s.peer.rest(took)
	case s.role == asHolder:
	case failure.Kind == origin.NotFound:
		return errNotFound
	case failure.Kind == origin.Gone && !s.distant:
		return errGone
	case failure.Status == http.StatusTooManyRequests:
		return errShed
	}
	return nil
}

// accept passes on a source's final answer.
func (f *fetch) accept(ctx context.Context, a *reply) error {
	defer a.close()
	var err error
	switch {
	case a.Status == http.StatusNotModified:
		f.renew(a)
	case !f.serveExpired(a.Status):
		err = f.receive(ctx, a)
	}
	if ctx.Err() == nil {
		f.metrics.fetched(a.source, a, err)
	}
	if err == nil {
		return nil
	}
	if ctx.Err() == nil {
		f.metrics.failures.Do(func() { slog.Warn("cannot fetch a missed file", "path", f.job.path, "error", err) })
		_ = f.learn(a.source, err, 0) // It is too late for another source.
	}
	return fmt.Errorf("%w: %w", live.ErrOutage, err)
}

// giveUp ends a fetch that no source could serve. The failure is nil if none sent a response.
func (f *fetch) giveUp(ctx context.Context, failure *reply, cause error) error {
	switch {
	case failure != nil && f.serveExpired(failure.Status):
		return nil
	case failure != nil:
		return f.receive(ctx, failure)
	case !errors.Is(cause, errMismatch) && f.serveExpired(0):
		return nil
	default:
		return fmt.Errorf("%w: %w", live.ErrOutage, cause)
	}
}
