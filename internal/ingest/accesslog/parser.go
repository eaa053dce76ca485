package accesslog

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"strings"
	"time"
)

// format splits a line into fields.
type format interface {
	split(line []byte, f *fields) error
}

// parser reads the lines of one log.
type parser struct {
	builder
	naming naming
	fields fields

	format format
	// candidates are tried on each line until one of them has read a line.
	candidates []format
	// takesDirectives means that a #Fields line sets the format.
	takesDirectives bool
}

func newParser(o Options) (*parser, error) {
	n, err := newNaming(o.Fields)
	if err != nil {
		return nil, err
	}
	p := &parser{naming: n, builder: builder{order: o.Reading.DateOrder, zone: o.Reading.Zone}}
	switch strings.ToLower(o.Format) {
	case "", "auto":
		p.candidates, p.takesDirectives = []format{&jsonFormat{given: n}, &ncsa{}}, true
	case "combined", "common", "nginx", "apache", "varnishncsa", "varnish":
		p.format = &ncsa{}
	case "cloudfront", "w3c":
		p.takesDirectives = true
	case "json", "jsonl", "fastly", "cloudflare":
		p.format = &jsonFormat{given: n}
	default:
		if p.format, err = compile(o.Format, n); err != nil {
			return nil, fmt.Errorf("--log-format: %w", err)
		}
	}
	return p, nil
}

// directive takes a line that starts with '#'. In logs that were joined, the
// columns may change midway.
func (p *parser) directive(line []byte) error {
	names, ok := bytes.CutPrefix(line, []byte("#Fields:"))
	if !ok || !p.takesDirectives {
		return nil
	}
	layout, err := p.naming.fieldsOf(strings.Fields(string(names)))
	p.format, p.zone = &w3c{layout: layout}, cmp.Or(p.zone, time.UTC)
	return err
}

// parse returns a Request that is valid until the next call.
func (p *parser) parse(line []byte) (*Request, error) {
	if p.format != nil {
		return p.parseAs(p.format, line)
	}
	if len(p.candidates) == 0 {
		return nil, errors.New("no #Fields line has said what the columns are")
	}
	cause := errNoFormat
	for _, candidate := range p.candidates {
		req, err := p.parseAs(candidate, line)
		if err == nil {
			p.format = candidate
			return req, nil
		}
		if _, foreign := errors.AsType[mismatchError](err); !foreign {
			cause = err
		}
	}
	return nil, cause
}

func (p *parser) parseAs(f format, line []byte) (*Request, error) {
	p.fields = fields{}
	if err := f.split(line, &p.fields); err != nil {
		return nil, err
	}
	return p.build(&p.fields)
}

var errNoFormat = errors.New("this is not the combined format, JSON, or CloudFront's under a #Fields line")

// mismatchError is a line that does not have the shape of a format.
type mismatchError string

func (e mismatchError) Error() string { return string(e) }

// ncsa is the combined format of nginx, Apache and varnishncsa, with anything
// before the time and after the user agent, or the common format that it extends.
type ncsa struct{ combined bool }

const commonFormat = `$client [$time_local] "$request" $status $body_bytes_sent`

var (
	commonTemplate   = mustCompile(commonFormat)
	combinedTemplate = mustCompile(commonFormat + ` "$http_referer" "$http_user_agent"`)
)

func (n *ncsa) split(line []byte, f *fields) error {
	err := combinedTemplate.split(line, f)
	// In a combined log, a line that stops short has been cut off.
	if n.combined = n.combined || err == nil; n.combined {
		return err
	}
	return commonTemplate.split(line, f)
}

// w3c is the extended log format, as CloudFront writes it.
type w3c struct{ layout []field }

func (w *w3c) split(line []byte, f *fields) error {
	separator := []byte{'\t'}
	if !bytes.Contains(line, separator) {
		separator[0] = ' '
	}
	for i, which := range w.layout {
		var more bool
		if f[which], line, more = bytes.Cut(line, separator); !more && i < len(w.layout)-1 {
			return fmt.Errorf("the line has %d of the %d columns that #Fields names", i+1, len(w.layout))
		}
	}
	// CloudFront escapes the URL once more, so that %20 is logged as %2520.
	if bytes.Contains(f[fieldPath], []byte("%25")) {
		f[fieldPath] = bytes.ReplaceAll(f[fieldPath], []byte("%25"), []byte("%"))
	}
	return nil
}
