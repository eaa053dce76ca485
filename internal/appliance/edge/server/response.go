package server

import (
	"errors"
	"io"
	"net/http"
	"slices"
	"sync"
	"time"
)

const copyBufferBytes = 64 << 10

var copyBuffers = sync.Pool{New: func() any { return new([copyBufferBytes]byte) }}

// File is what SendFile needs of an open file.
type File interface {
	io.ReaderAt
	Fd() uintptr
}

// Response is an http.ResponseWriter that can also send a file and be cut.
type Response struct {
	http.ResponseWriter
	conn        *conn
	plain       *plainWriter // nil with TLS
	multiplexed bool         // HTTP/2
	part        filePart
	values      []string // backs the slices that Set puts in the header
}

// Set replaces a field of the header without allocating. The name must be canonical.
func (r *Response) Set(name, value string) {
	r.values = append(r.values, value)
	r.Header()[name] = slices.Clip(r.values[len(r.values)-1:])
}

// Write sends part of the body. With HTTP/2 it sets a deadline on the stream, because a
// client can keep its connection moving while it never opens this stream's flow-control
// window.
func (r *Response) Write(p []byte) (int, error) {
	if r.multiplexed {
		r.setStreamDeadline(time.Now().Add(r.conn.server.limits.IdleTimeout))
	}
	return r.ResponseWriter.Write(p)
}

// Flush sends what has been written so far.
func (r *Response) Flush() error { return http.NewResponseController(r.ResponseWriter).Flush() }

// SendFile sends part of a file at once. The response must have a
// Content-Length. The file's position is not used, so others may share it.
func (r *Response) SendFile(file File, offset, length int64) (sent int64, err error) {
	r.part = filePart{file: file, offset: offset, length: length}
	if !canSendFile || r.plain == nil || r.conn.socket == nil || length == 0 {
		return r.Stream(&r.part)
	}
	err = r.plain.sendFile(&r.part)
	return length - r.part.length, err
}

// Stream sends all that src holds, each piece as it comes.
func (r *Response) Stream(src io.Reader) (sent int64, err error) {
	buffer, _ := copyBuffers.Get().(*[copyBufferBytes]byte)
	defer copyBuffers.Put(buffer)
	return io.CopyBuffer(flushing{r}, src, buffer[:])
}

// Cut ends the response so that the client sees it fail. It may be called from
// any goroutine, but not once the handler has returned.
func (r *Response) Cut() {
	if r.multiplexed {
		r.setStreamDeadline(longAgo)
	} else {
		r.conn.reset()
	}
}

func (r *Response) setStreamDeadline(t time.Time) {
	// HTTP/2 supports this always, and resets the stream when the time comes.
	_ = http.NewResponseController(r.ResponseWriter).SetWriteDeadline(t)
}

// flushing is a writer that flushes after each write.
type flushing struct{ *Response }

func (f flushing) Write(p []byte) (int, error) {
	n, err := f.Response.Write(p)
	if err == nil {
		err = f.Flush()
	}
	return n, err
}

// filePart is what is left to send of a file.
type filePart struct {
	file           File
	offset, length int64
}

func (p *filePart) Read(into []byte) (int, error) {
	if p.length == 0 {
		return 0, io.EOF
	}
	n, err := p.file.ReadAt(into[:min(int64(len(into)), p.length)], p.offset)
	p.offset += int64(n)
	p.length -= int64(n)
	if errors.Is(err, io.EOF) {
		err = io.ErrUnexpectedEOF
	}
	return n, err
}
