package logline

import (
	"cmp"
	"encoding/hex"
	"errors"
	"fmt"
	"net/http"
	"net/netip"
	"regexp"
	"strconv"
	"strings"
	"time"

	"cacheadvisor/internal/ingest/value"
	"cacheadvisor/internal/shared/plays"
)

const (
	// commonLogTime is the layout of nginx's $time_local.
	commonLogTime = "02/Jan/2006:15:04:05 -0700"
	// commonLogSeconds is the index of the seconds in that layout.
	commonLogSeconds = len("02/Jan/2006:15:04:")

	minStatus = 100
	maxStatus = 999
	// maxCountDigits and maxCount bound a response at 100 TB.
	maxCountDigits = 14
	maxCount       = 1e14
)

// builder makes a Request from the text of a line's fields. It remembers the
// last time that it read, because the next line usually repeats it.
type builder struct {
	order value.Order
	zone  *time.Location

	request       Request
	lastTime      string
	lastWasCommon bool // lastTime is in the layout commonLogTime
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

// startsWithClock matches a time of day that has no date in front of it.
var startsWithClock = regexp.MustCompile(`^\d\d?[:.h]\d\d|^\d{4,6}$`)

func (b *builder) readTime(f *record) error {
	text, date := f.text[fieldTime], f.text[fieldDate]
	switch {
	case date == "":
	case text == "" && len(date) <= len(time.DateOnly) && strings.ContainsAny(date, "-/."):
		return fmt.Errorf("%s has no time of day: name the field that has with --log-field time=NAME", value.Quote(date))
	case text == "":
		text = date
	case len(text) < len(time.DateOnly) || startsWithClock.MatchString(text):
		text = date + " " + text
	}
	if text != "" && text == b.lastTime {
		return nil
	}
	at, isCommon := b.readCommonLogTime(text)
	if !isCommon {
		var err error
		at, err = b.readAnyTime(text, f.inUTC)
		if err != nil {
			return err
		}
	}
	b.request.At = at.UTC()
	b.lastTime = text
	b.lastWasCommon = isCommon
	return nil
}

// readCommonLogTime is a shortcut for the layout that most logs have. If only the
// seconds differ from those of the last line, it parses nothing else.
func (b *builder) readCommonLogTime(text string) (at time.Time, ok bool) {
	if len(text) != len(commonLogTime) || text[2] != '/' {
		return at, false
	}
	const start, end = commonLogSeconds, commonLogSeconds + 2
	if b.lastWasCommon && text[:start] == b.lastTime[:start] && text[end:] == b.lastTime[end:] {
		if second, err := strconv.ParseUint(text[start:end], 10, 8); err == nil && second < 60 {
			return time.Unix(b.request.At.Unix()/60*60+int64(second), 0), true
		}
	}
	at, err := time.Parse(commonLogTime, text)
	return at, err == nil && value.Plausible(at)
}

func (b *builder) readAnyTime(text string, inUTC bool) (time.Time, error) {
	zone := b.zone
	if inUTC {
		zone = time.UTC
	}
	at, err := value.Instant(strings.Trim(text, "[]"), b.order, zone)
	if errors.Is(err, value.ErrDateOrder) {
		// Reading on would count the later days of each month, and drop the first twelve.
		return at, &LogError{err}
	}
	return at, err
}

// readAnswer reads the status and the size.
func (r *Request) readAnswer(f *record) error {
	text := statusDigits(f.text[fieldStatus])
	status, ok := parseCount(text)
	switch {
	case f.lacksStatus:
		status = http.StatusOK
	case text == "-1": // HAProxy's status for a request that got no answer
		status = 0
	case !ok || text == "" || status > maxStatus || 0 < status && status < minStatus:
		return fmt.Errorf("status %s is not a number of three digits", value.Quote(text))
	}
	r.Status = int(status)

	if f.text[fieldBytes] == "" && r.succeeded() {
		return errors.New("the line has no bytes")
	}
	r.Bytes, ok = parseCount(withoutQuotes(f.text[fieldBytes]))
	if !ok {
		return fmt.Errorf("size %s is not a number of bytes", value.Quote(f.text[fieldBytes]))
	}
	return nil
}

// statusDigits returns the code in a status such as 200, "200", 200 OK or TCP_HIT/200.
func statusDigits(text string) string {
	if len(text) == len("200") {
		return text
	}
	word, _, _ := strings.Cut(withoutQuotes(text), " ")
	if cacheStatus, code, found := strings.Cut(word, "/"); found && strings.Contains(cacheStatus, "_") {
		return code
	}
	return word
}

func withoutQuotes(text string) string {
	return strings.TrimSuffix(strings.TrimPrefix(text, `"`), `"`)
}

var methodShape = regexp.MustCompile(`^[A-Za-z-]+$`)

// readTarget reads the method, the host and the path.
func (r *Request) readTarget(f *record) error {
	method := f.text[fieldMethod]
	target := f.get(fieldPath)
	if line := f.text[fieldRequest]; strings.HasPrefix(line, "/") {
		target = line // Logstash's "request" is the target alone.
	} else if line != "" {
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
		// A request that was nonsense has an error status, and needs no method or path.
	case r.Path == "":
		return errors.New("the request has no path")
	case !r.isGet && !methodShape.MatchString(method):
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
	looksLikeHost := loggedHost == "" && strings.ContainsAny(first, ".:")
	if hasSlash && (first == loggedHost || looksLikeHost) {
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
		lead := 0 // the length of what comes before two hex digits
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
		r.FileSize, _ = parseCount(f.text[fieldLength])
		return
	}
	span, total, _ := strings.Cut(strings.TrimLeft(f.get(fieldRange), "bytes= "), "/")
	first, _, _ := strings.Cut(span, "-")
	r.FileSize, _ = parseCount(total)
	r.Offset = plays.UnknownOffset
	if offset, ok := parseCount(first); ok && first != "" {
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
	// HAProxy adds the port to an IPv6 address without brackets.
	withoutPort := first[:strings.LastIndexByte(first, ':')]
	if !isAddress(first) && isAddress(withoutPort) {
		return withoutPort
	}
	return first
}

// parseCount reads a whole number that is not negative. No text, or a dash, is 0.
func parseCount(s string) (n int64, ok bool) {
	if s == "-" {
		return 0, true
	}
	if len(s) > maxCountDigits {
		return 0, false
	}
	for _, c := range []byte(s) {
		if c < '0' || c > '9' {
			return parseExportedCount(s)
		}
		n = n*10 + int64(c-'0')
	}
	return n, true
}

// parseExportedCount reads the 1500.0 or 1,500,000 of a log that has been through another program.
func parseExportedCount(s string) (n int64, ok bool) {
	n, err := value.Int(s, cmp.Or(value.MarkOf(s), value.Point))
	if err != nil || n < 0 || n >= maxCount {
		return 0, false
	}
	return n, true
}
