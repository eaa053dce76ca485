// Package httpmsg parses and evaluates the parts of an HTTP message that net/http leaves to
// its caller: lists, ranges and preconditions (RFC 9110), and the parameters of a query. It
// does no I/O.
package httpmsg

import (
	"iter"
	"net/url"
	"slices"
	"strings"
)

// Members yields the trimmed, non-empty members of a comma-separated list. A comma inside a
// quoted string does not separate.
func Members(list string) iter.Seq[string] {
	return func(yield func(string) bool) {
		start := 0
		quoted := false
		for i := 0; i <= len(list); i++ {
			switch {
			case i == len(list) || list[i] == ',' && !quoted:
				member := strings.TrimSpace(list[start:i])
				if member != "" && !yield(member) {
					return
				}
				start = i + 1
			case list[i] == '"':
				quoted = !quoted
			case list[i] == '\\' && quoted && i+1 < len(list):
				i++ // Skip the escaped character.
			}
		}
	}
}

// HasMember reports whether a comma-separated list has a member. It ignores case.
func HasMember(list, member string) bool {
	for candidate := range Members(list) {
		if strings.EqualFold(candidate, member) {
			return true
		}
	}
	return false
}

// WithoutParameters removes the named parameters from a query. It leaves the rest exactly
// as written, because the origin may have signed it.
func WithoutParameters(query string, names []string) string {
	kept := slices.DeleteFunc(strings.Split(query, "&"), func(parameter string) bool {
		name, _, _ := strings.Cut(parameter, "=")
		if decoded, err := url.QueryUnescape(name); err == nil {
			name = decoded
		}
		return slices.Contains(names, name)
	})
	return strings.Join(kept, "&")
}
