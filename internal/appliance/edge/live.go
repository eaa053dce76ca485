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

	"cacheadvisor/internal/appliance/edge/copystore"
	"cacheadvisor/internal/appliance/httpcache"
	"cacheadvisor/internal/appliance/live"
	"cacheadvisor/internal/shared/catalog"
	"cacheadvisor/internal/shared/origin"
)

const maxPlaylistBytes = 16 << 20

// refill answers a viewer's miss in a live event. During an outage the refiller may hold
// the request, and try it again.
func (e *Edge) refill(ctx context.Context, req request) (obj object, err error) {
	if extension(req.path) == ".m3u8" && !req.isBlockingReload() {
		return e.refillPlaylist(ctx, req)
	}
	err = e.config.Refiller.Hold(ctx, *req.event, req.path, func() (err error) {
		obj.close()
		obj, err = e.miss(ctx, req)
		if err == nil && isOutage(obj.Status) {
			return live.ErrOutage
		}
		return err
	})
	if obj.Status != 0 {
		return obj, nil // If the outage outlasted the hold, this is upstream's last error response.
	}
	return obj, err
}

func isOutage(status int) bool {
	return httpcache.IsServerFailure(status) || status == http.StatusTooManyRequests
}

// refillPlaylist answers with the playlist that the refiller makes of upstream's.
func (e *Edge) refillPlaylist(ctx context.Context, req request) (object, error) {
	if _, err := e.newJob(req); err != nil {
		return object{}, err
	}
	up := &liveUpstream{edge: e, query: req.query, header: e.upstreamHeader(req.header)}
	up.header.Del("Accept-Encoding")
	text, err := e.config.Refiller.Playlist(ctx, *req.event, req.path, up)
	last := up.lastPlaylist.Load()
	if other, ok := errors.AsType[*otherAnswerError](err); ok {
		last = &other.object
		text = other.body
	} else if err != nil {
		return object{}, err
	}
	obj := *last
	obj.Size = int64(len(text))
	obj.stream = bytes.NewReader(text)
	return obj, nil
}

// tellOwners has the other owners of a live rendition fetch a segment that has just entered
// the PoP. Viewers' misses reach only the first owner, but every owner must hold every
// segment, so that it can take over.
func (e *Edge) tellOwners(j *job, h *head) {
	if !h.Owned || h.inPoP {
		return
	}
	for _, s := range e.peerSources(asOwner, len(j.owners), j.owners) {
		ctx, cancel := context.WithTimeout(context.Background(), shortTimeout)
		reply, err := s.Forward(ctx, origin.Forwarded{Method: http.MethodHead, Path: j.path, Query: j.query, Header: j.header})
		if err != nil {
			s.peer.backOff(0)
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

func (e *otherAnswerError) Error() string {
	return fmt.Sprintf("upstream answered %d", e.object.Status)
}

func (e *otherAnswerError) Is(target error) bool {
	return target == live.ErrOutage && isOutage(e.object.Status)
}

// fetch gets a file for the refiller. The path comes from a playlist and is not trusted, so
// only the files of a running event can be reached.
func (u *liveUpstream) fetch(ctx context.Context, path, query string) (object, error) {
	path, err := catalog.CleanPath(path)
	if err != nil {
		return object{}, errBadPath
	}
	req := request{path: path, query: query, header: u.header, now: u.edge.config.Now()}
	req.event = live.EventOf(u.edge.fleet.Load().LiveEvents, path, req.now)
	if req.event == nil {
		return object{}, errNotFound
	}
	return u.edge.findForSelf(ctx, req)
}

func (u *liveUpstream) Playlist(ctx context.Context, path string) ([]byte, error) {
	obj, err := u.fetch(ctx, path, u.query)
	if err != nil {
		return nil, err
	}
	defer obj.close()
	header := obj.Fields.Header()
	body := obj.reader(ctx)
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
	described := object{Item: obj.Item, result: obj.result, cacheStatus: obj.cacheStatus, cause: obj.cause, cookies: obj.cookies}
	described.Fields = httpcache.FieldsOf(header)
	if obj.Status != http.StatusOK {
		return nil, &otherAnswerError{object: described, body: text}
	}
	u.lastPlaylist.Store(&described)
	return text, nil
}

func (u *liveUpstream) Prefetch(ctx context.Context, segment *url.URL) (int64, error) {
	obj, err := u.fetch(ctx, segment.Path, segment.RawQuery)
	if err != nil {
		return 0, err
	}
	defer obj.close()
	if obj.Status != http.StatusOK {
		return 0, &otherAnswerError{object: object{Item: copystore.Item{Response: obj.Response}}}
	}
	return io.Copy(io.Discard, obj.reader(ctx))
}
