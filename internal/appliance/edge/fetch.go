package edge

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"strings"
	"sync/atomic"
	"time"

	"cacheadvisor/internal/appliance/edge/flight"
	"cacheadvisor/internal/appliance/edge/shelf"
	"cacheadvisor/internal/appliance/live"
	"cacheadvisor/internal/shared/event"
	"cacheadvisor/internal/shared/origin"
)

// pressureSpan is how long upstream counts as under pressure after it has said so.
const pressureSpan = 5 * time.Second

// head is what the waiters of a flight learn before the body.
type head struct {
	shelf.Item
	source      *source // nil if the file was on the disk after all
	cacheStatus string  // upstream's
	inPoP, kept bool
}

// upstreamLoad bounds the fetches under way.
type upstreamLoad struct {
	limit          int64
	active         atomic.Int64
	throttledUntil atomic.Int64
}

func (u *upstreamLoad) enter() bool {
	if u.active.Add(1) > u.limit {
		u.leave()
		return false
	}
	return true
}

func (u *upstreamLoad) leave() { u.active.Add(-1) }

// underPressure leaves half of the fetches to the live edge.
func (u *upstreamLoad) underPressure(now time.Time) bool {
	return u.active.Load() > u.limit/2 || now.UnixNano() < u.throttledUntil.Load()
}

// fetch is the work of a flight. It tries each source until one sends a header.
func (e *Edge) fetch(ctx context.Context, f *flight.Flight[head], j *job) (err error) {
	defer e.copies.release(&j.item)
	// Another flight may have landed between this request's look at the disk and its Join.
	if o, held := e.findHeld(j.request); held {
		f.Begin(head{Item: o.Item, inPoP: true}, o.file)
		f.Complete(o.Size)
		return nil
	}
	if !e.upstream.enter() {
		return fmt.Errorf("%w: %w", live.ErrOutage, errBusy)
	}
	defer e.upstream.leave()
	for _, s := range e.route(j) {
		var begun bool
		asked := time.Now()
		begun, err = e.fetchFrom(ctx, f, j, s)
		if ctx.Err() != nil {
			return ctx.Err()
		}
		e.metrics.fetched(s, err)
		if err == nil {
			return nil
		}
		if final := e.judge(s, err, time.Since(asked)); final != nil {
			return final
		}
		if begun {
			break
		}
	}
	e.metrics.failures.Do(func() { slog.Warn("cannot fetch a missed file", "path", j.path, "error", err) })
	return fmt.Errorf("%w: %w", live.ErrOutage, err)
}

func (e *Edge) fetchFrom(ctx context.Context, f *flight.Flight[head], j *job, s source) (begun bool, err error) {
	if e.sheds(j, s, time.Time{}) {
		return false, errShed
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	body, err := e.open(ctx, cancel, j, s)
	if err != nil {
		return false, err
	}
	defer body.Close()
	if j.file != nil && body.Size >= 0 && body.Size != j.file.SizeBytes {
		return false, fmt.Errorf("%s sent %d bytes where the catalogue lists %d: %w", s, body.Size, j.file.SizeBytes, errMismatch)
	}
	if e.sheds(j, s, body.LastModified) {
		return false, errShed
	}
	s.version = body.Version
	item, storable := describeFetched(j, body.Info, e.config.CacheTTL, e.config.Now())
	h := head{Item: item, source: &s}
	if s.peer != nil {
		h.cacheStatus = body.Header.Get("Cache-Status")
	}
	// An owner's status has a cause if it had to go outside the PoP itself.
	h.inPoP = s.role == asHolder || s.role == asOwner && !strings.HasSuffix(h.cacheStatus, "detail="+string(event.NotPlanned))
	h.kept = storable && e.worthKeeping(j, &h)
	return true, e.spool(f, j, h, body)
}

// open bounds the wait for a header more tightly than the source's own time-out does.
func (e *Edge) open(ctx context.Context, cancel func(), j *job, s source) (*origin.Object, error) {
	wait := e.config.PeerTimeout
	if s.role == asHolder || j.event != nil && !j.isSegment() {
		wait = min(wait, briefWait)
	} else if j.event == nil {
		return s.Open(ctx, j.path, origin.Request{})
	}
	timer := time.AfterFunc(wait, cancel)
	body, err := s.Open(ctx, j.path, origin.Request{})
	if !timer.Stop() && err != nil {
		err = &origin.Error{Location: s.String() + j.path, Err: fmt.Errorf("no answer for %v", wait)}
	}
	return body, err
}

// judge learns from a failure, and returns the refusal if no other source should be tried.
func (e *Edge) judge(s source, err error, took time.Duration) error {
	if r, ok := errors.AsType[*refusal](err); ok {
		return r
	}
	failure, ok := errors.AsType[*origin.Error](err)
	switch {
	case s.peer != nil && (ok && failure.Status == 0 || errors.Is(err, errMismatch)):
		s.peer.rest(took)
	case !ok || s.role == asHolder:
	case failure.Kind == origin.NotFound:
		return errNotFound
	case failure.Kind == origin.Gone:
		return errGone
	case s.peer != nil && failure.Status == http.StatusTooManyRequests:
		return errShed
	case s.peer == nil && failure.Kind == origin.Throttled:
		e.upstream.throttledUntil.Store(e.config.Now().Add(pressureSpan).UnixNano())
	}
	return nil
}

// sheds reports whether to refuse a rewind rather than take it out of the PoP.
func (e *Edge) sheds(j *job, s source, created time.Time) bool {
	now := e.config.Now()
	return j.isSegment() && !s.inPoP() && e.upstream.underPressure(now) && e.copies.isRewind(j.path, created, now)
}

func (e *Edge) worthKeeping(j *job, h *head) bool {
	switch {
	case j.isSegment():
		return true
	case h.inPoP:
		return false
	case e.fleet.Load().isShield():
		// It has nowhere to send a client, and the region's other edges will ask too.
		return h.Size <= e.copies.size.Load()
	default:
		return e.copies.admit(&h.Item, e.config.Now())
	}
}
