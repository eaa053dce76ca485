package logline

import (
	"net/http"
	"slices"
	"strings"
	"time"
)

// ownAgent starts the User-Agent of fills and warming.
const ownAgent = "cacheadvisor-filler"

// Request is what one line of a log says. Its strings point into the line, so
// clone any that you keep for long.
type Request struct {
	At     time.Time
	Host   string // the name that the client asked for, if it is logged
	Path   string // percent-decoded and without its query, but not cleaned
	PoP    string // the location that the log names, if any
	Client string // the forwarded address where it is logged, and otherwise the peer's
	Agent  string
	Status int
	Bytes  int64 // sent to the client
	Cache  CacheStatus

	// Partial marks the answer to a range request.
	Partial bool
	// Offset is the first byte sent. It is plays.UnknownOffset for a partial
	// answer whose range was not logged.
	Offset int64
	// FileSize is the size of the whole file, or 0 if the log does not give it.
	FileSize int64

	isGet     bool
	isChecker bool
}

// Viewer returns text that tells one viewer from another, as well as a log can.
func (r *Request) Viewer() string { return r.Client + " " + r.Agent }

// Outcome says whether a request is demand and, if not, why.
type Outcome int

// The outcomes of a request.
const (
	Delivered   Outcome = iota // content was sent to a viewer
	OwnFill                    // one of our fills, or warming
	HealthCheck                // from a load balancer or a monitor
	Failed                     // a status of 400 or more, or no answer at all
	NoContent                  // a redirect, a revalidation, an empty answer, or another method than GET
)

// Outcome classifies the request.
func (r *Request) Outcome() Outcome {
	switch {
	case strings.HasPrefix(r.Agent, ownAgent):
		return OwnFill
	case r.Status >= http.StatusBadRequest || r.Status == 0:
		return Failed
	case !r.isGet || r.Bytes == 0 || !r.succeeded():
		return NoContent
	case r.isChecker:
		return HealthCheck
	}
	return Delivered
}

func (r *Request) succeeded() bool {
	return r.Status == http.StatusOK || r.Status == http.StatusPartialContent
}

// checkerWords are found in the User-Agents of load balancers and monitors, such
// as ELB-HealthChecker, kube-probe and GoogleHC.
var checkerWords = []string{"health", "probe", "googlehc", "check", "monitor", "uptime", "pingdom", "blackbox"}

// isChecker looks only at the name that starts the User-Agent. The details that
// follow may name a device, such as a "Smart Monitor".
func isChecker(agent string) bool {
	name, _, _ := strings.Cut(agent, "/")
	if len(name) < len("probe") || name == "Mozilla" || name == "AppleCoreMedia" {
		return false // This spares most lines the search.
	}
	name = strings.ToLower(name)
	return slices.ContainsFunc(checkerWords, func(word string) bool { return strings.Contains(name, word) })
}

// CacheStatus says whether a cache answered from its own disk.
type CacheStatus uint8

// The cache statuses. Most logs do not have one.
const (
	CacheUnknown CacheStatus = iota
	CacheHit
	CacheMiss
)

// cacheWords holds the words by which caches and CDNs report a hit or a miss. A
// revalidated or stale copy is a hit, because its body was not fetched again.
var cacheWords = map[string]CacheStatus{
	"hit": CacheHit, "refreshhit": CacheHit, "stale": CacheHit, "updating": CacheHit, "revalidated": CacheHit, "unmodified": CacheHit,
	"miss": CacheMiss, "originshieldhit": CacheMiss, "expired": CacheMiss, "bypass": CacheMiss, "pass": CacheMiss, "pipe": CacheMiss,
	"dynamic": CacheMiss, "modified": CacheMiss, "hitmiss": CacheMiss, "hitpass": CacheMiss, "nocache": CacheMiss,
}

// cacheStatusOf reads values such as HIT, TCP_MEM_HIT and "Miss from cloudfront".
// Of a list such as "MISS, HIT", the last is the cache nearest to the viewer.
func cacheStatusOf(text string) CacheStatus {
	switch text {
	case "":
		return CacheUnknown
	case "1", "true", "response_from_cache", "response_from_cache_validated":
		return CacheHit
	case "0", "false", "response_sent_by_backend":
		return CacheMiss
	}
	return cacheWordIn(text[strings.LastIndexByte(text, ',')+1:])
}

func cacheWordIn(text string) CacheStatus {
	isSeparator := func(r rune) bool { return r == '_' || r == '-' || r == ' ' || r == ':' || r == ';' }
	for word := range strings.FieldsFuncSeq(strings.ToLower(text), isSeparator) {
		if status := cacheWords[word]; status != CacheUnknown {
			return status
		}
	}
	return CacheUnknown
}
