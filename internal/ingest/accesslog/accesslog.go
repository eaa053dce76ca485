// Package accesslog turns access logs into demand for titles. It needs no
// database, and no client's address leaves it.
//
// Find lists the logs, and a Counter counts them. Package logline parses each line, a
// Mapper finds the rendition that its path belongs to, and package checkpoint drops
// the lines that an earlier import counted. The rest is summed by the minute. If there
// is no catalogue, Counter.Survey first reads the logs once to infer one.
// AddToFolder does all of this for a backtest.
//
// To add a log format, see package logline. Nothing here needs to change.
package accesslog

import (
	"fmt"
	"io"

	"github.com/spf13/pflag"

	"cacheadvisor/internal/ingest/logline"
	"cacheadvisor/internal/ingest/table"
	"cacheadvisor/internal/shared/origin"
)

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

// onePoP is the value of --pop. It refuses a second value, which a user may take to
// apply only to the files that follow it.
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

// Read calls visit with each request that delivered content to a viewer, in the
// log's order. It fails if most lines are unreadable, and the caller should then
// drop what it was given. name is for messages.
func Read(name string, r io.Reader, o Options, visit func(number int, req *logline.Request) error) (Stats, error) {
	var stats Stats
	err := scan(r, o, &stats, func(l *line) error {
		if !stats.admit(&l.Request, o.Hosts) {
			return nil
		}
		stats.Requests++
		stats.Bytes += l.Bytes
		return visit(l.number, &l.Request)
	})
	if err != nil {
		return stats, fmt.Errorf("%s: %w", name, err)
	}
	return stats, nil
}
