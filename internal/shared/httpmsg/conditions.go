package httpmsg

import (
	"net/http"
	"strings"
)

// Precondition evaluates a request's conditions against a response's header (RFC 9110,
// section 13.2.2). It returns 304 or 412, or 0 if the response should be sent.
func Precondition(request, response http.Header) (status int) {
	switch {
	case expectsOtherVersion(request, response):
		return http.StatusPreconditionFailed
	case holdsThisVersion(request, response):
		return http.StatusNotModified
	default:
		return 0
	}
}

// expectsOtherVersion evaluates If-Match or, if there is none, If-Unmodified-Since.
func expectsOtherVersion(request, response http.Header) bool {
	if list := request["If-Match"]; list != nil {
		return !listsETag(list, response.Get("Etag"), sameStrongETag)
	}
	modified, known := modifiedSince(request["If-Unmodified-Since"], response)
	return known && modified
}

// holdsThisVersion evaluates If-None-Match or, if there is none, If-Modified-Since.
func holdsThisVersion(request, response http.Header) bool {
	if list := request["If-None-Match"]; list != nil {
		return listsETag(list, response.Get("Etag"), sameWeakETag)
	}
	modified, known := modifiedSince(request["If-Modified-Since"], response)
	return known && !modified
}

func listsETag(lines []string, etag string, same func(a, b string) bool) bool {
	for member := range Members(strings.Join(lines, ",")) {
		if member == "*" || same(member, etag) {
			return true
		}
	}
	return false
}

func sameStrongETag(a, b string) bool { return a == b && !strings.HasPrefix(a, "W/") }

func sameWeakETag(a, b string) bool {
	return strings.TrimPrefix(a, "W/") == strings.TrimPrefix(b, "W/")
}

func modifiedSince(field []string, response http.Header) (modified, known bool) {
	if len(field) != 1 {
		return false, false
	}
	since, sinceErr := http.ParseTime(field[0])
	lastModified, lastModifiedErr := http.ParseTime(response.Get("Last-Modified"))
	return lastModified.After(since), sinceErr == nil && lastModifiedErr == nil
}

// RangeApplies reports whether a request's If-Range, if it has one, names the
// version that a response's header describes.
func RangeApplies(request, response http.Header) bool {
	version := request["If-Range"]
	if version == nil {
		return true
	}
	if version[0] == "" {
		return false
	}
	return sameStrongETag(version[0], response.Get("Etag")) || version[0] == response.Get("Last-Modified")
}
