package server

import (
	"errors"
	"io"

	"golang.org/x/sys/unix"
)

const canSendFile = true

// fileSender is the state of send, which is kept so that a call allocates nothing.
type fileSender struct {
	conn   *conn
	header []byte
	part   *filePart
	file   int
	done   bool
	err    error
	try    func(socket uintptr)
}

// send writes a header and then the part. net.TCPConn's own sendfile moves the
// file's position, so the readers of a file that is still arriving could not
// share it, and it sends the header in a packet of its own.
func (s *fileSender) send(c *conn, header []byte, part *filePart) error {
	if s.try == nil {
		s.try = func(socket uintptr) { s.done = s.sendUntilFull(socket) }
	}
	s.conn = c
	s.header, s.part = header, part
	s.file = int(part.file.Fd())
	s.err = nil
	before := int64(len(header)) + part.length
	// A small file fits into the socket at once, and needs no deadline.
	err := c.socket.Control(s.try)
	if err == nil && !s.done {
		err = c.socket.Write(s.sendUntilFull)
	}
	c.server.sentBytes.Add(before - int64(len(s.header)) - part.length)
	return errors.Join(s.err, err)
}

// sendUntilFull reports false if it has to wait for the client to read.
func (s *fileSender) sendUntilFull(socket uintptr) (done bool) {
	part := s.part
	for part.length > 0 && (s.err == nil || errors.Is(s.err, unix.EINTR)) {
		var n int
		if len(s.header) > 0 {
			n, s.err = unix.SendmsgN(int(socket), s.header, nil, nil, unix.MSG_MORE|unix.MSG_NOSIGNAL)
			s.header = s.header[max(n, 0):]
			continue
		}
		n, s.err = unix.Sendfile(int(socket), s.file, &part.offset, int(min(part.length, 1<<30)))
		part.length -= int64(max(n, 0))
		if n == 0 && s.err == nil {
			s.err = io.ErrUnexpectedEOF
		}
	}
	if !errors.Is(s.err, unix.EAGAIN) {
		return true
	}
	// The socket wakes only once the client has made room, which is progress.
	s.err = nil
	s.conn.allowWrite()
	return false
}
