package gate

import (
	"context"
	"fmt"
	"io"
	"net"
	"slices"
	"sync"
	"time"

	"cacheadvisor/internal/shared/retry"
)

const (
	// lingerTimeout is how long a closed connection waits for the cache to close its end.
	lingerTimeout = time.Minute
	// cutTimeout is how long Cut waits for the cache to close its connections.
	cutTimeout = 5 * time.Second
	// writeTime is how long Cut waits after that, because Traffic Server closes a connection
	// just before it has written the file.
	writeTime = 200 * time.Millisecond
)

// fetches knows which fetches the cache may not have finished with.
//
// A fetch does not end when the gate has written its last byte. Those bytes may
// still lie in the socket. If the filler purged the file now, nginx would then read
// them, store the file and serve it. A cache has surely finished only once it
// sends another request on that connection, or closes it. So each connection
// remembers its last fetch until one of the two happens.
type fetches struct {
	mu   sync.Mutex
	last map[*conn]fetch
	// ended holds the fetches that ended within writeTime, oldest first.
	ended []fetch
}

type fetch struct {
	copy    Copy
	cancel  context.CancelFunc
	endedAt time.Time
}

// begin notes a fetch on the connection that a request's context belongs to.
func (f *fetches) begin(ctx context.Context, c Copy, cancel context.CancelFunc) {
	connection := ctx.Value(connKey{}).(*conn)
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.last == nil {
		f.last = map[*conn]fetch{}
	}
	f.end(connection)
	f.last[connection] = fetch{copy: c, cancel: cancel}
}

// end notes that the cache has finished with a connection's last fetch. The caller holds mu.
func (f *fetches) end(c *conn) {
	now := time.Now()
	for len(f.ended) > 0 && now.Sub(f.ended[0].endedAt) > writeTime {
		f.ended = f.ended[1:]
	}
	if last, ok := f.last[c]; ok {
		last.endedAt = now
		f.ended = append(f.ended, last)
		delete(f.last, c)
	}
}

// Cut ends the fetches of the covered copies, and returns nil once the cache has let go of them.
func (g *Gate) Cut(ctx context.Context, covered func(Copy) bool) error {
	ctx, cancel := context.WithTimeout(ctx, cutTimeout)
	defer cancel()
	for c, last := range g.fetches.cut(covered) {
		select {
		case <-c.gone:
		case <-ctx.Done():
			return fmt.Errorf("the cache has not yet let go of its fetch of %s: %w", last.copy.Path, ctx.Err())
		}
	}
	retry.Sleep(ctx, time.Until(g.fetches.lastEnd(covered).Add(writeTime)))
	return ctx.Err()
}

// cut breaks off the covered fetches, and returns them by their connection.
func (f *fetches) cut(covered func(Copy) bool) map[*conn]fetch {
	f.mu.Lock()
	defer f.mu.Unlock()
	cut := map[*conn]fetch{}
	for c, last := range f.last {
		if covered(last.copy) {
			cut[c] = last
			c.closeWrite()
			last.cancel()
		}
	}
	return cut
}

// lastEnd returns when a covered fetch last ended, or the zero time if none has lately.
func (f *fetches) lastEnd(covered func(Copy) bool) time.Time {
	f.mu.Lock()
	defer f.mu.Unlock()
	for _, ended := range slices.Backward(f.ended) {
		if covered(ended.copy) {
			return ended.endedAt
		}
	}
	return time.Time{}
}

type connKey struct{}

func withConn(ctx context.Context, c net.Conn) context.Context {
	return context.WithValue(ctx, connKey{}, c)
}

func (f *fetches) listen(l net.Listener) net.Listener { return listener{Listener: l, fetches: f} }

type listener struct {
	net.Listener
	fetches *fetches
}

func (l listener) Accept() (net.Conn, error) {
	accepted, err := l.Listener.Accept()
	if err != nil {
		return nil, err
	}
	return &conn{Conn: accepted, fetches: l.fetches, gone: make(chan struct{})}, nil
}

// conn is a connection from the cache.
type conn struct {
	net.Conn
	fetches *fetches
	closing sync.Once
	gone    chan struct{} // closed once both ends of the connection are closed
}

// closeWrite ends the gate's side. The cache sees a body that is cut short, or an
// idle connection that has closed. Either way, it then closes its own side.
func (c *conn) closeWrite() {
	if tcp, ok := c.Conn.(*net.TCPConn); ok {
		_ = tcp.CloseWrite() // It fails only if the connection has ended already.
	}
}

// Close returns at once, but keeps the fetch known until the cache has closed its side.
func (c *conn) Close() error {
	c.closing.Do(func() { go c.linger() })
	return nil
}

// linger waits for the cache to close its side, and then ends the connection's last fetch.
func (c *conn) linger() {
	c.closeWrite()
	_ = c.SetReadDeadline(time.Now().Add(lingerTimeout))
	_, _ = io.Copy(io.Discard, c.Conn)
	if tcp, ok := c.Conn.(*net.TCPConn); ok {
		_ = tcp.SetLinger(0) // A cache that is still not reading must not get the rest later.
	}
	_ = c.Conn.Close()

	c.fetches.mu.Lock()
	defer c.fetches.mu.Unlock()
	c.fetches.end(c)
	close(c.gone)
}
