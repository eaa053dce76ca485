package server

import (
	"errors"
	"net/http"
	"strconv"
	"strings"
	"sync/atomic"
	"time"

	"golang.org/x/net/http/httpguts"
)

const (
	// maxHeldBytes is how much of a body is held back before the header is written. A body
	// that ends within it gets a Content-Length.
	maxHeldBytes = 2 << 10
	// maxOutputBytes is how much output is gathered before it is sent.
	maxOutputBytes = 2 * maxHeldBytes
)

var errWrongLength = errors.New("the body does not have the length that its header states")

// plainWriter is the http.ResponseWriter of a plain connection.
type plainWriter struct {
	conn   *conn
	header http.Header
	output []byte // what is ready to be sent
	held   []byte // the start of the body, until the header is written

	sender fileSender

	exchangeState
}

// exchangeState is the part of a plainWriter that lasts for one response.
type exchangeState struct {
	status     int
	headOnly   bool
	oldClient  bool // HTTP/1.0, which has no chunks
	headerDone bool
	chunked    bool
	closing    bool
	left       int64 // of the stated length; -1 if none is stated
	err        error
}

func (w *plainWriter) begin(r *http.Request) {
	clear(w.header)
	w.held = w.held[:0]
	w.exchangeState = exchangeState{headOnly: r.Method == http.MethodHead, oldClient: r.ProtoMinor == 0, closing: r.Close, left: -1}
}

func (w *plainWriter) Header() http.Header { return w.header }

func (w *plainWriter) WriteHeader(status int) {
	if w.status == 0 {
		w.status = status
	}
}

func (w *plainWriter) statusHasBody() bool {
	return w.status != http.StatusNoContent && w.status != http.StatusNotModified
}

// endsWithClose reports whether only the end of the connection marks the end of the body.
func (w *plainWriter) endsWithClose() bool { return w.headerDone && w.left < 0 && !w.chunked }

func (w *plainWriter) Write(p []byte) (int, error) {
	w.WriteHeader(http.StatusOK)
	if !w.headerDone && len(w.held)+len(p) <= maxHeldBytes {
		w.held = append(w.held, p...)
		return len(p), nil
	}
	w.writeHeader()
	w.writeBody(p)
	if w.err != nil {
		return 0, w.err
	}
	return len(p), nil
}

// FlushError is what http.ResponseController calls to flush.
func (w *plainWriter) FlushError() error {
	w.writeHeader()
	w.send(nil)
	return w.err
}

// finish ends the response. After an error the connection must be closed.
func (w *plainWriter) finish() error {
	if !w.headerDone && w.header["Content-Length"] == nil && (!w.headOnly || len(w.held) > 0) {
		w.header["Content-Length"] = []string{strconv.Itoa(len(w.held))}
	}
	w.writeHeader()
	if w.chunked {
		w.output = append(w.output, "0\r\n\r\n"...)
	}
	w.send(nil)
	if w.err == nil && w.left > 0 {
		return errWrongLength
	}
	return w.err
}

// writeHeader adds the header, and the body that was held back, to the output. It acts once.
func (w *plainWriter) writeHeader() {
	if w.headerDone {
		return
	}
	w.headerDone = true
	w.WriteHeader(http.StatusOK)
	w.chooseFraming()
	out := appendStatusLine(w.output, w.status)
	for name, values := range w.header {
		for _, value := range values {
			out = appendField(out, name, value)
		}
	}
	if w.header["Date"] == nil {
		out = appendField(out, "Date", currentDate())
	}
	if w.chunked {
		out = appendField(out, "Transfer-Encoding", "chunked")
	}
	if w.closing {
		out = appendField(out, "Connection", "close")
	} else if w.oldClient {
		out = appendField(out, "Connection", "keep-alive")
	}
	out = append(out, "\r\n"...)
	w.output = out
	w.writeBody(w.held)
}

// chooseFraming decides how the client will know where the body ends.
func (w *plainWriter) chooseFraming() {
	if connection := w.header["Connection"]; connection != nil {
		w.closing = w.closing || httpguts.HeaderValuesContainsToken(connection, "close")
		delete(w.header, "Connection")
	}
	w.closing = w.closing || w.conn.server.stopping.Load()
	length := w.header["Content-Length"]
	switch {
	case !w.statusHasBody():
		delete(w.header, "Content-Length")
		w.headOnly = true
		w.left = 0
	case w.headOnly:
		w.left = 0
	case length != nil:
		w.left, w.err = strconv.ParseInt(length[0], 10, 64)
	case w.oldClient:
		w.closing = true
	default:
		w.chunked = true
	}
}

var lineBreaks = strings.NewReplacer("\r", " ", "\n", " ")

func appendStatusLine(out []byte, status int) []byte {
	out = append(out, "HTTP/1.1 "...)
	out = strconv.AppendInt(out, int64(status), 10)
	out = append(out, ' ')
	out = append(out, http.StatusText(status)...)
	return append(out, "\r\n"...)
}

func appendField(out []byte, name, value string) []byte {
	if strings.IndexByte(value, '\n') >= 0 || strings.IndexByte(value, '\r') >= 0 {
		value = lineBreaks.Replace(value)
	}
	out = append(out, name...)
	out = append(out, ": "...)
	out = append(out, value...)
	return append(out, "\r\n"...)
}

func (w *plainWriter) writeBody(p []byte) {
	if len(p) == 0 || w.headOnly || !w.countBody(int64(len(p))) {
		return
	}
	if w.chunked {
		w.output = strconv.AppendInt(w.output, int64(len(p)), 16)
		w.output = append(w.output, "\r\n"...)
	}
	if len(w.output)+len(p) <= maxOutputBytes {
		w.output = append(w.output, p...)
	} else {
		w.send(p)
	}
	if w.chunked {
		w.output = append(w.output, "\r\n"...)
	}
}

// countBody counts bytes against the stated length, and reports whether they may be sent.
func (w *plainWriter) countBody(bytes int64) bool {
	if w.left >= 0 && bytes > w.left {
		w.err = errWrongLength
	} else if w.left >= 0 {
		w.left -= bytes
	}
	return w.err == nil
}

// send writes the output, and then more.
func (w *plainWriter) send(more []byte) {
	if w.err == nil && len(w.output)+len(more) > 0 {
		w.err = w.conn.writeBoth(w.output, more)
	}
	w.output = w.output[:0]
}

// sendFile sends the output and a part of a file, which count towards a stated length.
func (w *plainWriter) sendFile(part *filePart) error {
	w.writeHeader()
	if w.left < 0 {
		return errWrongLength
	}
	if !w.headOnly && w.countBody(part.length) {
		w.err = w.sender.send(w.conn, w.output, part)
		w.output = w.output[:0]
	}
	return w.err
}

type formattedDate struct {
	second int64
	text   string
}

var lastDate atomic.Pointer[formattedDate]

// currentDate formats the time once a second.
func currentDate() string {
	now := time.Now()
	date := lastDate.Load()
	if date == nil || date.second != now.Unix() {
		date = &formattedDate{second: now.Unix(), text: now.UTC().Format(http.TimeFormat)}
		lastDate.Store(date)
	}
	return date.text
}
