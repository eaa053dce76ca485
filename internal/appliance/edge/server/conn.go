package server

import (
	"context"
	"errors"
	"net"
	"sync/atomic"
	"syscall"
	"time"
)

// The states of a connection. A TLS connection stays busy after its first request, because
// from then on net/http knows when to close it.
const (
	idle = iota
	busy
	closedWhileIdle
)

// longAgo is a deadline that ends a read or a write at once.
var longAgo = time.Unix(1, 0)

// conn is a client's connection. Every write has a deadline.
type conn struct {
	net.Conn
	server        *Server
	socket        syscall.RawConn // nil if the listener is not TCP
	surplus       bool            // accepted past the limit
	state         atomic.Int32
	closed        atomic.Bool
	remoteAddress string
	// open ends when the connection is closed, which releases a handler that is waiting.
	open   context.Context
	cancel context.CancelFunc
}

func newConn(accepted net.Conn, s *Server, surplus bool) *conn {
	c := &conn{Conn: accepted, server: s, surplus: surplus, remoteAddress: accepted.RemoteAddr().String()}
	c.open, c.cancel = context.WithCancel(context.Background())
	if tcp, ok := accepted.(*net.TCPConn); ok {
		c.socket, _ = tcp.SyscallConn() // Without it, files are copied.
	}
	s.open.Store(c, nil)
	return c
}

func (c *conn) Write(p []byte) (int, error) {
	c.extendWriteDeadline()
	n, err := c.Conn.Write(p)
	c.server.sentBytes.Add(int64(n))
	return n, err
}

// writeBoth writes two buffers with one system call.
func (c *conn) writeBoth(first, second []byte) error {
	c.extendWriteDeadline()
	buffers := net.Buffers{first, second}
	n, err := buffers.WriteTo(c.Conn)
	c.server.sentBytes.Add(n)
	return err
}

// extendWriteDeadline gives the client IdleTimeout to take what is written next.
func (c *conn) extendWriteDeadline() {
	// If this fails the connection is closed, and the write says so.
	_ = c.SetWriteDeadline(time.Now().Add(c.server.limits.IdleTimeout))
}

// CloseWrite lets a refusal be delivered before the connection is dropped.
func (c *conn) CloseWrite() error {
	if tcp, ok := c.Conn.(*net.TCPConn); ok {
		return tcp.CloseWrite()
	}
	return errors.ErrUnsupported
}

func (c *conn) Close() error {
	if !c.closed.Swap(true) {
		c.server.connections.Add(-1)
		c.server.open.Delete(c)
		c.cancel()
	}
	return c.Conn.Close()
}

func (c *conn) isClosed() bool { return c.closed.Load() }

func (c *conn) closeIfIdle() {
	if c.state.CompareAndSwap(idle, closedWhileIdle) {
		_ = c.Close() // It fails only if the connection is gone already.
	}
}

// reset closes the connection and discards what the kernel has yet to send.
func (c *conn) reset() {
	// Either call fails only if the connection is gone already.
	if tcp, ok := c.Conn.(*net.TCPConn); ok {
		_ = tcp.SetLinger(0)
	}
	_ = c.Close()
}
