package cacheclient

import (
	"cmp"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"unicode"
)

// Status is what a cache says it did with a request.
type Status string

// The statuses, into which every cache's own words are translated.
const (
	Hit      Status = "hit"
	Stale    Status = "stale"   // it served a copy that has expired
	Expired  Status = "expired" // it had such a copy, and asked upstream
	Miss     Status = "miss"
	Bypassed Status = "bypass" // it did not look
)

// statusHeaders are tried in order. X-Cache comes last because it is often an
// upstream CDN's, passed on.
var statusHeaders = []string{"X-Cache-Status", "X-Proxy-Cache", "Cache-Status", "X-Varnish", "CF-Cache-Status", "X-Cache"}

// ReadStatus reads the named header or, with no name, the first of the usual ones.
func ReadStatus(h http.Header, name string) (Status, error) {
	names := statusHeaders
	if name != "" {
		names = []string{name}
	}
	for _, name := range names {
		nearest := nearestCachesValue(h, name)
		switch {
		case nearest == "":
		case !strings.EqualFold(name, "X-Varnish"):
			return parseStatus(nearest), nil
		case strings.Contains(nearest, " "):
			// On a hit, X-Varnish has two IDs: this request's, and that of the one that fetched.
			return Hit, nil
		default:
			return Miss, nil
		}
	}
	return "", fmt.Errorf("the response has no %s header: have the cache add one, or name its own with --status-header", cmp.Or(name, statusHeaders[0]))
}

// nearestCachesValue returns the last member of a header, in lower case. Each cache on the
// way appends its own, so the last is that of the cache that was asked.
func nearestCachesValue(h http.Header, name string) string {
	all := strings.Join(h.Values(name), ",")
	last := all[strings.LastIndexByte(all, ',')+1:]
	return strings.ToLower(strings.TrimSpace(last))
}

// parseStatus understands "HIT", "TCP_MEM_HIT from a", and RFC 9211's "a; fwd=stale".
func parseStatus(value string) Status {
	if _, parameters, ok := strings.Cut(value, ";"); ok {
		value = parameters
	}
	value, _, _ = strings.Cut(value, " from ")
	words := strings.FieldsFunc(value, func(r rune) bool { return !unicode.IsLetter(r) })
	has := func(wanted ...string) bool {
		return slices.ContainsFunc(words, func(word string) bool { return slices.Contains(wanted, word) })
	}
	switch {
	case has("bypass", "pass", "dynamic"):
		return Bypassed
	case has("expired"), has("fwd") && has("stale"):
		return Expired
	case has("stale", "updating"):
		return Stale
	case has("hit", "revalidated", "refreshhit") && !has("miss", "fwd"):
		return Hit
	default:
		return Miss
	}
}
