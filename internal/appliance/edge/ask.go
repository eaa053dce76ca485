package edge

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"maps"
	"net/http"
	"strings"
	"time"

	"cacheadvisor/internal/shared/httpcache"
	"cacheadvisor/internal/shared/origin"
)

// maxErrorPageBytes bounds an error response that is held while other sources are tried.
const maxErrorPageBytes = 64 << 10

// reply is a source's answer to a fetch.
type reply struct {
	*origin.Reply
	source         source
	sent, received time.Time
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
	if a.source.peer != nil && f.job.item.Query != "" && a.Header[sawQueryHeader] == nil {
		return origin.StatusError(location, http.StatusMisdirectedRequest, nil)
	}
	a.Header.Del(sawQueryHeader)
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
	a.Body = io.NopCloser(bytes.NewReader(page))
	a.Length = int64(len(page))
	return a
}

func (a *reply) close() {
	if a != nil {
		_ = a.Body.Close() // It was only read.
	}
}
