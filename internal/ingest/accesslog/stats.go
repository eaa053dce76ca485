package accesslog

import (
	"fmt"
	"net/netip"
	"regexp"
	"slices"
	"strings"

	"cacheadvisor/internal/ingest/logline"
)

const (
	maxSamples     = 3
	maxSampleBytes = 200
)

// Stats says what became of a log's lines. Each is in one of the counts that follow Lines.
type Stats struct {
	Lines int64 `json:"lines"` // not counting blank lines and comments

	Requests      int64   `json:"requests"` // taken as demand
	CountedBefore int64   `json:"counted_before"`
	Errors        int64   `json:"errors"`     // a status of 400 or more, or none
	NoContent     int64   `json:"no_content"` // redirects, revalidations, HEAD, uploads
	Own           int64   `json:"own"`        // our own fills and warming
	Unrelated     int64   `json:"unrelated"`  // health checks, pages, other hosts, error messages
	Unreadable    Problem `json:"unreadable"`
	Unmapped      Problem `json:"unmapped"`

	Bytes int64 `json:"bytes"` // of Requests
	Plays int64 `json:"plays"` // that Requests start

	lacksStatus bool
}

// Problem counts lines that could not be used, and keeps the first few.
type Problem struct {
	Count   int64    `json:"count"`
	Samples []Sample `json:"samples,omitempty"`
}

// Sample is a line or a path, without addresses and query strings.
type Sample struct {
	Line  int    `json:"line"`
	Text  string `json:"text"`
	Cause string `json:"cause"`
}

func (s Sample) String() string { return fmt.Sprintf("line %d: %s: %q", s.Line, s.Cause, s.Text) }

func (p *Problem) add(number int, text string, cause error) {
	p.Count++
	if len(p.Samples) < maxSamples {
		// Redacting comes before the last cut, which could leave half an address unrecognised.
		shown := redact(text[:min(len(text), 2*maxSampleBytes)])
		shown = strings.ToValidUTF8(shown[:min(len(shown), maxSampleBytes)], "?")
		p.Samples = append(p.Samples, Sample{Line: number, Text: shown, Cause: redact(cause.Error())})
	}
}

var (
	queryString = regexp.MustCompile(`\?[^\s"]+`)
	ipv4        = regexp.MustCompile(`\d{1,3}(\.\d{1,3}){3}`)
	maybeIPv6   = regexp.MustCompile(`[0-9A-Fa-f]*:[0-9A-Fa-f:]+`)
)

// redact hides who asked, and the tokens of signed URLs.
func redact(s string) string {
	s = queryString.ReplaceAllString(s, "?…")
	s = ipv4.ReplaceAllString(s, "ADDRESS")
	return maybeIPv6.ReplaceAllStringFunc(s, func(word string) string {
		if _, err := netip.ParseAddr(word); err == nil {
			return "ADDRESS"
		}
		return word
	})
}

// admit reports whether a request is demand. If it is not, admit counts it under the reason.
func (s *Stats) admit(req *logline.Request, hosts []string) bool {
	outcome := req.Outcome()
	switch {
	case outcome == logline.OwnFill:
		s.Own++
	case outcome == logline.Failed:
		s.Errors++
	case outcome == logline.NoContent:
		s.NoContent++
	case outcome == logline.HealthCheck || !isForOneOf(req, hosts):
		s.Unrelated++
	default:
		return true
	}
	return false
}

func isForOneOf(req *logline.Request, hosts []string) bool {
	if len(hosts) == 0 {
		return true
	}
	withoutPort, _, _ := strings.Cut(req.Host, ":")
	return slices.ContainsFunc(hosts, func(host string) bool {
		return strings.EqualFold(host, req.Host) || strings.EqualFold(host, withoutPort)
	})
}

// Add sums two logs' counts, and keeps the first samples.
func (s *Stats) Add(other Stats) {
	s.Lines += other.Lines
	s.Requests += other.Requests
	s.CountedBefore += other.CountedBefore
	s.Errors += other.Errors
	s.NoContent += other.NoContent
	s.Own += other.Own
	s.Unrelated += other.Unrelated
	s.Bytes += other.Bytes
	s.Plays += other.Plays
	s.lacksStatus = s.lacksStatus || other.lacksStatus
	s.Unreadable.merge(other.Unreadable)
	s.Unmapped.merge(other.Unmapped)
}

func (p *Problem) merge(other Problem) {
	p.Count += other.Count
	p.Samples = append(p.Samples, other.Samples...)
	p.Samples = p.Samples[:min(len(p.Samples), maxSamples)]
}

// checkReadable fails if over half of the lines are unreadable.
func (s *Stats) checkReadable() error {
	if 2*s.Unreadable.Count <= s.Lines {
		return nil
	}
	return fmt.Errorf("%d of %d lines are unreadable, starting with %v; say how the log is written with --log-format or --log-field",
		s.Unreadable.Count, s.Lines, s.Unreadable.Samples[0])
}

// checkMapped fails if over half of the requests are unmapped, or over half of the lines
// are either unmapped or unreadable.
func (s *Stats) checkMapped() error {
	mapped := s.Requests + s.CountedBefore
	if s.Unmapped.Count <= mapped && 2*(s.Unmapped.Count+s.Unreadable.Count) <= s.Lines {
		return nil
	}
	return fmt.Errorf("%d of %d requests are unmapped and %d lines unreadable, such as %v; import the titles' files, "+
		"find the title with --path-pattern, or take the rest with --allow-unmapped",
		s.Unmapped.Count, s.Unmapped.Count+mapped, s.Unreadable.Count, s.Unmapped.Samples[0])
}
