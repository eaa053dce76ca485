package server

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"sync"
	"time"

	"cacheadvisor/internal/shared/retry"
)

const (
	acceptRest = 50 * time.Millisecond
	// lingerTime is how long a client gets to read a refusal before its unread request resets the connection.
	lingerTime = 500 * time.Millisecond
)

// servePlain serves HTTP/1 without TLS until ctx is done.
//
// It does not use net/http's server. For a small file that spends more time on a
// request than the kernel does on sending the file: it allocates the request and
// both headers afresh, and starts and stops a goroutine to watch the connection.
// Here a connection reuses all of those, and is watched only while a handler
// waits. The server takes no request bodies, which keeps the protocol small.
func (s *Server) servePlain(ctx context.Context, l net.Listener, handle Handler) error {
	var sessions sync.WaitGroup
	defer context.AfterFunc(ctx, func() { _ = l.Close() })() // Accept reports that it is closed.
	var failure error
	for ctx.Err() == nil && failure == nil {
		c, err := s.accept(l)
		switch {
		case err == nil:
			sessions.Go(func() { newSession(c).serve(handle) })
		case ctx.Err() != nil:
		case errors.Is(err, net.ErrClosed):
			failure = fmt.Errorf("serve viewers: %w", err)
		default:
			slog.Warn("cannot accept a connection", "error", err) // Usually there are too many open files.
			retry.Sleep(ctx, acceptRest)
		}
	}
	_ = l.Close() // It is probably closed already.
	s.stopping.Store(true)
	s.eachConn((*conn).closeIfIdle)
	overdue := time.AfterFunc(shutdownGrace, func() { s.eachConn((*conn).reset) })
	defer overdue.Stop()
	sessions.Wait()
	return failure
}

// session is the state of a plain connection.
type session struct {
	conn     *conn
	departed *departure
	reader   requestReader
	writer   plainWriter
	response Response
}

func newSession(c *conn) *session {
	s := &session{conn: c, departed: newDeparture(c)}
	s.reader = newRequestReader(s.departed, c)
	s.writer = plainWriter{conn: c, header: http.Header{}}
	s.response = Response{ResponseWriter: &s.writer, conn: c, plain: &s.writer}
	return s
}

func (s *session) serve(handle Handler) {
	defer s.departed.cancel()
	defer s.conn.Close()
	defer func() {
		// A handler panics to break off its response. A client that takes the end
		// of the connection for the end of the body must not see a clean one.
		if recover() != nil && s.writer.endsWithClose() {
			s.conn.reset()
		}
	}()
	wait := s.conn.server.limits.RequestTimeout
	for s.exchange(handle, wait) {
		wait = s.conn.server.limits.IdleTimeout
	}
}

// exchange answers one request, and reports whether another may follow.
func (s *session) exchange(handle Handler, wait time.Duration) bool {
	c := s.conn
	if c.server.stopping.Load() {
		return false
	}
	r, err := s.reader.next(wait)
	if bad, ok := errors.AsType[*requestError](err); ok {
		s.writer.begin(&http.Request{ProtoMinor: 1, Close: true})
		http.Error(&s.writer, bad.text, bad.status)
		_ = s.writer.finish() // The connection ends either way.
		s.linger()
	}
	if err != nil || !c.state.CompareAndSwap(idle, busy) {
		return false
	}
	s.writer.begin(r)
	s.departed.arm()
	c.server.admit(handle, &s.response, r)
	s.departed.disarm()
	if s.writer.finish() != nil {
		return false
	}
	if r.ContentLength != 0 || s.writer.closing && s.reader.hasUnread() {
		s.linger()
	}
	c.state.Store(idle)
	return !s.writer.closing
}

func (s *session) linger() {
	// If any of these fails, the client has gone.
	_ = s.conn.CloseWrite()
	_ = s.conn.SetReadDeadline(time.Now().Add(lingerTime))
	_, _ = io.Copy(io.Discard, s.conn)
}

// departure is a context that ends when the client closes its connection.
// Noticing that takes a goroutine, which starts only when a handler asks for Done.
type departure struct {
	context.Context
	cancel context.CancelFunc
	conn   *conn

	mu       sync.Mutex
	armed    bool          // a handler is running
	watching chan struct{} // closed when the watcher has stopped; nil if there is none
	// early is the first byte of the next request, if the watcher has read it.
	early []byte
}

func newDeparture(c *conn) *departure {
	ctx, cancel := context.WithCancel(context.Background())
	c.onReset.Store(&cancel)
	return &departure{Context: ctx, cancel: cancel, conn: c}
}

func (d *departure) Done() <-chan struct{} {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.armed && d.watching == nil && d.early == nil {
		d.watching = make(chan struct{})
		_ = d.conn.SetReadDeadline(time.Time{}) // If this fails, so does the read.
		go d.watch(d.watching)
	}
	return d.Context.Done()
}

func (d *departure) watch(stopped chan<- struct{}) {
	defer close(stopped)
	first := make([]byte, 1)
	n, err := d.conn.Read(first)
	if n > 0 {
		d.early = first
	} else if timeout, ok := errors.AsType[net.Error](err); !ok || !timeout.Timeout() {
		d.cancel()
	}
}

func (d *departure) arm() {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.armed = true
}

// disarm stops the watcher, so that the session can read again.
func (d *departure) disarm() {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.armed = false
	if d.watching != nil {
		_ = d.conn.SetReadDeadline(longAgo) // If this fails, so has the read.
		<-d.watching
		d.watching = nil
	}
}

// Read continues the connection's input after whatever the watcher took from it.
func (d *departure) Read(p []byte) (int, error) {
	if d.early == nil {
		return d.conn.Read(p)
	}
	n := copy(p, d.early)
	d.early = nil
	return n, nil
}
