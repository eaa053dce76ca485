package logline

import (
	"regexp"
	"strings"

	"github.com/tidwall/gjson"
)

// wrapper is what a log shipper puts around each line.
type wrapper struct {
	name   string
	unwrap unwrapFunc
}

// unwrapFunc returns the line inside a wrapper, and whether the wrapper is there.
type unwrapFunc func(line string) (inner string, fits bool)

// afterHeader unwraps a line that follows a header. The pattern matches the header.
func afterHeader(pattern string) unwrapFunc {
	header := regexp.MustCompile(pattern)
	return func(line string) (string, bool) {
		found := header.FindStringIndex(line)
		if found == nil {
			return "", false
		}
		return line[found[1]:], true
	}
}

// underKey unwraps a line that is a value in a JSON object. The path is in gjson's syntax.
func underKey(path string) unwrapFunc {
	return func(line string) (string, bool) {
		if !strings.HasPrefix(line, "{") || checkJSON(line) != nil {
			return "", false
		}
		inner := gjson.Get(line, path)
		if inner.IsObject() {
			return inner.Raw, true
		}
		return strings.TrimSpace(inner.Str), inner.Type == gjson.String
	}
}
