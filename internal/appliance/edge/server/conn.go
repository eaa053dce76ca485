package server

import (
	"errors"
	"io"
	"net"
	"sync"
	"syscall"
	"time"
)

// conn is a client's connection. Every write has a deadline, and a response's
// header can be kept back to leave in one packet with the start of its file.
type conn struct {
	net.Conn
	server  *Server
	socket  syscall.RawConn // nil if the listener is not TCP
	surplus bool            // accepted past the limit

	firstRequest, closed sync.Once

	// Only the goroutine that serves a plain HTTP/1 connection sets these.
	holding bool
	header  []byte
}

func newConn(accepted net.Conn, s *Server, surplus bool) *conn {
	c := &conn{Conn: accepted, server: s, surplus: surplus}
	if tcp, ok := accepted.(*net.TCPConn); ok {
		c.socket, _ = tcp.SyscallConn() // Without it, files are copied.
	}
	s.unused.Store(c, nil)
	return c
}

func (c *conn) Write(p []byte) (int, error) {
	if c.holding {
		c.header = append(c.header, p...)
		return len(p), nil
	}
	c.allowWrite()
	n, err := c.Conn.Write(p)
	c.server.sentBytes.Add(int64(n))
	return n, err
}

// allowWrite gives the client IdleTimeout to take what is written next.
func (c *conn) allowWrite() {
	// If this fails the connection is closed, and the write says so.
	_ = c.SetWriteDeadline(time.Now().Add(c.server.limits.IdleTimeout))
}

// ReadFrom is where net/http hands over the body of a plain HTTP/1 response.
func (c *conn) ReadFrom(src io.Reader) (int64, error) {
	part, ok := src.(*filePart)
	if !ok {
		return io.Copy(struct{ io.Writer }{c}, src)
	}
	before := part.length
	err := c.sendFile(part)
	c.server.sentBytes.Add(before - part.length)
	return before - part.length, err
}

// CloseWrite lets net/http deliver a refusal before it drops the connection.
func (c *conn) CloseWrite() error {
	if tcp, ok := c.Conn.(*net.TCPConn); ok {
		return tcp.CloseWrite()
	}
	return errors.ErrUnsupported
}

func (c *conn) Close() error {
	c.closed.Do(func() {
		c.server.connections.Add(-1)
		c.server.unused.Delete(c)
	})
	return c.Conn.Close()
}

// reset closes the connection and discards what the kernel has yet to send.
func (c *conn) reset() {
	// Either call fails only if the connection is gone already.
	if tcp, ok := c.Conn.(*net.TCPConn); ok {
		_ = tcp.SetLinger(0)
	}
	_ = c.Close()
}
