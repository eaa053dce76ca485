// Package accesslog reads the access logs of web servers, caches and CDNs, and
// turns their requests into demand for titles. It needs no database, and no
// client's address leaves it.
package accesslog

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/spf13/pflag"

	"cacheadvisor/internal/ingest/lines"
	"cacheadvisor/internal/ingest/table"
)

// hopelessLines is how many lines may go by unread before the rest is not tried.
const hopelessLines = 1000

// Options say how a log is written and what its paths stand for.
type Options struct {
	// Reading has flags of its own, which a command may share with its tables.
	Reading table.Options

	Format string            // a name, or a log_format; empty to tell by the lines
	Fields map[string]string // the log's own name for a field such as "path"

	PoP           string // whose requests these are; wins over a location in the log
	Pattern       string // finds the title in a path that the catalogue lacks
	AllowUnmapped bool   // take a log though most of its paths stand for no title
}

// AddFlags adds --log-format, --log-field, --path-pattern and --allow-unmapped.
func (o *Options) AddFlags(flags *pflag.FlagSet) {
	flags.StringVar(&o.Format, "log-format", "",
		"combined, varnishncsa, cloudfront, json, or the `format` string of nginx, Apache or varnishncsa (default: tell by the lines)")
	flags.StringToStringVar(&o.Fields, "log-field", nil,
		"the log's own name for a field, as `field=name`; the fields are "+fieldList)
	flags.StringVar(&o.Pattern, "path-pattern", "", "`pattern` that finds the title in a path, such as /vod/{title}/{bitrate}k/**")
	flags.BoolVar(&o.AllowUnmapped, "allow-unmapped", false, "take a log even if most of its requests are for no title")
}

// Open opens a file or, for "-", returns stdin.
func Open(path string, stdin io.Reader) (io.ReadCloser, error) {
	if path == "-" {
		return io.NopCloser(stdin), nil
	}
	return os.Open(path)
}

// Read calls visit with each request that delivered content to a viewer, in the
// log's order. It fails if most lines are unreadable, and the caller should then
// drop what it was given. name is for messages.
func Read(name string, r io.Reader, o Options, visit func(Request) error) (Stats, error) {
	var stats Stats
	err := scan(r, o, &stats, func(req *Request, _ []byte) error {
		if !stats.admit(req) {
			return nil
		}
		stats.Requests++
		stats.Bytes += req.Bytes
		return visit(*req)
	})
	if err != nil {
		return stats, fmt.Errorf("%s: %w", name, err)
	}
	return stats, nil
}

// scan calls visit with every line that it can read. Neither argument outlives the call.
func scan(r io.Reader, o Options, stats *Stats, visit func(req *Request, line []byte) error) (err error) {
	p, err := newParser(o)
	if err != nil {
		return err
	}
	s, err := lines.NewScanner(r, o.Reading.Options)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, s.Close()) }()
	for s.Scan() {
		line := bytes.Trim(s.Bytes(), " \x00") // copytruncate can leave a run of NULs
		if len(bytes.TrimSpace(line)) == 0 {
			continue
		}
		if line[0] == '#' {
			if err := p.directive(line); err != nil {
				return fmt.Errorf("line %d: %w", s.Number(), err)
			}
			continue
		}
		stats.Lines++
		req, cause := p.parse(line)
		if cause != nil {
			if stats.Unreadable.add(s.Number(), line, cause); stats.Unreadable.Count == hopelessLines && stats.Lines == hopelessLines {
				break
			}
			continue
		}
		req.Line = s.Number()
		if err := visit(req, line); err != nil {
			return err
		}
	}
	if err := s.Err(); err != nil {
		return err
	}
	return stats.checkReadable()
}
