package edge

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"sync/atomic"

	"cacheadvisor/internal/appliance/edge/shelf"
	"cacheadvisor/internal/appliance/live"
	"cacheadvisor/internal/shared/catalog"
	"cacheadvisor/internal/shared/httpcache"
	"cacheadvisor/internal/shared/origin"
)

const maxPlaylistBytes = 16 << 20

// refill is a viewer's miss in a live event, which the refiller may hold through an outage.
func (e *Edge) refill(ctx context.Context, q request) (o object, err error) {
	if extension(q.path) == ".m3u8" && !q.isBlockingReload() {
		return e.refillPlaylist(ctx, q)
	}
	err = e.config.Refiller.Hold(ctx, *q.event, q.path, func() (err error) {
		o.close()
		o, err = e.miss(ctx, q)
		if err == nil && isOutage(o.Status) {
			return live.ErrOutage
		}
		return err
	})
	if o.Status != 0 {
		return o, nil // If the outage outlasted the hold, this is upstream's last word on it.
	}
	return o, err
}

func isOutage(status int) bool {
	return httpcache.IsServerFailure(status) || status == http.StatusTooManyRequests
}

func (e *Edge) refillPlaylist(ctx context.Context, q request) (object, error) {
	if _, err := e.plan(q); err != nil {
		return object{}, err
	}
	up := &liveUpstream{edge: e, query: q.query, header: e.upstreamHeader(q.header)}
	up.header.Del("Accept-Encoding")
	text, err := e.config.Refiller.Playlist(ctx, *q.event, q.path, up)
	last := up.lastPlaylist.Load()
	if other, ok := errors.AsType[*otherAnswerError](err); ok {
		last, text = &other.object, other.body
	} else if err != nil {
		return object{}, err
	}
	o := *last
	o.Size = int64(len(text))
	o.stream = bytes.NewReader(text)
	return o, nil
}

// tellOwners has the other owners fetch a segment that has just entered the
// PoP. Viewers' misses reach only the first, and each must have them all.
func (e *Edge) tellOwners(j *job, h *head) {
	if !h.Owned || h.inPoP {
		return
	}
	for _, s := range e.peerSources(asOwner, len(j.owners), j.owners) {
		ctx, cancel := context.WithTimeout(context.Background(), briefWait)
		reply, err := s.Forward(ctx, origin.Forwarded{Method: http.MethodHead, Path: j.path, Query: j.query, Header: j.header})
		if err != nil {
			s.peer.rest(0)
		} else {
			_ = reply.Body.Close() // It is empty.
		}
		cancel()
	}
}

// liveUpstream implements live.Upstream, with one viewer's query and credentials.
type liveUpstream struct {
	edge   *Edge
	query  string
	header http.Header
	// lastPlaylist is the response that Playlist last read, without its body.
	lastPlaylist atomic.Pointer[object]
}

// otherAnswerError is a response that is not the file, such as a refusal or a redirect.
type otherAnswerError struct {
	object object
	body   []byte
}

func (a *otherAnswerError) Error() string {
	return fmt.Sprintf("upstream answered %d", a.object.Status)
}

func (a *otherAnswerError) Is(target error) bool {
	return target == live.ErrOutage && isOutage(a.object.Status)
}

// fetch takes paths from playlists, so it reaches only what a running event covers.
func (u *liveUpstream) fetch(ctx context.Context, path, query string) (object, error) {
	path, err := catalog.CleanPath(path)
	if err != nil {
		return object{}, errBadPath
	}
	q := request{path: path, query: query, header: u.header, now: u.edge.config.Now()}
	q.event = live.EventOf(u.edge.fleet.Load().LiveEvents, path, q.now)
	if q.event == nil {
		return object{}, errNotFound
	}
	return u.edge.fetchOwn(ctx, q)
}

func (u *liveUpstream) Playlist(ctx context.Context, path string) ([]byte, error) {
	o, err := u.fetch(ctx, path, u.query)
	if err != nil {
		return nil, err
	}
	defer o.close()
	header := o.Fields.Header()
	body := o.reader(ctx)
	if origin.IsGzipped(header) {
		body = origin.Gunzip(header, body)
	}
	text, err := io.ReadAll(io.LimitReader(body, maxPlaylistBytes+1))
	switch {
	case err != nil:
		return nil, fmt.Errorf("%w: %w", live.ErrOutage, err)
	case len(text) > maxPlaylistBytes:
		return nil, fmt.Errorf("playlist %s is over %d bytes", path, maxPlaylistBytes)
	}
	described := object{Item: o.Item, result: o.result, cacheStatus: o.cacheStatus, cause: o.cause, cookies: o.cookies}
	described.Fields = httpcache.FieldsOf(header)
	if o.Status != http.StatusOK {
		return nil, &otherAnswerError{described, text}
	}
	u.lastPlaylist.Store(&described)
	return text, nil
}

func (u *liveUpstream) Prefetch(ctx context.Context, segment *url.URL) (int64, error) {
	o, err := u.fetch(ctx, segment.Path, segment.RawQuery)
	if err != nil {
		return 0, err
	}
	defer o.close()
	if o.Status != http.StatusOK {
		return 0, &otherAnswerError{object: object{Item: shelf.Item{Response: o.Response}}}
	}
	return io.Copy(io.Discard, o.reader(ctx))
}
