package edge

import (
	"context"
	"fmt"
	"io"
	"net/http"

	"cacheadvisor/internal/appliance/edge/shelf"
	"cacheadvisor/internal/appliance/live"
	"cacheadvisor/internal/shared/catalog"
	"cacheadvisor/internal/shared/event"
	"cacheadvisor/internal/shared/origin"
)

const maxPlaylistBytes = 16 << 20

// refill is a viewer's miss in a live event, which the refiller may hold through an outage.
func (e *Edge) refill(ctx context.Context, q request) (o object, err error) {
	if extension(q.path) != ".m3u8" {
		err = e.config.Refiller.Hold(ctx, *q.event, q.path, func() (err error) {
			o.close()
			o, err = e.miss(ctx, q)
			return err
		})
		if err != nil {
			o.close()
		}
		return o, err
	}
	j, err := e.plan(q)
	if err != nil {
		return o, err
	}
	text, err := e.config.Refiller.Playlist(ctx, *q.event, q.path, liveUpstream{e})
	return object{
		Item:   shelf.Item{Path: q.path, Size: int64(len(text)), CacheControl: "no-store", Reencode: j.item.Reencode},
		result: missed, cause: event.NotPlanned, text: append([]byte{}, text...),
		cacheStatus: e.missStatus(head{}, false, event.NotPlanned),
	}, err
}

// tellOwners has the other owners fetch a segment that has just entered the
// PoP. Viewers' misses reach only the first, and each must have them all.
func (e *Edge) tellOwners(j *job, h head) {
	if !h.Owned || h.inPoP {
		return
	}
	for _, s := range e.ask(asOwner, len(j.owners), j.owners) {
		ctx, cancel := context.WithTimeout(context.Background(), briefWait)
		if resp, err := s.peer.Do(ctx, http.MethodHead, j.path, e.claim(asOwner, j.path)); err != nil {
			s.peer.rest(0)
		} else {
			origin.Discard(resp)
		}
		cancel()
	}
}

// liveUpstream implements live.Upstream.
type liveUpstream struct{ edge *Edge }

// fetch takes paths from playlists, so it reaches only what a running event covers.
func (u liveUpstream) fetch(ctx context.Context, path string) (*object, *io.SectionReader, error) {
	path, err := catalog.CleanPath(path)
	if err != nil {
		return nil, nil, errBadPath
	}
	q := request{path: path, event: live.EventOf(u.edge.fleet.Load().LiveEvents, path, u.edge.config.Now())}
	if q.event == nil {
		return nil, nil, errNotFound
	}
	return u.edge.fetchWhole(ctx, q)
}

func (u liveUpstream) Playlist(ctx context.Context, path string) ([]byte, error) {
	o, body, err := u.fetch(ctx, path)
	if err != nil {
		return nil, err
	}
	defer o.close()
	if o.Size > maxPlaylistBytes {
		return nil, fmt.Errorf("playlist %s is over %d bytes", path, maxPlaylistBytes)
	}
	return io.ReadAll(body)
}

func (u liveUpstream) Prefetch(ctx context.Context, path string) (int64, error) {
	o, _, err := u.fetch(ctx, path)
	if err != nil {
		return 0, err
	}
	o.close()
	return o.Size, nil
}
