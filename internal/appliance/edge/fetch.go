package edge

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"maps"
	"net/http"
	"strings"
	"time"

	"cacheadvisor/internal/appliance/edge/flight"
	"cacheadvisor/internal/appliance/live"
	"cacheadvisor/internal/shared/httpcache"
	"cacheadvisor/internal/shared/origin"
)

// maxErrorPageBytes bounds an error response that is held while other sources are tried.
const maxErrorPageBytes = 64 << 10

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

// reply is a source's answer to a fetch.
type reply struct {
	*origin.Reply
	source         source
	sent, received time.Time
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

// ask sends the job to one source. A peer's own refusal is an error, unlike one that it passes on from the origin.
func (f *fetch) ask(ctx context.Context, s source) (*reply, error) {
	if f.sheds(f.job, s, time.Time{}) {
		return nil, errShed
	}
	header := maps.Clone(f.job.header)
	if f.expired.file != nil {
		maps.Copy(header, f.expired.Conditions())
	}
	if f.job.part != "" {
		header.Set("Range", f.job.part)
	}
	a := &reply{source: s, sent: f.config.Now()}
	var err error
	a.Reply, err = forward(ctx, s, origin.Forwarded{Path: f.job.path, Query: f.job.query, Header: header}, f.headerWait(s))
	if err != nil {
		return nil, err
	}
	a.received = f.config.Now()
	if err := f.check(a); err != nil {
		a.close()
		return nil, err
	}
	return a, nil
}

// headerWait bounds the wait for a header more tightly than the source's own time-out does, or is 0.
func (f *fetch) headerWait(s source) time.Duration {
	switch j := f.job; {
	case s.role == asHolder:
		return min(f.config.PeerTimeout, briefWait)
	case j.event == nil || j.isBlockingReload():
		return 0
	case j.isSegment():
		return f.config.PeerTimeout
	default:
		return min(f.config.PeerTimeout, briefWait)
	}
}

func forward(ctx context.Context, s source, req origin.Forwarded, headerWait time.Duration) (*origin.Reply, error) {
	if headerWait == 0 {
		return s.Forward(ctx, req)
	}
	// The body needs the context too, so it is left to end with the flight's.
	ctx, cancel := context.WithCancel(ctx)
	timer := time.AfterFunc(headerWait, cancel)
	reply, err := s.Forward(ctx, req)
	if !timer.Stop() && err != nil {
		err = &origin.Error{Location: s.String() + req.Path, Err: fmt.Errorf("no answer for %v", headerWait)}
	}
	return reply, err
}

// check returns an error for an answer that cannot be used.
func (f *fetch) check(a *reply) error {
	location := a.source.String() + f.job.path
	if a.source.peer != nil && a.isPeersRefusal() {
		return origin.StatusError(location, a.Status, a.Header)
	}
	if a.source.peer == nil && origin.StatusError(location, a.Status, a.Header).Kind == origin.Throttled {
		f.upstream.throttle(f.config.Now())
	}
	size := a.Length
	switch a.Status {
	case http.StatusOK:
	case http.StatusPartialContent:
		span, total, valid := httpcache.ParseContentRange(a.Header.Get("Content-Range"))
		if !valid || f.job.part == "" {
			return fmt.Errorf("%s sent a part that was not asked for", location)
		}
		size = total
		if span.Length() == total {
			a.Status, a.Length = http.StatusOK, total
			a.Header.Del("Content-Range")
		}
	case http.StatusNotModified:
		if f.expired.file == nil {
			return fmt.Errorf("%s sent 304 to a request without conditions", location)
		}
		return nil
	default:
		return nil
	}
	// A gzipped file may be in the catalogue with its plain size.
	unpacks := a.Status == http.StatusOK && origin.IsGzipped(a.Header)
	if want := f.job.file; want != nil && size >= 0 && size != want.SizeBytes && !unpacks {
		return fmt.Errorf("%s has %d bytes where the catalogue lists %d: %w", location, size, want.SizeBytes, errMismatch)
	}
	modified, _ := http.ParseTime(a.Header.Get("Last-Modified"))
	if f.sheds(f.job, a.source, modified) {
		return errShed
	}
	return nil
}

func (a *reply) isPeersRefusal() bool {
	status := a.Header.Get("Cache-Status")
	return a.Status >= http.StatusBadRequest && (status == "" || strings.HasSuffix(status, refusedDetail))
}

// isFinal reports whether to stop asking. The origin's refusal of a viewer is
// final, because a fallback might not check the viewer at all. So is a "later"
// that a peer passes on, because asking the origin again would add to its load.
func (a *reply) isFinal() bool {
	later := a.Status == http.StatusTooManyRequests || a.Status == http.StatusServiceUnavailable
	if later {
		return a.source.peer != nil
	}
	return !httpcache.IsServerFailure(a.Status)
}

// buffered closes the answer, and returns it with its body in memory.
func (a *reply) buffered() *reply {
	page, err := io.ReadAll(io.LimitReader(a.Body, maxErrorPageBytes))
	a.close()
	if err != nil || len(page) == maxErrorPageBytes {
		page = nil
		a.Header.Del("Content-Encoding")
	}
	a.Body, a.Length = io.NopCloser(bytes.NewReader(page)), int64(len(page))
	return a
}

func (a *reply) close() {
	if a != nil {
		_ = a.Body.Close() // It was only read.
	}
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
	case failure.Kind == origin.Gone:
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

// serveExpired answers with the expired copy if it may stand in for upstream's status, which is 0 for no answer.
func (f *fetch) serveExpired(status int) bool {
	if f.expired.file == nil || !f.expired.UsableAfterError(status, f.config.Now()) {
		return false
	}
	h := head{Item: f.expired.Item, audience: httpcache.Anyone, staleStatus: status}
	if status == 0 {
		h.staleStatus = -1
	}
	f.beginWithCopy(h)
	return true
}

// renew answers with the expired copy, which upstream has confirmed.
func (f *fetch) renew(a *reply) {
	a.Status, a.Length = f.expired.Status, f.expired.Size
	a.Header = f.expired.Renewed(a.Header)
	h := f.describe(a)
	h.staleStatus = http.StatusNotModified
	// What is known of the copy's title stays, in case the advisor is away now.
	response := h.Response
	h.Item = f.expired.Item
	h.Response = response
	if h.audience == httpcache.Anyone && h.Key() == f.expired.Key() {
		f.copies.renew(h.Item, f.expired.file.Name(), a.received)
	} else {
		f.copies.discard(f.expired.Key())
	}
	f.beginWithCopy(h)
}

// beginWithCopy hands the file from the disk to the flight.
func (f *fetch) beginWithCopy(h head) {
	h.requester, h.inPoP = f.job, true
	f.flight.Begin(h, f.expired.file)
	f.flight.Complete(h.Size)
	f.expired.file = nil
}
