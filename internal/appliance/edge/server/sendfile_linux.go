package server

import (
	"errors"
	"io"

	"golang.org/x/sys/unix"
)

const (
	canSendFile = true
	// maxSendfileBytes keeps one call's length within an int on every platform.
	maxSendfileBytes = 1 << 30
)

// fileSender holds the state of send in fields, and builds its closure once, so that a call
// allocates nothing.
type fileSender struct {
	conn   *conn
	header []byte
	part   *filePart
	file   int
	done   bool
	err    error
	try    func(socket uintptr)
}

// send writes a header and then a part of a file. It does not use net.TCPConn's own
// sendfile, which sends the header in a packet of its own. That one also moves the file's
// position, so readers could not share a file.
func (s *fileSender) send(c *conn, header []byte, part *filePart) error {
	if s.try == nil {
		s.try = func(socket uintptr) { s.done = s.sendUntilFull(socket) }
	}
	s.conn = c
	s.header = header
	s.part = part
	s.file = int(part.file.Fd())
	s.err = nil
	before := int64(len(header)) + part.length
	// A small file fits into the socket at once, and needs no deadline.
	err := c.socket.Control(s.try)
	if err == nil && !s.done {
		err = c.socket.Write(s.sendUntilFull)
	}
	unsent := int64(len(s.header)) + part.length
	c.server.sentBytes.Add(before - unsent)
	return errors.Join(s.err, err)
}

// sendUntilFull sends until it is done or has failed, or until the socket is full. In the
// last case it reports false, and is called again once the client has read.
func (s *fileSender) sendUntilFull(socket uintptr) (done bool) {
	part := s.part
	for part.length > 0 && (s.err == nil || errors.Is(s.err, unix.EINTR)) {
		var n int
		if len(s.header) > 0 {
			n, s.err = unix.SendmsgN(int(socket), s.header, nil, nil, unix.MSG_MORE|unix.MSG_NOSIGNAL)
			s.header = s.header[max(n, 0):]
			continue
		}
		n, s.err = unix.Sendfile(int(socket), s.file, &part.offset, int(min(part.length, maxSendfileBytes)))
		part.length -= int64(max(n, 0))
		if n == 0 && s.err == nil {
			s.err = io.ErrUnexpectedEOF
		}
	}
	if !errors.Is(s.err, unix.EAGAIN) {
		return true
	}
	// The next call comes only after the client has read something, so each wait gets a new deadline.
	s.err = nil
	s.conn.extendWriteDeadline()
	return false
}
