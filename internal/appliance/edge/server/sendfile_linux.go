package server

import (
	"errors"
	"io"

	"golang.org/x/sys/unix"
)

const canSendFile = true

// fileSender is the state of conn.sendFile, kept so that a call allocates nothing.
type fileSender struct {
	header []byte
	part   *filePart
	file   int
	err    error
	step   func(socket uintptr) (done bool)
}

// sendFile writes a header and then the part. net.TCPConn's own sendfile moves
// the file's position, so the readers of a file that is still arriving could not
// share it, and it sends the header in a packet of its own.
func (c *conn) sendFile(header []byte, part *filePart) error {
	s := &c.sender
	if s.step == nil {
		s.step = c.sendUntilFull
	}
	s.header, s.part = header, part
	s.file = int(part.file.Fd())
	s.err = nil
	before := int64(len(header)) + part.length
	c.allowWrite()
	waitErr := c.socket.Write(s.step)
	c.server.sentBytes.Add(before - int64(len(s.header)) - part.length)
	return errors.Join(s.err, waitErr)
}

// sendUntilFull reports false if it has to wait for the client to read.
func (c *conn) sendUntilFull(socket uintptr) (done bool) {
	s, part := &c.sender, c.sender.part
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
	c.allowWrite()
	return false
}
