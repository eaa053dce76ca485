package httpcache

import (
	"strconv"
	"strings"
	"time"

	"cacheadvisor/internal/shared/httpmsg"
)

// maxSeconds is what a larger count of seconds is taken for (RFC 9111, section 1.2.2).
const maxSeconds = 1 << 31

// directives is a parsed Cache-Control field, with names in lower case.
type directives map[string]string

// parseDirectives keeps the first of a repeated directive.
func parseDirectives(field string) directives {
	parsed := directives{}
	for member := range httpmsg.Members(field) {
		name, value, _ := strings.Cut(member, "=")
		name = strings.ToLower(strings.TrimSpace(name))
		if !parsed.has(name) {
			parsed[name] = strings.Trim(value, `"`)
		}
	}
	return parsed
}

// has reports whether any of the directives is present.
func (d directives) has(names ...string) bool {
	for _, name := range names {
		if _, present := d[name]; present {
			return true
		}
	}
	return false
}

// seconds returns a directive's argument, or 0 if it is absent or malformed.
func (d directives) seconds(name string) time.Duration {
	duration, _ := parseSeconds(d[name])
	return duration
}

// forbidsStale reports whether a shared cache must validate the response once it has expired.
func (d directives) forbidsStale() bool {
	return d.has("must-revalidate", "proxy-revalidate", "no-cache")
}

func parseSeconds(text string) (duration time.Duration, valid bool) {
	if text == "" || strings.Trim(text, "0123456789") != "" {
		return 0, false
	}
	count, _ := strconv.ParseUint(text, 10, 64) // On overflow it returns the largest number.
	return time.Duration(min(count, maxSeconds)) * time.Second, true
}
