package catalog

import (
	"errors"
	"fmt"
	"strings"
	"unicode/utf8"
)

// MaxPathBytes is the longest path accepted, the limit of an S3 key.
const MaxPathBytes = 1024

// CleanPath returns the one spelling of a file's path that the catalogue, the
// store, purges and requests all use: a leading slash, no empty or "." part,
// no trailing slash. Paths are plain text, never percent-encoded. It refuses
// anything that could leave the store or the origin.
func CleanPath(p string) (string, error) {
	switch {
	case len(strings.TrimPrefix(p, "/")) >= MaxPathBytes:
		return "", fmt.Errorf("path is longer than %d bytes", MaxPathBytes)
	case !utf8.ValidString(p):
		return "", fmt.Errorf("path %q is not valid UTF-8", p)
	case strings.ContainsFunc(p, func(r rune) bool { return r < ' ' || r == 0x7f || r == '\\' }):
		return "", fmt.Errorf("path %q holds a control character or a backslash", p)
	case strings.Contains(p, "://"):
		return "", fmt.Errorf("path %q is a URL: give it relative to the origin", p)
	case isClean(p):
		return p, nil
	}
	var clean strings.Builder
	for part := range strings.SplitSeq(p, "/") {
		switch part {
		case "", ".":
		case "..":
			return "", fmt.Errorf("path %q climbs out of its folder with \"..\"", p)
		default:
			clean.WriteString("/" + part)
		}
	}
	if clean.Len() == 0 {
		return "", errors.New("path is empty")
	}
	return clean.String(), nil
}

// isClean reports whether a path is certainly clean already, which spares the usual request
// an allocation.
func isClean(p string) bool {
	return strings.HasPrefix(p, "/") && !strings.HasSuffix(p, "/") &&
		!strings.Contains(p, "//") && !strings.Contains(p, "/.")
}
