package steering

import (
	"cmp"
	"context"
	"io"
	"net"
	"net/url"
	"sync/atomic"
	"time"

	"cacheadvisor/internal/shared/retry"
)

const (
	tripwireDialTimeout = 2 * time.Second
	tripwireInterval    = time.Second
	maxQuickCloses      = 3
)

// A tripwire holds an idle connection to an appliance. When the process dies
// its kernel closes the connection and refuses the next, so steering knows in a
// round trip and not after three missed reports. An appliance that steering has
// never reached, as behind a firewall, never trips it.
type tripwire struct {
	tripped atomic.Bool
	stop    context.CancelFunc
}

// newTripwire watches the appliance at rawURL until ctx is done or stop is called.
func newTripwire(ctx context.Context, rawURL string) *tripwire {
	ctx, stop := context.WithCancel(ctx)
	t := &tripwire{stop: stop}
	if u, err := url.Parse(rawURL); err == nil && u.Hostname() != "" {
		go t.watch(ctx, net.JoinHostPort(u.Hostname(), cmp.Or(u.Port(), u.Scheme)))
	}
	return t
}

func (t *tripwire) watch(ctx context.Context, address string) {
	dialer := net.Dialer{Timeout: tripwireDialTimeout}
	reached := false
	quickCloses := 0
	for ctx.Err() == nil {
		conn, err := dialer.DialContext(ctx, "tcp", address)
		reached = reached || err == nil
		t.tripped.Store(reached && err != nil)
		if err != nil {
			retry.Sleep(ctx, tripwireInterval)
			continue
		}
		opened := time.Now()
		release := context.AfterFunc(ctx, func() { conn.Close() })
		_, _ = io.Copy(io.Discard, conn) // Only the end matters.
		release()
		conn.Close()
		// A dying process may accept one last connection, so the next dial follows at once.
		// Only a server that keeps closing connections straight away gets a pause.
		quickCloses++
		if time.Since(opened) > tripwireInterval {
			quickCloses = 0
		}
		if quickCloses > maxQuickCloses {
			retry.Sleep(ctx, tripwireInterval)
		}
	}
}
