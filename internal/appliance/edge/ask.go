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

	"cacheadvisor/internal/appliance/httpcache"
	"cacheadvisor/internal/shared/httpmsg"
	"cacheadvisor/internal/shared/origin"
)

// maxErrorPageBytes bounds an error response that is held while other sources are tried.
const maxErrorPageBytes = 64 << 10

// upstreamReply is a source's answer to a fetch.
type upstreamReply struct {
	*origin.Reply
	source         source
	sent, received time.Time
}

// ask sends the job to one source, and returns its reply whatever the status. There is one
// exception: a refusal that a peer makes itself, and does not merely pass on from the
// origin, is an error.
func (f *fetch) ask(ctx context.Context, s source) (*upstreamReply, error) {
	if f.shouldShed(f.job, s, time.Time{}) {
		return nil, errShed
	}
	header := maps.Clone(f.job.header)
	if f.expired.file != nil {
		maps.Copy(header, f.expired.Conditions())
	}
	if f.job.part != "" {
		header.Set("Range", f.job.part)
	}
	forwarded := origin.Forwarded{Path: f.job.path, Query: f.job.query, Header: header}
	sent := f.config.Now()
	response, err := forward(ctx, s, forwarded, f.headerTimeout(s))
	if err != nil {
		return nil, err
	}
	reply := &upstreamReply{Reply: response, source: s, sent: sent, received: f.config.Now()}
	if err := f.check(reply); err != nil {
		reply.close()
		return nil, err
	}
	return reply, nil
}

// headerTimeout returns how long to wait for a source's header. It returns 0 if the
// source's own time-out is enough.
func (f *fetch) headerTimeout(s source) time.Duration {
	switch j := f.job; {
	case s.role == asHolder:
		return min(f.config.PeerTimeout, shortTimeout)
	case j.event == nil || j.isBlockingReload():
		return 0
	case j.isSegment():
		return f.config.PeerTimeout
	default:
		return min(f.config.PeerTimeout, shortTimeout)
	}
}

func forward(ctx context.Context, s source, req origin.Forwarded, headerTimeout time.Duration) (*origin.Reply, error) {
	if headerTimeout == 0 {
		return s.Forward(ctx, req)
	}
	// The body is read under this context, so it is not cancelled on return. It ends with the
	// flight's context.
	ctx, cancel := context.WithCancel(ctx)
	timer := time.AfterFunc(headerTimeout, cancel)
	reply, err := s.Forward(ctx, req)
	if !timer.Stop() && err != nil {
		err = &origin.Error{Location: s.String() + req.Path, Err: fmt.Errorf("no answer for %v", headerTimeout)}
	}
	return reply, err
}

// check returns an error for a reply that cannot be used. It turns a 206 that covers the
// whole file into a 200.
func (f *fetch) check(reply *upstreamReply) error {
	location := reply.source.String() + f.job.path
	switch {
	case reply.source.peer == nil:
		if origin.StatusError(location, reply.Status, reply.Header).Kind == origin.Throttled {
			f.upstream.throttle(f.config.Now())
		}
	case reply.isPeersRefusal():
		return origin.StatusError(location, reply.Status, reply.Header)
	case f.job.item.Query != "" && reply.Header[sawQueryHeader] == nil:
		return origin.StatusError(location, http.StatusMisdirectedRequest, nil)
	}
	reply.Header.Del(sawQueryHeader)

	switch reply.Status {
	case http.StatusOK:
		return f.checkFile(reply, location, reply.Length)
	case http.StatusPartialContent:
		span, total, valid := httpmsg.ParseContentRange(reply.Header.Get("Content-Range"))
		if !valid || f.job.part == "" {
			return fmt.Errorf("%s sent a part that was not asked for", location)
		}
		if span.Length() == total {
			reply.Status = http.StatusOK
			reply.Length = total
			reply.Header.Del("Content-Range")
		}
		return f.checkFile(reply, location, total)
	case http.StatusNotModified:
		if f.expired.file == nil {
			return fmt.Errorf("%s sent 304 to a request without conditions", location)
		}
	}
	return nil
}

// checkFile checks a reply that carries all or part of a file. The size is that of the
// whole file, or -1 if it is unknown.
func (f *fetch) checkFile(reply *upstreamReply, location string, size int64) error {
	// The catalogue may list a gzipped file with its plain size, which is checked as the body
	// is unpacked.
	gzipped := reply.Status == http.StatusOK && origin.IsGzipped(reply.Header)
	if want := f.job.file; want != nil && size >= 0 && size != want.SizeBytes && !gzipped {
		return fmt.Errorf("%s has %d bytes where the catalogue lists %d: %w", location, size, want.SizeBytes, errMismatch)
	}
	// Last-Modified may be the first sign that a live segment is old enough to be a rewind.
	modified, _ := http.ParseTime(reply.Header.Get("Last-Modified"))
	if f.shouldShed(f.job, reply.source, modified) {
		return errShed
	}
	return nil
}

// isPeersRefusal reports whether an error response is the peer's own, and not one that it
// passes on from the origin.
func (reply *upstreamReply) isPeersRefusal() bool {
	status := reply.Header.Get("Cache-Status")
	return reply.Status >= http.StatusBadRequest && (status == "" || strings.HasSuffix(status, refusedDetail))
}

// isFinal reports whether the reply should be used without trying another source.
//
// The origin's refusal of a viewer is final, because a fallback origin might not check the
// viewer at all. A 429 or 503 that a peer passes on is final too, because asking the origin
// again would add to its load.
func (reply *upstreamReply) isFinal() bool {
	overloaded := reply.Status == http.StatusTooManyRequests || reply.Status == http.StatusServiceUnavailable
	if overloaded {
		return reply.source.peer != nil
	}
	return !httpcache.IsServerFailure(reply.Status)
}

// buffered reads an error page into memory and frees its connection, so that the reply can
// be kept while other sources are tried. A page that is too long is dropped.
func (reply *upstreamReply) buffered() *upstreamReply {
	page, err := io.ReadAll(io.LimitReader(reply.Body, maxErrorPageBytes))
	reply.close()
	if err != nil || len(page) == maxErrorPageBytes {
		page = nil
		reply.Header.Del("Content-Encoding")
	}
	reply.Body = io.NopCloser(bytes.NewReader(page))
	reply.Length = int64(len(page))
	return reply
}

func (reply *upstreamReply) close() {
	if reply != nil {
		_ = reply.Body.Close() // It was only read.
	}
}
