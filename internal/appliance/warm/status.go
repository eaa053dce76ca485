package warm

import (
	"cmp"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"unicode"
)

// status is what a cache says it did with a request.
type status string

const (
	hit      status = "hit"
	stale    status = "stale"   // it served a copy that has expired
	expired  status = "expired" // it had such a copy, and asked the origin
	miss     status = "miss"
	bypassed status = "bypass" // it did not look
)

// statusHeaders are tried in order. X-Cache comes last because it is often an
// upstream CDN's, passed on.
var statusHeaders = []string{"X-Cache-Status", "X-Proxy-Cache", "Cache-Status", "X-Varnish", "CF-Cache-Status", "X-Cache"}

// readStatus reads the named header or, with no name, the first of the usual ones.
func readStatus(h http.Header, name string) (status, error) {
	names := statusHeaders
	if name != "" {
		names = []string{name}
	}
	for _, name := range names {
		// Each cache on the way appends its own, so the nearest is last.
		all := strings.Join(h.Values(name), ",")
		nearest := strings.ToLower(strings.TrimSpace(all[strings.LastIndexByte(all, ',')+1:]))
		switch {
		case nearest == "":
		case !strings.EqualFold(name, "X-Varnish"):
			return parseStatus(nearest), nil
		case strings.Contains(nearest, " "): // This request's id, and that of the one that fetched.
			return hit, nil
		default:
			return miss, nil
		}
	}
	return "", fmt.Errorf("the response has no %s header: have the cache add one, or name its own with --status-header", cmp.Or(name, statusHeaders[0]))
}

// parseStatus understands "HIT", "TCP_MEM_HIT from a", and RFC 9211's "a; fwd=stale".
func parseStatus(value string) status {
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
		return bypassed
	case has("expired"), has("fwd") && has("stale"):
		return expired
	case has("stale", "updating"):
		return stale
	case has("hit", "revalidated", "refreshhit") && !has("miss", "fwd"):
		return hit
	default:
		return miss
	}
}
