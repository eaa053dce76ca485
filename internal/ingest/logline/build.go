package logline

import (
	"cmp"
	"encoding/hex"
	"errors"
	"fmt"
	"net/http"
	"net/netip"
	"strings"
	"time"

	"cacheadvisor/internal/ingest/value"
	"cacheadvisor/internal/shared/plays"
)

const (
	// commonLogTime is the layout of nginx's $time_local.
	commonLogTime = "02/Jan/2006:15:04:05 -0700"
	// maxDigits bounds a response at 100 TB.
	maxDigits = 14
)

// builder makes a Request from the text of a line's fields. It remembers the
// last time that it read, because the next line usually repeats it.
type builder struct {
	order value.Order
	zone  *time.Location

	request  Request
	lastTime string
}

func (b *builder) build(f *record) (*Request, error) {
	req := &b.request
	if err := b.readTime(f); err != nil {
		return nil, err
	}
	if err := req.readAnswer(f); err != nil {
		return nil, err
	}
	if err := req.readTarget(f); err != nil {
		return nil, err
	}
	req.readRange(f)
	req.PoP = f.get(fieldPoP)
	req.Agent = f.get(fieldAgent)
	req.isChecker = isChecker(req.Agent)
	req.Client = firstAddress(cmp.Or(f.get(fieldForwarded), f.get(fieldClient)))
	req.Cache = cacheStatusOf(f.get(fieldCache))
	return req, nil
}

func (b *builder) readTime(f *record) error {
	text := f.text[fieldTime]
	if date := f.text[fieldDate]; date != "" {
		text = date + " " + text
	}
	if text != "" && text == b.lastTime {
		return nil
	}
	var at time.Time
	if len(text) == len(commonLogTime) && text[2] == '/' {
		at, _ = time.Parse(commonLogTime, text) // The general reader below explains a failure.
	}
	if !value.Plausible(at) {
		zone := b.zone
		if f.inUTC {
			zone = time.UTC
		}
		var err error
		at, err = value.Instant(strings.Trim(text, "[]"), b.order, zone)
		if errors.Is(err, value.ErrDateOrder) {
			// The other days of the month would be read, and these left out.
			return &LogError{err}
		}
		if err != nil {
			return err
		}
	}
	b.request.At = at.UTC()
	b.lastTime = text
	return nil
}

// readAnswer reads the status and the size.
func (r *Request) readAnswer(f *record) error {
	text, _, _ := strings.Cut(f.text[fieldStatus], " ") // as in "200 OK"
	status, ok := count(text)
	switch {
	case f.lacksStatus:
		status = http.StatusOK
	case text == "-1": // HAProxy's status for a request that got no answer
		status = 0
	case !ok || text == "" || status > 999:
		return fmt.Errorf("status %s is not a number of three digits", value.Quote(text))
	}
	r.Status = int(status)

	if f.text[fieldBytes] == "" && r.succeeded() {
		return errors.New("the line has no bytes")
	}
	r.Bytes, ok = count(f.text[fieldBytes])
	if !ok {
		return fmt.Errorf("size %s is not a number of bytes", value.Quote(f.text[fieldBytes]))
	}
	return nil
}

// readTarget reads the method, the host and the path.
func (r *Request) readTarget(f *record) error {
	method := f.text[fieldMethod]
	target := f.get(fieldPath)
	if line := f.text[fieldRequest]; line != "" {
		method, target, _ = strings.Cut(line, " ")
		if end := strings.LastIndex(target, " HTTP/"); end >= 0 {
			target = target[:end]
		}
	}
	method, _, _ = strings.Cut(method, " ")
	r.isGet = method == "" || strings.EqualFold(method, http.MethodGet)

	r.Host = f.get(fieldHost)
	if f.escapedTwice {
		target = strings.ReplaceAll(target, "%25", "%")
	}
	if target == "" {
		r.Path = unescape(f.get(fieldDecodedPath), false)
	} else {
		r.Host, target = splitTarget(target, r.Host)
		r.Path = unescape(target, true)
	}

	switch {
	case !r.succeeded():
		// A client that sent nonsense is logged with an error, and that is readable enough.
	case r.Path == "":
		return errors.New("the request has no path")
	case !r.isGet && strings.Trim(strings.ToUpper(method), "ABCDEFGHIJKLMNOPQRSTUVWXYZ-") != "":
		return fmt.Errorf("%s is not an HTTP method", value.Quote(method))
	}
	return nil
}

// splitTarget drops the query, and takes off the host that proxies and CDNs log
// in front of the path. loggedHost is the host from another field, if there is one.
func splitTarget(target, loggedHost string) (host, path string) {
	target, _, _ = strings.Cut(target, "?")
	if strings.HasPrefix(target, "/") {
		return loggedHost, target
	}
	if _, rest, hasScheme := strings.Cut(target, "://"); hasScheme {
		host, path, _ = strings.Cut(rest, "/")
		return host, "/" + path
	}
	first, rest, hasSlash := strings.Cut(target, "/")
	if hasSlash && (first == loggedHost || loggedHost == "" && strings.ContainsAny(first, ".:")) {
		return first, "/" + rest
	}
	return loggedHost, target
}

// unescape undoes the \xHH and \" of a log and, if percent is set, the %HH of a URL.
func unescape(s string, percent bool) string {
	if strings.IndexByte(s, '%') < 0 && strings.IndexByte(s, '\\') < 0 {
		return s
	}
	var out []byte
	for len(s) > 0 {
		lead := 0
		switch {
		case percent && s[0] == '%':
			lead = 1
		case strings.HasPrefix(s, `\x`):
			lead = 2
		case strings.HasPrefix(s, `\"`):
			s = s[1:]
		}
		if lead > 0 && len(s) >= lead+2 {
			if decoded, err := hex.AppendDecode(out, []byte(s[lead:lead+2])); err == nil {
				out = decoded
				s = s[lead+2:]
				continue
			}
		}
		out = append(out, s[0])
		s = s[1:]
	}
	return string(out)
}

// readRange takes "bytes=100-199", "bytes 100-199/5000" or "100". Anything else
// leaves the offset unknown, since a client may send any Range that it likes.
func (r *Request) readRange(f *record) {
	r.Partial = r.Status == http.StatusPartialContent
	if !r.Partial {
		r.Offset = 0
		r.FileSize, _ = count(f.text[fieldLength])
		return
	}
	span, total, _ := strings.Cut(strings.TrimLeft(f.get(fieldRange), "bytes= "), "/")
	first, _, _ := strings.Cut(span, "-")
	r.FileSize, _ = count(total)
	r.Offset = plays.UnknownOffset
	if offset, ok := count(first); ok && first != "" {
		r.Offset = offset
	}
}

// firstAddress takes the viewer's address from a list of forwarded ones. It drops
// the port, which changes from one connection to the next.
func firstAddress(list string) string {
	first, _, _ := strings.Cut(list, ",")
	if strings.IndexByte(first, ':') < 0 {
		return first
	}
	if withPort, err := netip.ParseAddrPort(first); err == nil {
		return withPort.Addr().String()
	}
	return first
}

// count reads a whole number that is not negative. No text, or a dash, is 0.
func count(s string) (n int64, ok bool) {
	if s == "-" {
		return 0, true
	}
	if len(s) > maxDigits {
		return 0, false
	}
	for _, c := range []byte(s) {
		if c < '0' || c > '9' {
			return exportedCount(s)
		}
		n = n*10 + int64(c-'0')
	}
	return n, true
}

// exportedCount reads the 1500.0 or 1,500,000 of a log that has been through another program.
func exportedCount(s string) (n int64, ok bool) {
	n, err := value.Int(s, cmp.Or(value.MarkOf(s), value.Point))
	if err != nil || n < 0 || n >= 1e14 {
		return 0, false
	}
	return n, true
}
