package server

import (
	"bytes"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"

	"golang.org/x/net/http/httpguts"
)

// requestError is a request that cannot be read, with the response that it calls for.
type requestError struct {
	status int
	text   string
}

func (e *requestError) Error() string { return e.text }

var (
	errMalformed = &requestError{status: http.StatusBadRequest, text: "the request is not valid HTTP"}
	errTooLarge  = &requestError{status: http.StatusRequestHeaderFieldsTooLarge, text: "the request's header is too large"}
	errVersion   = &requestError{status: http.StatusHTTPVersionNotSupported, text: "without TLS, only HTTP/1.0 and HTTP/1.1 are spoken"}
)

// requestReader reads the requests of one connection (RFC 9112). It refuses
// whatever two parsers might read differently, and it never reads past a request
// that has a body, so no request can be smuggled inside another.
type requestReader struct {
	input  *disconnectWatcher
	conn   *conn
	socket socketReader
	buffer []byte // read and not yet parsed

	// These are reused, so a request is valid only until the next is read.
	request *http.Request
	url     url.URL
	values  []string // backs the header's slices
}

func newRequestReader(input *disconnectWatcher) requestReader {
	request := &http.Request{Header: http.Header{}, Body: http.NoBody, ProtoMajor: 1}
	return requestReader{input: input, buffer: make([]byte, 0, maxHeaderBytes), request: request.WithContext(input)}
}

// begin resets the reader for another connection.
func (rr *requestReader) begin(c *conn) {
	rr.conn = c
	rr.buffer = rr.buffer[:0]
	rr.input.early = nil
	rr.request.RemoteAddr = c.remoteAddress
}

func (rr *requestReader) hasUnread() bool { return len(rr.buffer) > 0 || rr.input.early != nil }

// readArrived fills the empty buffer without waiting, and reports whether the socket may hold more.
func (rr *requestReader) readArrived() (more bool, err error) {
	n, err := rr.socket.readArrived(rr.conn, rr.buffer[:cap(rr.buffer)])
	rr.buffer = rr.buffer[:n]
	return n == cap(rr.buffer), err
}

// next waits up to the given time for a request to begin, and then RequestTimeout for the rest of it.
func (rr *requestReader) next(wait time.Duration) (*http.Request, error) {
	searched := 0 // The header does not end before this offset.
	begun := false
	for {
		if end := headEnd(rr.buffer, searched); end > 0 {
			head := string(rr.buffer[:end])
			unread := copy(rr.buffer, rr.buffer[end:])
			rr.buffer = rr.buffer[:unread]
			return rr.request, rr.parse(head)
		}
		if len(rr.buffer) >= maxHeaderBytes {
			return nil, errTooLarge
		}
		if !begun {
			begun = rr.hasUnread()
			if begun {
				wait = rr.conn.server.limits.RequestTimeout
			}
			_ = rr.conn.SetReadDeadline(time.Now().Add(wait)) // If this fails, so does the read.
		}
		// The empty line may begin in the last two bytes, and end in those that are read next.
		searched = max(len(rr.buffer)-len("\n\r"), 0)
		n, err := rr.input.Read(rr.buffer[len(rr.buffer):cap(rr.buffer)])
		if err != nil {
			return nil, err
		}
		rr.buffer = rr.buffer[:len(rr.buffer)+n]
	}
}

// headEnd returns the offset after the first empty line that follows from, or 0.
func headEnd(text []byte, from int) int {
	for {
		newline := bytes.IndexByte(text[from:], '\n')
		if newline < 0 {
			return 0
		}
		from += newline + 1
		for _, empty := range [...]string{"\r\n", "\n"} {
			if bytes.HasPrefix(text[from:], []byte(empty)) {
				return from + len(empty)
			}
		}
	}
}

func cutLine(text string) (line, rest string) {
	line, rest, _ = strings.Cut(text, "\n")
	return strings.TrimSuffix(line, "\r"), rest
}

func (rr *requestReader) parse(head string) error {
	line, fields := cutLine(strings.TrimPrefix(head, "\r\n")) // Old clients send a spare line break.
	if err := rr.parseRequestLine(line); err != nil {
		return err
	}
	if err := rr.parseFields(fields); err != nil {
		return err
	}
	r := rr.request
	hosts := r.Header["Host"]
	if len(hosts) > 1 || len(hosts) == 0 && r.ProtoMinor > 0 {
		return errMalformed
	}
	r.Host = ""
	if len(hosts) == 1 {
		r.Host = hosts[0]
		delete(r.Header, "Host")
	}
	// A body is never read, so all that matters is whether there may be one.
	r.ContentLength = 0
	lengths := r.Header["Content-Length"]
	if r.Header["Transfer-Encoding"] != nil || len(lengths) > 1 || len(lengths) == 1 && lengths[0] != "0" {
		r.ContentLength = -1
	}
	connection := r.Header["Connection"]
	persistent := r.ProtoMinor > 0 || httpguts.HeaderValuesContainsToken(connection, "keep-alive")
	r.Close = !persistent || r.ContentLength != 0 || httpguts.HeaderValuesContainsToken(connection, "close")
	return nil
}

func (rr *requestReader) parseRequestLine(line string) (err error) {
	r := rr.request
	r.Method, line, _ = strings.Cut(line, " ")
	r.RequestURI, r.Proto, _ = strings.Cut(line, " ")
	major, minor, valid := http.ParseHTTPVersion(r.Proto)
	switch {
	case !valid || !httpguts.ValidHeaderFieldName(r.Method):
		return errMalformed
	case major != 1:
		return errVersion
	}
	r.ProtoMinor = minor
	// The usual target needs no decoding, and so no new URL.
	path, query, _ := strings.Cut(r.RequestURI, "?")
	if isPlainPath(path) && isVisibleASCII(query) {
		rr.url = url.URL{Path: path, RawQuery: query}
		r.URL = &rr.url
		return nil
	}
	r.URL, err = url.ParseRequestURI(r.RequestURI)
	if err != nil {
		return errMalformed
	}
	return nil
}

// isPlainPath reports whether a path needs no decoding.
func isPlainPath(path string) bool {
	return strings.HasPrefix(path, "/") && isVisibleASCII(path) && !strings.Contains(path, "%")
}

func isVisibleASCII(text string) bool {
	for i := range len(text) {
		if text[i] <= ' ' || text[i] > '~' {
			return false
		}
	}
	return true
}

func (rr *requestReader) parseFields(text string) error {
	header := rr.request.Header
	clear(header)
	clear(rr.values)
	rr.values = rr.values[:0]
	for {
		var line string
		line, text = cutLine(text)
		if line == "" {
			return nil
		}
		name, value, hasColon := strings.Cut(line, ":")
		if !hasColon || !httpguts.ValidHeaderFieldName(name) || !httpguts.ValidHeaderFieldValue(value) {
			return errMalformed
		}
		name = http.CanonicalHeaderKey(name)
		value = strings.Trim(value, " \t")
		if earlier := header[name]; earlier != nil {
			header[name] = append(earlier, value)
			continue
		}
		rr.values = append(rr.values, value)
		header[name] = slices.Clip(rr.values[len(rr.values)-1:])
	}
}
