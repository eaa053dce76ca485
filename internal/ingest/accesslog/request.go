package accesslog

import (
	"bytes"
	"encoding/hex"
	"errors"
	"fmt"
	"net/http"
	"time"

	"cacheadvisor/internal/ingest/value"
)

const (
	// ownAgent starts the User-Agent of fills and warming.
	ownAgent = "cacheadvisor-filler"
	// commonLogTime is the layout of $time_local.
	commonLogTime = "02/Jan/2006:15:04:05 -0700"
	// maxDigits bounds a response at 100 TB.
	maxDigits = 14
)

// Request is one line of a log.
type Request struct {
	Line  int
	At    time.Time
	Path  string // percent-decoded and without its query, but not cleaned
	PoP   string // the location that the log names, if any
	Bytes int64  // sent to the viewer

	// Partial marks the answer to a range request. Offset is where it starts,
	// or 0 if the log does not tell.
	Partial bool
	Offset  int64
	// FileSize is the size of the whole file if the log tells it, and else 0.
	FileSize int64

	status   int64
	get, own bool
}

// field is something that a log may say of a request.
type field int

const (
	ignored field = iota
	fieldTime
	fieldDate    // if apart from the time
	fieldRequest // method, target and protocol
	fieldMethod
	fieldPath
	fieldPlainPath // a path that the server has decoded
	fieldStatus
	fieldBytes
	fieldAgent
	fieldPoP
	fieldRange // a Range or Content-Range header, or a first byte
	fieldLength
	fieldCount
)

// fields holds the text of a line's fields; nil for those that it lacks.
type fields [fieldCount][]byte

// builder makes requests of fields. It remembers the last time and PoP, which
// the next line most often repeats.
type builder struct {
	order value.Order
	zone  *time.Location

	request         Request
	stamp, previous []byte
	path            []byte
}

func (b *builder) build(f *fields) (*Request, error) {
	req := &b.request
	if err := b.readTime(f[fieldDate], f[fieldTime]); err != nil {
		return nil, err
	}
	var ok bool
	if req.status, ok = count(f[fieldStatus]); !ok || req.status > 999 {
		return nil, fmt.Errorf("status %s is not a number of three digits", value.Quote(string(f[fieldStatus])))
	}
	if f[fieldStatus] == nil {
		req.status = http.StatusOK
	}
	if req.Bytes, ok = count(f[fieldBytes]); !ok {
		return nil, fmt.Errorf("size %s is not a number of bytes", value.Quote(string(f[fieldBytes])))
	}
	if pop := present(f[fieldPoP]); string(pop) != req.PoP {
		req.PoP = string(pop)
	}
	req.own = bytes.HasPrefix(f[fieldAgent], []byte(ownAgent))
	readRange(req, f)
	return req, b.readTarget(f)
}

func (b *builder) readTime(date, clock []byte) (err error) {
	if b.stamp = append(b.stamp[:0], date...); len(date) > 0 {
		b.stamp = append(b.stamp, ' ')
	}
	if b.stamp = append(b.stamp, clock...); len(b.stamp) > 0 && bytes.Equal(b.stamp, b.previous) {
		return nil
	}
	b.previous = b.previous[:0]
	var at time.Time
	if len(b.stamp) == len(commonLogTime) && b.stamp[2] == '/' {
		at, _ = time.Parse(commonLogTime, string(b.stamp))
	}
	if !value.Plausible(at) {
		if at, err = value.Instant(string(bytes.Trim(b.stamp, "[]")), b.order, b.zone); err != nil {
			return err
		}
	}
	b.request.At, b.stamp, b.previous = at.UTC(), b.previous, b.stamp
	return nil
}

func (b *builder) readTarget(f *fields) error {
	method, target := f[fieldMethod], f[fieldPath]
	if line := f[fieldRequest]; line != nil {
		method, target, _ = bytes.Cut(line, []byte(" "))
		if i := bytes.LastIndex(target, []byte(" HTTP/")); i >= 0 {
			target = target[:i]
		}
	}
	if target == nil && f[fieldPlainPath] != nil {
		b.path = unescape(b.path[:0], f[fieldPlainPath], false)
	} else {
		b.path = unescape(b.path[:0], pathOf(target), true)
	}
	req := &b.request
	method, _, _ = bytes.Cut(method, []byte(" "))
	req.get = len(method) == 0 || bytes.EqualFold(method, []byte(http.MethodGet))
	req.Path = string(b.path)
	// A client that spoke nonsense is logged with an error, which is readable enough.
	switch {
	case req.status != http.StatusOK && req.status != http.StatusPartialContent:
	case len(b.path) == 0:
		return errors.New("the request has no path")
	case !req.get && len(bytes.Trim(bytes.ToUpper(method), "ABCDEFGHIJKLMNOPQRSTUVWXYZ-")) > 0:
		return fmt.Errorf("%s is not an HTTP method", value.Quote(string(method)))
	}
	return nil
}

// pathOf drops the query, and the scheme and host that varnishncsa and proxies log.
func pathOf(target []byte) []byte {
	if i := bytes.IndexByte(target, '?'); i >= 0 {
		target = target[:i]
	}
	if len(target) == 0 || target[0] == '/' {
		return target
	}
	_, rest, hasScheme := bytes.Cut(target, []byte("://"))
	if !hasScheme {
		rest = target
	}
	i := bytes.IndexByte(rest, '/')
	switch {
	case i >= 0 && (hasScheme || bytes.ContainsAny(rest[:i], ".:")):
		return rest[i:]
	case hasScheme:
		return []byte("/")
	}
	return present(target)
}

// unescape undoes the \xHH and \" of a log and, if asked, the %HH of a URL.
func unescape(out, s []byte, percent bool) []byte {
	if bytes.IndexByte(s, '%') < 0 && bytes.IndexByte(s, '\\') < 0 {
		return append(out, s...)
	}
	for len(s) > 0 {
		lead := 0
		switch {
		case percent && s[0] == '%':
			lead = 1
		case bytes.HasPrefix(s, []byte(`\x`)):
			lead = 2
		case bytes.HasPrefix(s, []byte(`\"`)):
			s = s[1:]
		}
		if lead > 0 && len(s) >= lead+2 {
			if decoded, err := hex.AppendDecode(out, s[lead:lead+2]); err == nil {
				out, s = decoded, s[lead+2:]
				continue
			}
		}
		out, s = append(out, s[0]), s[1:]
	}
	return out
}

// readRange takes "bytes=100-199", "bytes 100-199/5000" or "100". It passes
// over anything else, since a client may send any Range that it likes.
func readRange(req *Request, f *fields) {
	req.Partial, req.Offset, req.FileSize = req.status == http.StatusPartialContent, 0, 0
	if !req.Partial {
		req.FileSize, _ = count(f[fieldLength])
		return
	}
	span, total, _ := bytes.Cut(bytes.TrimLeft(f[fieldRange], "bytes= "), []byte("/"))
	first, _, _ := bytes.Cut(span, []byte("-"))
	req.Offset, _ = count(first)
	req.FileSize, _ = count(total)
}

// present returns nil for the dash that logs write in place of nothing.
func present(s []byte) []byte {
	if string(s) == "-" {
		return nil
	}
	return s
}

// count reads digits. Nothing, or a dash, is 0.
func count(s []byte) (n int64, ok bool) {
	for _, c := range present(s) {
		if c < '0' || c > '9' || len(s) > maxDigits {
			return 0, false
		}
		n = n*10 + int64(c-'0')
	}
	return n, true
}
