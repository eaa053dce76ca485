// Package logline reads the lines of access logs, from web servers, caches and
// CDNs. It recognises a log's format by its lines. It does no I/O, so the importer
// and an appliance that follows its cache's log both use it.
//
// Start at Parser.Parse. It takes off any wrappers, such as a syslog header. A format
// then splits the rest into a record of text fields, and build.go turns the record
// into a Request. The first line that can be read fixes the wrappers and the format.
//
// # Adding a log format
//
// No other package needs to change. Add a row to one of the tables in known.go:
//
//   - formats, if the fields come in a fixed order. Write it as nginx's log_format.
//   - vendors, if the fields have names, as in JSON, key=value pairs, CSV or Parquet.
//   - wrappers, if a log shipper puts something around each line.
//
// Then add a sample line to knownLogs in logline_test.go, which tries it inside every
// wrapper. A syntax that no row can describe needs a type that implements format, and
// an entry in candidatesFor.
package logline

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/spf13/pflag"

	"cacheadvisor/internal/ingest/value"
)

// Options settle what cannot be told from a log's lines. The zero value suits most logs.
type Options struct {
	Format string            // a format's name, or a format string; empty to tell by the lines
	Fields map[string]string // the log's own name for a field such as "path"

	Zone      *time.Location // of times that name none, unless the format fixes it
	DateOrder value.Order
}

// AddFlags adds --log-format and --log-field.
func (o *Options) AddFlags(flags *pflag.FlagSet) {
	flags.StringVar(&o.Format, "log-format", "",
		listOfFormats()+", or the `format` string of nginx, Apache or varnishncsa (default: tell by the lines)")
	flags.StringToStringVar(&o.Fields, "log-field", nil,
		"the log's own name for a field, as `field=name`; the fields are "+listOfFields())
}

// LogError is a fault of the whole log, and not of one line. The caller must stop,
// because the remaining lines would give a wrong count.
type LogError struct{ cause error }

func (e *LogError) Error() string { return e.cause.Error() }
func (e *LogError) Unwrap() error { return e.cause }

// mismatchError reports that a line does not have the shape of a format.
type mismatchError string

func (e mismatchError) Error() string { return string(e) }

// format splits a line into fields.
type format interface {
	split(line string, r *record) error
}

// Parser reads the lines of one log, in order. It is not safe for concurrent use.
type Parser struct {
	builder
	given  names // from --log-field
	record record

	// candidates are the formats to try until one has read a line.
	candidates   []format
	takesHeaders bool // a #Fields line or a header row may set the format
	sawSoftware  bool // there was a #Software line

	format   format     // nil until a line has been read
	wrappers []*wrapper // the outermost first
}

// NewParser returns a Parser for one log.
func NewParser(o Options) (*Parser, error) {
	given, err := parseNames(o.Fields)
	if err != nil {
		return nil, err
	}
	p := &Parser{given: given, builder: builder{order: o.DateOrder, zone: o.Zone}}
	p.takesHeaders = selects(o.Format, "cloudfront w3c csv")
	p.candidates = candidatesFor(o.Format, given)
	if len(p.candidates) == 0 && !p.takesHeaders {
		own, err := compile(o.Format, given)
		if err != nil {
			return nil, fmt.Errorf("--log-format: %w", err)
		}
		p.candidates = []format{own}
	}
	return p, nil
}

// selects reports whether a value of --log-format allows the format that has the given
// names, which are separated by spaces.
func selects(flag, formatNames string) bool {
	flag = strings.ToLower(flag)
	return flag == "" || flag == "auto" || slices.Contains(strings.Fields(formatNames), flag)
}

// candidatesFor returns the built-in formats that a value of --log-format allows, in
// the order in which to try them.
func candidatesFor(flag string, given names) []format {
	var candidates []format
	if selects(flag, "json jsonl fastly cloudflare") {
		candidates = append(candidates, &keyed{names: given, readPairs: (*keyed).readJSON})
	}
	if selects(flag, "combined common nginx apache varnishncsa varnish") {
		candidates = append(candidates, &combined{})
	}
	for i, f := range formats {
		if selects(flag, f.names) {
			candidates = append(candidates, builtIn()[i])
		}
	}
	if selects(flag, "ltsv") {
		candidates = append(candidates, &keyed{names: given, readPairs: (*keyed).readLTSV})
	}
	if selects(flag, "logfmt") {
		candidates = append(candidates, &keyed{names: given, readPairs: (*keyed).readLogfmt})
	}
	return candidates
}

func listOfFormats() string {
	list := []string{"combined", "json", "logfmt", "ltsv", "csv", "w3c", "cloudfront"}
	for _, f := range formats {
		list = append(list, strings.Fields(f.names)...)
	}
	return strings.Join(list, ", ")
}

// Parse reads the next line. The Request is valid until the next call. It is nil,
// with no error, for a line that holds no request, such as a comment or a header.
// After any error but a LogError, the caller may go on to the next line.
func (p *Parser) Parse(line string) (*Request, error) {
	switch {
	case strings.TrimSpace(line) == "":
		return nil, nil
	case line[0] == '#':
		return nil, p.readDirective(line)
	case p.format == nil:
		return p.detect(line)
	}
	req, err := p.parseAs(p.wrappers, p.format, line)
	if h, ok := p.format.(*headed); ok && err != nil && h.isHeaderOrBlank() {
		return nil, nil
	}
	return req, err
}

// ParseRow is Parse for a log that is already in columns, such as a Parquet file.
// Every call must give the same titles.
func (p *Parser) ParseRow(titles, values []string) (*Request, error) {
	h, ok := p.format.(*headed)
	if !ok {
		h = &headed{titles: titles, given: p.given}
		p.format = h
	}
	p.record = record{}
	if err := h.fill(&p.record, values); err != nil {
		return nil, err
	}
	return p.build(&p.record)
}

// LacksStatus reports whether the last line had no status, and was taken as a success.
func (p *Parser) LacksStatus() bool { return p.record.lacksStatus && p.given[fieldStatus] != noField }

// readDirective takes a line that starts with '#'. In logs that were joined, the
// columns may change midway.
func (p *Parser) readDirective(line string) error {
	p.sawSoftware = p.sawSoftware || strings.HasPrefix(line, "#Software:")
	list, ok := strings.CutPrefix(line, "#Fields:")
	if !ok || !p.takesHeaders {
		return nil
	}
	titles := strings.Fields(list)
	if _, err := p.given.resolve(titles, nil); err != nil {
		return &LogError{err}
	}
	p.format = &headed{titles: titles, given: p.given, hasSoftwareLine: p.sawSoftware}
	p.wrappers = nil
	return nil
}

// detect keeps the first wrappers and format that read the line. If none do, it
// returns the error of a format that got as far as the line's values.
func (p *Parser) detect(line string) (*Request, error) {
	wrappings := wrappingsOf(line, maxWrappers)
	if _, isTemplate := p.onlyCandidate().(*template); isTemplate {
		// A format that the user gave most likely describes the whole line.
		slices.Reverse(wrappings)
	}
	var cause error
	for _, wrapping := range wrappings {
		for _, candidate := range p.candidates {
			req, err := p.parseAs(wrapping, candidate, line)
			if err == nil {
				p.wrappers = wrapping
				p.format = candidate
				return req, nil
			}
			if _, isFatal := errors.AsType[*LogError](err); isFatal {
				return nil, err
			}
			if cause == nil && p.isWorthShowing(candidate, err) {
				cause = err
			}
		}
	}
	if cause != nil {
		return nil, cause
	}
	return nil, p.detectHeaderRow(line)
}

// maxWrappers is how many wrappers may lie inside each other, as when a container's
// JSON record is sent on by syslog.
const maxWrappers = 3

// wrappingsOf lists every sequence of at most depth wrappers that fits the line.
// Each comes before the shorter ones that it starts with, so the empty one is last.
func wrappingsOf(line string, depth int) [][]*wrapper {
	var all [][]*wrapper
	for i := 0; depth > 0 && i < len(wrappers); i++ {
		inner, fits := wrappers[i].unwrap(line)
		if !fits {
			continue
		}
		for _, inside := range wrappingsOf(inner, depth-1) {
			all = append(all, append([]*wrapper{&wrappers[i]}, inside...))
		}
	}
	return append(all, nil)
}

// detectHeaderRow is the last resort for a line that no format reads.
func (p *Parser) detectHeaderRow(line string) error {
	if p.takesHeaders {
		h, err := headerRow(line, p.given)
		if err != nil {
			return err
		}
		if h != nil {
			p.format = h
			return nil
		}
	}
	if len(p.candidates) == 0 {
		return errors.New("no #Fields line or header row has said what the columns are")
	}
	return errors.New("the line is in no known format")
}

func (p *Parser) onlyCandidate() format {
	if len(p.candidates) != 1 {
		return nil
	}
	return p.candidates[0]
}

// isWorthShowing reports whether a candidate's error suggests that the line is in its
// format. Almost any words fit a loose template such as Squid's, so a template must
// at least have found a status.
func (p *Parser) isWorthShowing(candidate format, err error) bool {
	if p.onlyCandidate() != nil {
		return true
	}
	if _, isMismatch := errors.AsType[mismatchError](err); isMismatch {
		return false
	}
	_, isTemplate := candidate.(*template)
	status, _ := parseCount(p.record.text[fieldStatus])
	return !isTemplate || minStatus <= status && status < 600
}

func (p *Parser) parseAs(wrapping []*wrapper, f format, line string) (*Request, error) {
	p.record = record{}
	for _, w := range wrapping {
		inner, fits := w.unwrap(line)
		if !fits {
			return nil, mismatchError("the line lacks the wrapper that the others have: " + w.name)
		}
		line = inner
	}
	if err := f.split(line, &p.record); err != nil {
		return nil, err
	}
	// Our own fills must not count as demand, even if the User-Agent is in an unknown field.
	if p.record.text[fieldAgent] == "" && strings.Contains(line, ownAgent+"/") {
		p.record.text[fieldAgent] = ownAgent
	}
	return p.build(&p.record)
}
