package server

import (
	"errors"
	"io"

	"golang.org/x/sys/unix"
)

const canSendFile = true

// sendFile writes the header that was kept back, then the part. net.TCPConn's
// own sendfile moves the file's position, so the readers of a file that is
// still arriving could not share it, and it sends the header in its own packet.
func (c *conn) sendFile(part *filePart) (err error) {
	header, file := c.header, int(part.file.Fd())
	c.header = c.header[:0]
	c.allowWrite()
	waitErr := c.socket.Write(func(socket uintptr) (done bool) {
		for part.length > 0 && (err == nil || errors.Is(err, unix.EINTR)) {
			var n int
			if len(header) > 0 {
				n, err = unix.SendmsgN(int(socket), header, nil, nil, unix.MSG_MORE|unix.MSG_NOSIGNAL)
				header = header[max(n, 0):]
				continue
			}
			n, err = unix.Sendfile(int(socket), file, &part.offset, int(min(part.length, 1<<30)))
			if part.length -= int64(max(n, 0)); n == 0 && err == nil {
				err = io.ErrUnexpectedEOF
			}
		}
		if !errors.Is(err, unix.EAGAIN) {
			return true
		}
		// The socket wakes only once the client has made room, which is progress.
		err = nil
		c.allowWrite()
		return false
	})
	return errors.Join(err, waitErr)
}
