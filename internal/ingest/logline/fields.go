package logline

import (
	"errors"
	"fmt"
	"net/http"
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
}

func (c *columns) fill(r *record, values []string) {
	for i, f := range c.fields {
		r.text[f] = values[i]
	}
	r.dialect = c.dialect
}

// choose picks a column for each field that has no name yet, by the vendors' names.
func (n names) choose(titles []string) names {
	byLetters := map[string]string{}
	for _, title := range slices.Backward(titles) {
		if !slices.Contains(n[:], title) {
			byLetters[letters(withoutEnvelope(title))] = title
		}
	}
	pathWasNamed := n[fieldPath] != "" || n[fieldRequest] != ""
	dateWasNamed := n[fieldDate] != ""
	requestWasNamed := n[fieldRequest] != ""
	for f, known := range knownNames {
		for _, name := range known {
			if n[f] == "" && (field(f) != fieldPath || !pathWasNamed) {
				n[f] = byLetters[name]
			}
		}
	}
	if n[fieldPath] != "" && !requestWasNamed {
		// Beside a path, Fastly's "request" is the method alone.
		if n[fieldMethod] == "" {
			n[fieldMethod] = n[fieldRequest]
		}
		n[fieldRequest] = ""
	}
	if letters(n[fieldTime]) != "time" && !dateWasNamed {
		n[fieldDate] = ""
	}
	return n
}

// resolve finds the fields among a log's columns. values is one of its lines.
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
	n = n.choose(titles)
	if err := n.checkNeeded(); err != nil {
		return n, err
	}
	for i, text := range values {
		switch title := titles[i]; {
		case slices.Contains(n[:], title):
		case n[fieldStatus] == "" && mayBeStatus(title, text):
			return n, &LogError{fmt.Errorf("no field is known to hold the status, without which errors would count as demand: "+
				"if %q does, add --log-field status=%[1]s; if the log has none, add --log-field status=%s", title, noField)}
		case n[fieldMethod]+n[fieldRequest] == "" && isMethod(text):
			n[fieldMethod] = title
		}
	}
	return n, nil
}

func (n names) checkNeeded() error {
	var missing string
	switch {
	case n[fieldTime] == "":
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

func mayBeStatus(title, text string) bool {
	first, _, _ := strings.Cut(text, " ")
	code, _ := strconv.Atoi(first)
	return http.StatusText(code) != "" || strings.HasSuffix(letters(title), "status") && cacheWordIn(text) == CacheUnknown
}

func isMethod(text string) bool {
	return slices.Contains([]string{"GET", "HEAD", "POST", "PUT", "DELETE", "OPTIONS", "PURGE"}, text)
}

// columnsOf lays the names out over a line's columns.
func (n names) columnsOf(titles []string) *columns {
	c := &columns{fields: make([]field, len(titles))}
	c.lacksStatus = n[fieldStatus] == "" || n[fieldStatus] == noField
	for i, title := range titles {
		if title != "" {
			c.fields[i] = field(max(0, slices.Index(n[:], title)))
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

func withoutEnvelope(name string) string {
	for {
		outer, inner, nested := strings.Cut(name, ".")
		if !nested || !slices.Contains(envelopes, outer) {
			return name
		}
		name = inner
	}
}
