package edge

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"time"

	"cacheadvisor/internal/appliance/edge/flight"
	"cacheadvisor/internal/appliance/httpcache"
	"cacheadvisor/internal/appliance/live"
	"cacheadvisor/internal/shared/origin"
)

// fetch is the work of one flight: it gets a job's file from upstream, and hands it to the waiters.
type fetch struct {
	*Edge
	job    *job
	flight *flight.Flight[head]
	// expired is the copy to revalidate. Its file is nil if there is no such copy, or once the
	// file has been handed to the flight.
	expired object
	// freeSlot gives back the fetch's place among --max-fetches. It may be called twice.
	freeSlot func()
}

// run answers the flight from the disk if it can, and from upstream otherwise.
func (f *fetch) run(ctx context.Context) error {
	if f.job.part == "" {
		// Deciding not to redirect may have admitted the file already.
		defer f.copies.release(&f.job.item)
	}
	f.expired, _ = f.findOnDisk(&f.job.request)
	defer f.expired.close()
	if f.expired.file != nil && f.expired.Fresh(f.config.Now()) {
		// Another flight stored the file after this request looked on the disk, and before it
		// called Join.
		f.beginWithCopy(head{Item: f.expired.Item, audience: httpcache.Anyone})
		return nil
	}
	if f.job.file != nil && f.expired.Tag != f.job.item.Tag {
		f.expired.close() // It is not the version that the catalogue lists now.
	}
	freeSlot, entered := f.upstream.enter()
	if !entered {
		return f.giveUp(ctx, nil, errBusy)
	}
	defer freeSlot()
	f.freeSlot = freeSlot
	return f.trySources(ctx)
}

// trySources asks each source in turn, until one gives a reply to pass on.
func (f *fetch) trySources(ctx context.Context) error {
	var failure *upstreamReply // the latest error response, which is passed on if no source does better
	var err error
	for _, s := range f.route(f.job) {
		var reply *upstreamReply
		started := time.Now()
		reply, err = f.ask(ctx, s)
		if ctx.Err() != nil {
			reply.close()
			return ctx.Err()
		}
		if err == nil && reply.isFinal() {
			return f.accept(ctx, reply)
		}
		f.metrics.fetched(s, reply, err)
		if err == nil {
			failure = reply.buffered()
			err = fmt.Errorf("%s answered %d", s, reply.Status)
			continue
		}
		if final := f.handleFailure(s, err, time.Since(started)); final != nil {
			return final
		}
	}
	f.logFailure(err)
	return f.giveUp(ctx, failure, err)
}

// handleFailure backs off from a peer that did not answer. It returns the refusal to send
// if the failure settles the request, and nil if the next source should be tried.
func (f *fetch) handleFailure(s source, err error, took time.Duration) error {
	if r, ok := errors.AsType[*refusal](err); ok {
		return r
	}
	if s.peer == nil {
		return nil
	}
	failure, ok := errors.AsType[*origin.Error](err)
	switch {
	case !ok || failure.Status == 0:
		s.peer.backOff(took)
	case s.role == asHolder:
		// A holder answers for its own disk alone, so the file may well exist elsewhere.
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
func (f *fetch) accept(ctx context.Context, reply *upstreamReply) error {
	defer reply.close()
	var err error
	switch {
	case reply.Status == http.StatusNotModified:
		f.renew(reply)
	case !f.serveExpired(reply.Status):
		err = f.receive(ctx, reply)
	}
	if ctx.Err() == nil {
		f.metrics.fetched(reply.source, reply, err)
	}
	if err == nil {
		return nil
	}
	if ctx.Err() == nil {
		f.logFailure(err)
		_ = f.handleFailure(reply.source, err, 0) // It is too late for another source.
	}
	return fmt.Errorf("%w: %w", live.ErrOutage, err)
}

// giveUp ends a fetch that no source could serve. It answers with the expired copy if that
// is allowed, and otherwise with failure, the last error response. failure is nil if no
// source sent one.
func (f *fetch) giveUp(ctx context.Context, failure *upstreamReply, cause error) error {
	switch {
	case failure != nil && f.serveExpired(failure.Status):
		return nil
	case failure != nil:
		return f.receive(ctx, failure)
	case !errors.Is(cause, errMismatch) && f.serveExpired(httpcache.NoAnswer):
		return nil
	default:
		return fmt.Errorf("%w: %w", live.ErrOutage, cause)
	}
}

func (f *fetch) logFailure(err error) {
	f.metrics.failureLog.Do(func() { slog.Warn("cannot fetch a missed file", "path", f.job.path, "error", err) })
}
