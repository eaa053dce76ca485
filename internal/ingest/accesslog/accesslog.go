// Package accesslog turns access logs into demand for titles. It needs no
// database, and no client's address leaves it.
package accesslog

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"strings"

	"github.com/spf13/pflag"

	"cacheadvisor/internal/ingest/lines"
	"cacheadvisor/internal/ingest/logline"
	"cacheadvisor/internal/ingest/table"
	"cacheadvisor/internal/shared/origin"
)

// hopelessLines is how many lines may be unreadable, from the start, before the rest is not tried.
const hopelessLines = 1000

// Options say how logs are written and what their paths stand for.
type Options struct {
	// Reading has flags of its own, which a command may share with its tables.
	Reading table.Options
	Lines   logline.Options // its Zone and DateOrder are taken from Reading
	Origin  origin.Config   // for logs in S3

	PoP           string   // whose requests these are; wins over a location in the log
	Hosts         []string // the only hosts whose requests count; empty for all
	Pattern       string   // finds the title in a path that the catalogue lacks
	AllowUnmapped bool     // take a log though most of its paths stand for no title
}

// AddFlags adds the flags for all the options but Reading.
func (o *Options) AddFlags(flags *pflag.FlagSet) {
	o.Lines.AddFlags(flags)
	flags.Var(&onePoP{id: &o.PoP}, "pop", "`id` of the PoP that served the requests (default: as the log says, or the only PoP)")
	flags.StringSliceVar(&o.Hosts, "host", nil, "count only the requests for these host `names`")
	flags.StringVar(&o.Pattern, "path-pattern", "", "`pattern` that finds the title in a path, such as /vod/{title}/{bitrate}k/**")
	flags.BoolVar(&o.AllowUnmapped, "allow-unmapped", false, "take a log even if most of its requests are for no title")
	o.Origin.AddS3Flags(flags)
}

// onePoP is the value of --pop. A second one would otherwise win for every file.
type onePoP struct{ id *string }

func (p *onePoP) String() string { return *p.id }
func (p *onePoP) Type() string   { return "string" }

func (p *onePoP) Set(id string) error {
	if *p.id != "" && *p.id != id {
		return fmt.Errorf("--pop applies to all the logs and can be given only once: write %s=LOGS %s=LOGS to give each PoP its own", *p.id, id)
	}
	*p.id = id
	return nil
}

func (o *Options) note(format string, args ...any) {
	if o.Reading.Note != nil {
		o.Reading.Note(fmt.Sprintf(format, args...))
	}
}

// line is a readable line of a log.
type line struct {
	*logline.Request
	number int
	text   string
}

// Read calls visit with each request that delivered content to a viewer, in the
// log's order. It fails if most lines are unreadable, and the caller should then
// drop what it was given. name is for messages.
func Read(name string, r io.Reader, o Options, visit func(number int, req *logline.Request) error) (Stats, error) {
	var stats Stats
	err := scan(r, o, &stats, func(l line) error {
		if !stats.admit(l.Request, o.Hosts) {
			return nil
		}
		stats.Requests++
		stats.Bytes += l.Bytes
		return visit(l.number, l.Request)
	})
	if err != nil {
		return stats, fmt.Errorf("%s: %w", name, err)
	}
	return stats, nil
}

// scanner hands a log's lines to a parser, and keeps count of those that it cannot read.
type scanner struct {
	parser *logline.Parser
	stats  *Stats
	visit  func(line) error
}

// scan calls visit with every line that it can read. The Request does not outlive the call.
func scan(r io.Reader, o Options, stats *Stats, visit func(line) error) error {
	o.Lines.Zone = o.Reading.Zone
	o.Lines.DateOrder = o.Reading.DateOrder
	parser, err := logline.NewParser(o.Lines)
	if err != nil {
		return err
	}
	s := scanner{parser: parser, stats: stats, visit: visit}
	content := bufio.NewReader(r)
	if table.IsBinary(content) {
		err = s.scanTable(r, content, o.Reading)
	} else {
		err = s.scanText(content, o.Reading.Options)
	}
	if err != nil {
		return err
	}
	stats.lacksStatus = parser.LacksStatus()
	return stats.checkReadable()
}

func (s *scanner) scanText(r io.Reader, o lines.Options) (err error) {
	text, err := lines.NewRecordScanner(r, o)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, text.Close()) }()
	for text.Scan() {
		l := line{number: text.Number(), text: string(trimPadding(text.Bytes()))}
		req, cause := s.parser.Parse(l.text)
		if err := s.take(l, req, cause); err != nil {
			return err
		}
	}
	return text.Err()
}

// trimPadding also takes off the run of NULs that logrotate's copytruncate can leave,
// and the end-of-file mark of DOS.
func trimPadding(text []byte) []byte {
	if len(text) > 0 && text[0] > ' ' && text[len(text)-1] > ' ' {
		return text
	}
	return bytes.Trim(text, " \x00\x1a")
}

// scanTable reads a log that is a Parquet file or a workbook.
func (s *scanner) scanTable(original io.Reader, content *bufio.Reader, o table.Options) (err error) {
	rows, err := table.OpenBinary(original, content, o)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, rows.Close()) }()
	for rows.Next() {
		req, cause := s.parser.ParseRow(rows.Titles(), rows.Cells())
		if err := s.take(line{number: rows.Line(), text: strings.Join(rows.Cells(), "\t")}, req, cause); err != nil {
			return err
		}
	}
	return rows.Err()
}

func (s *scanner) take(l line, req *logline.Request, cause error) error {
	if req != nil {
		s.stats.Lines++
		l.Request = req
		return s.visit(l)
	}
	if cause == nil {
		return nil
	}
	if _, isFatal := errors.AsType[*logline.LogError](cause); isFatal {
		return fmt.Errorf("line %d: %w", l.number, cause)
	}
	s.stats.Lines++
	s.stats.Unreadable.add(l.number, l.text, cause)
	if s.stats.Lines == hopelessLines && s.stats.Unreadable.Count == hopelessLines {
		return s.stats.checkReadable()
	}
	return nil
}
