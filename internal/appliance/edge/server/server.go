// Package server is an HTTP server for large files and untrusted clients. It bounds what a
// client can hold, sends files without copying them, can cut a response short from another
// goroutine, and counts its connections and bytes. Start at [Server.Serve] and [Response].
//
// With TLS it is a thin layer over net/http. Without TLS it speaks HTTP/1 itself, for
// speed: plain.go gives the reasons, poller_linux.go waits for requests, request.go parses
// them, and writer.go writes the responses.
package server

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"runtime/debug"
	"sync"
	"sync/atomic"
	"time"
)

const (
	maxHeaderBytes = 16 << 10
	// shutdownGrace is how long responses may run on after the server is told to stop.
	shutdownGrace = 5 * time.Second
	// spareConnections is how many connections past the limit are answered with 503. Any more
	// are reset.
	spareConnections = 64
)

// Limits bounds the resources that clients can hold.
type Limits struct {
	MaxConnections int
	// RequestTimeout is the time allowed for the TLS handshake, and for sending a request.
	RequestTimeout time.Duration
	// IdleTimeout closes a connection that neither asks for nor reads anything.
	IdleTimeout time.Duration
}

// Server serves one listener.
type Server struct {
	limits      Limits
	tls         *tls.Config
	connections atomic.Int64
	sentBytes   atomic.Int64
	open        sync.Map // of *conn
	stopping    atomic.Bool
}

// New returns a server that speaks plain HTTP or, given a configuration, TLS with HTTP/2.
func New(limits Limits, config *tls.Config) *Server { return &Server{limits: limits, tls: config} }

// Connections returns the number of open connections.
func (s *Server) Connections() int { return int(s.connections.Load()) }

// SentBytes returns all that has been written to clients.
func (s *Server) SentBytes() int64 { return s.sentBytes.Load() }

type connKey struct{}

// Handler answers a request. Neither argument may be used after it returns.
type Handler func(*Response, *http.Request)

// Serve answers requests until ctx is done, and closes the listener.
func (s *Server) Serve(ctx context.Context, l net.Listener, handle Handler) error {
	if s.tls == nil {
		return s.servePlain(ctx, l, handle)
	}
	return s.serveTLS(ctx, l, handle)
}

func (s *Server) serveTLS(ctx context.Context, l net.Listener, handle Handler) error {
	web := &http.Server{
		Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			c, _ := r.Context().Value(connKey{}).(*conn)
			c.state.Store(busy)
			s.admit(handle, &Response{ResponseWriter: w, conn: c, multiplexed: r.ProtoMajor > 1}, r)
		}),
		TLSConfig:      s.tls.Clone(),
		MaxHeaderBytes: maxHeaderBytes,
		ReadTimeout:    s.limits.RequestTimeout,
		IdleTimeout:    s.limits.IdleTimeout,
		// Anyone can cause a failed handshake, so those must not fill the log.
		ErrorLog: slog.NewLogLogger(slog.Default().Handler(), slog.LevelDebug),
		ConnContext: func(base context.Context, accepted net.Conn) context.Context {
			if secured, ok := accepted.(*tls.Conn); ok {
				accepted = secured.NetConn()
			}
			return context.WithValue(base, connKey{}, accepted)
		},
	}
	// Shutdown would wait for connections that have not sent a request yet, so they are closed
	// here. Steering holds such a connection, and keeps sending viewers until it closes.
	web.RegisterOnShutdown(func() { s.eachConn((*conn).closeIfIdle) })
	stopped := make(chan error, 1)
	go func() { stopped <- web.ServeTLS(listener{Listener: l, server: s}, "", "") }()
	select {
	case err := <-stopped:
		return errors.Join(fmt.Errorf("serve viewers: %w", err), web.Close())
	case <-ctx.Done():
	}
	grace, cancel := context.WithTimeout(context.WithoutCancel(ctx), shutdownGrace)
	defer cancel()
	_ = web.Shutdown(grace) // Close deals with whatever outlasts the grace.
	if err := <-stopped; !errors.Is(err, http.ErrServerClosed) {
		return errors.Join(fmt.Errorf("serve viewers: %w", err), web.Close())
	}
	return web.Close()
}

func (s *Server) eachConn(act func(*conn)) {
	for c := range s.open.Range {
		if c, ok := c.(*conn); ok {
			act(c)
		}
	}
}

// admit calls the handler, unless the connection is past the limit or the request has a
// body that it should not have.
func (s *Server) admit(handle Handler, w *Response, r *http.Request) {
	defer logPanic(r)
	switch {
	case w.conn.surplus:
		w.Header().Set("Connection", "close")
		w.Header().Set("Retry-After", "1")
		http.Error(w, "too many connections", http.StatusServiceUnavailable)
	case r.ContentLength != 0 && r.ProtoMajor == 1 && (r.Method == http.MethodGet || r.Method == http.MethodHead):
		w.Header().Set("Connection", "close")
		http.Error(w, "a request for a file takes no body", http.StatusBadRequest)
	default:
		handle(w, r)
	}
}

// logPanic logs a handler's panic as an error, because net/http's own log goes to the debug
// level. It then aborts the response.
func logPanic(r *http.Request) {
	if cause := recover(); cause != nil {
		if err, _ := cause.(error); !errors.Is(err, http.ErrAbortHandler) {
			slog.Error("a request panicked", "method", r.Method, "cause", cause, "stack", string(debug.Stack()))
		}
		panic(http.ErrAbortHandler)
	}
}

// accept counts connections, and resets those far past the limit.
func (s *Server) accept(l net.Listener) (*conn, error) {
	for {
		accepted, err := l.Accept()
		if err != nil {
			return nil, err
		}
		over := int(s.connections.Add(1)) - s.limits.MaxConnections
		c := newConn(accepted, s, over > 0)
		if over <= spareConnections {
			return c, nil
		}
		c.reset()
	}
}

// listener makes net/http take its connections from Server.accept.
type listener struct {
	net.Listener
	server *Server
}

func (l listener) Accept() (net.Conn, error) {
	c, err := l.server.accept(l.Listener)
	if err != nil {
		return nil, err
	}
	return c, nil
}
