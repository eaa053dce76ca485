package live

import (
	"context"
	"errors"
	"net/url"

	"cacheadvisor/internal/shared/protocol"
)

// ErrOutage is wrapped by the error of a fetch that no upstream could answer.
// Any other error, such as a missing or purged file, is final.
var ErrOutage = errors.New("upstream is not answering")

// Upstream is how a Refiller fetches, through the edge's cache. It stays valid after the
// request that it came with has ended, and it merges concurrent fetches of one path.
type Upstream interface {
	// Playlist fetches a playlist afresh.
	Playlist(ctx context.Context, path string) ([]byte, error)
	// Prefetch returns once a segment is in the live cache, at once if it was.
	Prefetch(ctx context.Context, segment *url.URL) (size int64, err error)
}

// Refiller carries the viewers of a live event through an upstream outage. It
// never sees requests from other appliances.
type Refiller interface {
	// Playlist returns the HLS playlist to give to a viewer.
	Playlist(ctx context.Context, event protocol.LiveEvent, path string, up Upstream) ([]byte, error)
	// Hold calls attempt, which starts the fetch of a missed segment, and may call it again
	// while it fails with ErrOutage. It returns the last error.
	Hold(ctx context.Context, event protocol.LiveEvent, path string, attempt func() error) error
}
