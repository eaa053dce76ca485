// Package logline reads the lines of access logs, from web servers, caches and
// CDNs. It recognises a log's format by its lines. It does no I/O, so the importer
// and an appliance that follows its cache's log both use it.
//
// A line goes through three steps. A wrapper, such as a syslog header, is taken
// off. A format splits what is left into fields. The builder then makes a Request
// of the fields. known.go lists the wrappers, the formats and the fields' names.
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

// Options say what a log's lines do not show. The zero value suits most logs.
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

// LogError is a fault of the whole log, and not of one line. Reading on would
// give a wrong count.
type LogError struct{ cause error }

func (e *LogError) Error() string { return e.cause.Error() }
func (e *LogError) Unwrap() error { return e.cause }

// mismatchError is a line that does not have the shape of a format.
type mismatchError string

func (e mismatchError) Error() string { return string(e) }

// format splits a line into fields.
type format interface {
	split(line string, r *record) error
}

// Parser reads the lines of one log, in order. It is not safe for concurrent use.
type Parser struct {
	builder
	given  names
	record record

	// Until a line has been read, each candidate is tried inside each wrapper.
	candidates   []format
	takesHeaders bool // a #Fields line or a header row sets the format
	sawSoftware  bool

	format  format
	wrapper *wrapper // nil for bare lines
}

// NewParser returns a Parser for one log.
func NewParser(o Options) (*Parser, error) {
	given, err := parseNames(o.Fields)
	if err != nil {
		return nil, err
	}
	p := &Parser{given: given, builder: builder{order: o.DateOrder, zone: o.Zone}}
	name := strings.ToLower(o.Format)
	isAuto := name == "" || name == "auto"
	isNamed := func(names string) bool { return isAuto || slices.Contains(strings.Fields(names), name) }

	p.takesHeaders = isNamed("cloudfront w3c csv")
	if isNamed("json jsonl fastly cloudflare") {
		p.candidates = append(p.candidates, &jsonFormat{names: given})
	}
	if isNamed("combined common nginx apache varnishncsa varnish") {
		p.candidates = append(p.candidates, &combined{})
	}
	for i, f := range formats {
		if isNamed(f.names) {
			p.candidates = append(p.candidates, builtIn()[i])
		}
	}
	if len(p.candidates) == 0 && !p.takesHeaders {
		t, err := compile(o.Format, given)
		if err != nil {
			return nil, fmt.Errorf("--log-format: %w", err)
		}
		p.candidates = []format{t}
	}
	return p, nil
}

func listOfFormats() string {
	list := "combined, json, csv, w3c, cloudfront"
	for _, f := range formats {
		list += ", " + strings.ReplaceAll(f.names, " ", ", ")
	}
	return list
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
	req, err := p.parseAs(p.wrapper, p.format, line)
	if h, ok := p.format.(*headed); ok && err != nil && (h.repeatsHeader() || strings.Join(h.values, "") == "") {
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
	p.format = &headed{titles: titles, given: p.given, named: p.sawSoftware}
	p.wrapper = nil
	return nil
}

// detect keeps the first wrapper and format that read the line. If none does, it
// returns the error of one that got as far as the line's values.
func (p *Parser) detect(line string) (*Request, error) {
	var around []*wrapper
	for i := range wrappers {
		if _, ok := wrappers[i].unwrap(line); ok {
			around = append(around, &wrappers[i])
		}
	}
	if _, isOwn := p.onlyCandidate().(*template); isOwn {
		// The user's format describes the whole line, unless that fails.
		around = slices.Insert(around, 0, nil)
	} else {
		around = append(around, nil)
	}

	var cause error
	for _, w := range around {
		for _, candidate := range p.candidates {
			req, err := p.parseAs(w, candidate, line)
			if err == nil {
				p.wrapper = w
				p.format = candidate
				return req, nil
			}
			if _, isFatal := errors.AsType[*LogError](err); isFatal {
				return nil, err
			}
			if cause == nil && p.explains(candidate, err) {
				cause = err
			}
		}
	}
	if p.takesHeaders && cause == nil {
		h, err := headerRow(line, p.given)
		if h != nil {
			p.format = h
		}
		if h != nil || err != nil {
			return nil, err
		}
	}
	switch {
	case cause != nil:
		return nil, cause
	case len(p.candidates) == 0:
		return nil, errors.New("no #Fields line or header row has said what the columns are")
	}
	return nil, errors.New("the line is in no known format")
}

func (p *Parser) onlyCandidate() format {
	if len(p.candidates) != 1 {
		return nil
	}
	return p.candidates[0]
}

// explains reports whether a candidate's error is worth showing. Almost any words
// fit a loose format such as Squid's, so there the status must have been found.
func (p *Parser) explains(candidate format, err error) bool {
	if p.onlyCandidate() != nil {
		return true
	}
	if _, isMismatch := errors.AsType[mismatchError](err); isMismatch {
		return false
	}
	_, isTemplate := candidate.(*template)
	status, _ := count(p.record.text[fieldStatus])
	return !isTemplate || 100 <= status && status < 600
}

func (p *Parser) parseAs(w *wrapper, f format, line string) (*Request, error) {
	p.record = record{}
	if w != nil {
		inner, ok := w.unwrap(line)
		if !ok {
			return nil, mismatchError("the line lacks the wrapper that the others have: " + w.name)
		}
		line = inner
	}
	if err := f.split(line, &p.record); err != nil {
		return nil, err
	}
	// Our own fills are no demand, under whatever name the User-Agent is logged.
	if p.record.text[fieldAgent] == "" && strings.Contains(line, ownAgent+"/") {
		p.record.text[fieldAgent] = ownAgent
	}
	return p.build(&p.record)
}
