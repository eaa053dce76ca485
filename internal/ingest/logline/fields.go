package logline

import (
	"cmp"
	"errors"
	"fmt"
	"net/http"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"unicode"
)

// field is something that a log may say about a request.
type field int

const (
	unused field = iota
	fieldTime
	fieldDate    // where it is apart from the time
	fieldRequest // the method, the target and the protocol
	fieldMethod
	fieldPath
	fieldDecodedPath // a path that the server has already decoded
	fieldHost
	fieldStatus
	fieldBytes
	fieldClient
	fieldForwarded
	fieldAgent
	fieldCache
	fieldPoP
	fieldRange // a Range or Content-Range header, or a first byte
	fieldLength
	fieldCount
)

// fieldWords holds what --log-field calls each field.
var fieldWords = [fieldCount]string{
	fieldTime: "time", fieldDate: "date", fieldRequest: "request", fieldMethod: "method", fieldPath: "path", fieldHost: "host",
	fieldStatus: "status", fieldBytes: "bytes", fieldClient: "client", fieldForwarded: "forwarded_for", fieldAgent: "user_agent",
	fieldCache: "cache_status", fieldPoP: "pop", fieldRange: "range", fieldLength: "length",
}

func listOfFields() string {
	return strings.Join(slices.DeleteFunc(slices.Clone(fieldWords[:]), func(word string) bool { return word == "" }), ", ")
}

// noField is the name that says, in --log-field, that the log lacks a field.
const noField = "none"

// record is a line that has been split into fields.
type record struct {
	text [fieldCount]string
	dialect
}

// dialect holds what a log's kind implies about its fields.
type dialect struct {
	inUTC        bool // times that name no zone are in UTC
	escapedTwice bool // the %20 of a URL is logged as %2520
	lacksStatus  bool
}

// get returns a field's text, or "" for the dash that logs write in place of nothing.
func (r *record) get(f field) string {
	if r.text[f] == "-" {
		return ""
	}
	return r.text[f]
}

// names holds a log's own name for each field.
type names [fieldCount]string

// parseNames reads the value of --log-field.
func parseNames(given map[string]string) (names, error) {
	var n names
	for word, name := range given {
		f := slices.Index(fieldWords[:], strings.ReplaceAll(strings.ToLower(word), "-", "_"))
		if f <= 0 {
			return n, fmt.Errorf("--log-field: %q is not one of %s", word, listOfFields())
		}
		n[f] = strings.TrimPrefix(name, "$")
	}
	return n, nil
}

// columns says which field each of a log's columns holds.
type columns struct {
	fields []field
	dialect
	// suspects holds the titles of the unused columns if the log seems to have no status.
	// It has "" for the other columns. A later line may show that one of them is the status.
	suspects []string
}

func (c *columns) fill(r *record, values []string) error {
	for i, title := range c.suspects {
		if title != "" && mayBeStatus("", values[i]) {
			return askForStatus(title)
		}
	}
	for i, f := range c.fields {
		r.text[f] = values[i]
	}
	r.dialect = c.dialect
	return nil
}

// choose picks a column for each field that has no name yet, by the vendors' names.
func (n names) choose(titles []string) names {
	given := n
	byLetters := map[string]string{}
	for _, title := range slices.Backward(titles) {
		if !slices.Contains(given[:], title) {
			byLetters[letters(withoutEnvelope(title))] = title
		}
	}
	for f, known := range knownNames {
		for _, name := range known {
			n[f] = cmp.Or(n[f], byLetters[name])
		}
	}

	switch {
	case given[fieldRequest] == noField:
		// The path and the method stand as they were found.
	case given[fieldRequest] != "":
		n[fieldPath] = given[fieldPath]
	case n[fieldPath] != "":
		// Beside a path, Fastly's "request" is the method alone.
		n[fieldMethod] = cmp.Or(n[fieldMethod], n[fieldRequest])
		n[fieldRequest] = ""
	}
	// A date goes with a column called "time", or else stands alone.
	if given[fieldDate] == "" && n[fieldTime] != "" && letters(n[fieldTime]) != "time" {
		n[fieldDate] = ""
	}
	return n
}

// requestID matches what some logs have under "request" in place of the request line.
var requestID = regexp.MustCompile(`^[\w-]*\d[\w-]*$`)

// resolve finds the fields among a log's columns. values is one of its lines, or nil.
// It fails unless it finds every field that decides the count.
func (n names) resolve(titles, values []string) (names, error) {
	for _, v := range vendors {
		if v.refusal != "" && v.wrote(titles) {
			return n, &LogError{errors.New(v.refusal)}
		}
	}
	for _, name := range n {
		if name != "" && name != noField && !slices.Contains(titles, name) {
			return n, fmt.Errorf("there is no field %q, which --log-field names", name)
		}
	}
	for i, text := range values {
		if n[fieldRequest] == "" && slices.Contains(knownNames[fieldRequest], letters(titles[i])) && requestID.MatchString(text) {
			n[fieldRequest] = noField
		}
	}
	n = n.choose(titles)
	if err := n.checkNeeded(); err != nil {
		return n, err
	}
	for i, text := range values {
		title := titles[i]
		switch {
		case slices.Contains(n[:], title):
			continue
		case n[fieldStatus] == "" && mayBeStatus(title, text):
			return n, askForStatus(title)
		case n[fieldMethod]+n[fieldRequest] == "" && isMethod(text):
			n[fieldMethod] = title
		}
	}
	return n, nil
}

func askForStatus(title string) error {
	return &LogError{fmt.Errorf("no field is known to hold the status, without which errors would count as demand: "+
		"if %q does, add --log-field status=%[1]s; if the log has none, add --log-field status=%s", title, noField)}
}

func (n names) checkNeeded() error {
	var missing string
	switch {
	case n[fieldTime]+n[fieldDate] == "":
		missing = "time"
	case n[fieldPath]+n[fieldDecodedPath]+n[fieldRequest] == "":
		missing = "path"
	case n[fieldBytes] == "":
		missing = "bytes"
	default:
		return nil
	}
	return fmt.Errorf("no field is known to hold the %s: name it with --log-field %[1]s=NAME", missing)
}

// mayBeStatus reports whether a column's title, or one of its values, looks like a status.
func mayBeStatus(title, text string) bool {
	code, _ := strconv.Atoi(statusDigits(text))
	isNamedStatus := strings.HasSuffix(letters(title), "status") && cacheWordIn(text) == CacheUnknown
	return isNamedStatus || http.StatusText(code) != ""
}

func isMethod(text string) bool {
	return slices.Contains([]string{"GET", "HEAD", "POST", "PUT", "DELETE", "OPTIONS", "PURGE"}, text)
}

// columnsOf says which field each of the titled columns holds.
func (n names) columnsOf(titles []string) *columns {
	c := &columns{fields: make([]field, len(titles))}
	c.lacksStatus = n[fieldStatus] == "" || n[fieldStatus] == noField
	for i, title := range titles {
		if title != "" {
			c.fields[i] = max(unused, field(slices.Index(n[:], title)))
		}
	}
	if n[fieldStatus] == "" {
		c.suspects = make([]string, len(titles))
		for i, title := range titles {
			if c.fields[i] == unused {
				c.suspects[i] = title
			}
		}
	}
	for _, v := range vendors {
		if v.wrote(titles) {
			c.inUTC = c.inUTC || v.inUTC
			c.escapedTwice = c.escapedTwice || v.escapedTwice
		}
	}
	return c
}

// letters reduces a name to its letters and digits, so that cs(User-Agent),
// cs_user_agent and csUserAgent are one name.
func letters(name string) string {
	return strings.Map(func(r rune) rune {
		if unicode.IsLetter(r) || unicode.IsDigit(r) {
			return unicode.ToLower(r)
		}
		return -1
	}, name)
}

// withoutEnvelope turns properties.httpMethod into httpMethod.
func withoutEnvelope(name string) string {
	for {
		outer, inner, nested := strings.Cut(name, ".")
		if !nested || !slices.Contains(envelopes, outer) {
			return name
		}
		name = inner
	}
}
