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
	acceptRetryDelay = 50 * time.Millisecond
	// lingerTime is how long a client gets to read a refusal before its unread request resets the connection.
	lingerTime = 500 * time.Millisecond
)

// servePlain serves HTTP/1 without TLS until ctx is done.
//
// It does not use net/http's server, which spends more time on a request for a small file
// than the kernel does on sending the file. For each request, net/http allocates the
// request and both headers, and starts and stops a goroutine to watch the connection. Here
// all of those are reused, and a connection is watched only while a handler waits. The
// server takes no request bodies, which keeps the protocol small.
func (s *Server) servePlain(ctx context.Context, l net.Listener, handle Handler) error {
	var unpolled sync.WaitGroup
	polled := newPoller(s.limits, func(c *conn) bool { return withSession(c, handle, (*session).serveArrived) })
	stopClosing := context.AfterFunc(ctx, func() { _ = l.Close() }) // This makes Accept return.
	defer stopClosing()
	var failure error
	for ctx.Err() == nil && failure == nil {
		c, err := s.accept(l)
		switch {
		case err == nil:
			if !polled.add(c, time.Now().Add(s.limits.RequestTimeout)) {
				unpolled.Go(func() { withSession(c, handle, (*session).serveAll) })
			}
		case ctx.Err() != nil:
		case errors.Is(err, net.ErrClosed):
			failure = fmt.Errorf("serve viewers: %w", err)
		default:
			slog.Warn("cannot accept a connection", "error", err) // Usually there are too many open files.
			retry.Sleep(ctx, acceptRetryDelay)
		}
	}
	_ = l.Close() // It is probably closed already.
	s.stopping.Store(true)
	s.eachConn((*conn).closeIfIdle)
	overdue := time.AfterFunc(shutdownGrace, func() { s.eachConn((*conn).reset) })
	defer overdue.Stop()
	polled.close()
	unpolled.Wait()
	return failure
}

// session holds the buffers that serving a connection takes. Sessions are pooled, and an
// idle connection in the poller holds none.
type session struct {
	conn     *conn
	handle   Handler
	watcher  disconnectWatcher
	reader   requestReader
	writer   plainWriter
	response Response
}

var sessions = sync.Pool{New: func() any {
	s := &session{writer: plainWriter{header: http.Header{}}}
	s.reader = newRequestReader(&s.watcher)
	return s
}}

// withSession lends a session to a connection, and returns what serve returns.
func withSession(c *conn, handle Handler, serve func(*session) bool) bool {
	s, _ := sessions.Get().(*session)
	s.conn = c
	s.handle = handle
	s.watcher.Context = c.open
	s.watcher.conn = c
	s.reader.begin(c)
	s.writer.conn = c
	s.response = Response{ResponseWriter: &s.writer, conn: c, plain: &s.writer, values: s.response.values}
	defer func() {
		if recover() == nil {
			sessions.Put(s)
			return
		}
		// A handler panics to break off its response. A client that takes the end
		// of the connection for the end of the body must not see a clean one.
		if s.writer.endsWithClose() {
			c.reset()
		}
		_ = c.Close() // It fails only if the connection is gone already.
	}()
	return serve(s)
}

// serveArrived answers the requests that have begun to arrive, and reports whether the socket may hold more.
func (s *session) serveArrived() (more bool) {
	more, err := s.reader.readArrived()
	usable := err == nil
	for usable && s.reader.hasUnread() {
		usable = s.exchange(0)
	}
	if !usable {
		_ = s.conn.Close() // It fails only if the connection is gone already.
	}
	return more
}

// serveAll answers requests until the connection ends. It has the signature of
// serveArrived, and always reports false.
func (s *session) serveAll() (more bool) {
	defer s.conn.Close()
	wait := s.conn.server.limits.RequestTimeout
	for s.exchange(wait) {
		wait = s.conn.server.limits.IdleTimeout
	}
	return false
}

// exchange answers one request, and reports whether another may follow. It waits up to the
// given time for the request to begin.
func (s *session) exchange(wait time.Duration) bool {
	c := s.conn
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
	s.response.values = s.response.values[:0]
	s.watcher.arm()
	c.server.admit(s.handle, &s.response, r)
	s.watcher.disarm()
	if s.writer.finish() != nil {
		return false
	}
	if r.ContentLength != 0 || s.writer.closing && s.reader.hasUnread() {
		s.linger()
	}
	c.state.Store(idle)
	return !s.writer.closing && !c.server.stopping.Load()
}

// linger discards the client's input for a moment. Closing a socket with unread input
// resets the connection, and the client could then lose the response.
func (s *session) linger() {
	// If any of these fails, the client has gone.
	_ = s.conn.CloseWrite()
	_ = s.conn.SetReadDeadline(time.Now().Add(lingerTime))
	_, _ = io.Copy(io.Discard, s.conn)
}
