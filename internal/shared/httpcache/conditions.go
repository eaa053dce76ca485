package httpcache

import (
	"fmt"
	"math"
	"net/http"
	"strconv"
	"strings"
	"time"
)

// Precondition evaluates a request's conditions against a response's header
// (RFC 9110, section 13.2.2). It returns 304 or 412, or 0 if the response should be sent.
func Precondition(request, response http.Header) (status int) {
	if list := request["If-Match"]; list != nil {
		if !listsETag(list, response.Get("Etag"), sameStrongETag) {
			return http.StatusPreconditionFailed
		}
	} else if modified, known := modifiedSince(request["If-Unmodified-Since"], response); known && modified {
		return http.StatusPreconditionFailed
	}
	if list := request["If-None-Match"]; list != nil {
		if listsETag(list, response.Get("Etag"), sameWeakETag) {
			return http.StatusNotModified
		}
	} else if modified, known := modifiedSince(request["If-Modified-Since"], response); known && !modified {
		return http.StatusNotModified
	}
	return 0
}

func listsETag(lines []string, etag string, same func(a, b string) bool) bool {
	for member := range members(strings.Join(lines, ",")) {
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
	since, badSince := http.ParseTime(field[0])
	lastModified, badLastModified := http.ParseTime(response.Get("Last-Modified"))
	return lastModified.After(since), badSince == nil && badLastModified == nil
}

// RangeApplies reports whether a request's If-Range, if it has one, names the
// version that a response's header describes.
func RangeApplies(request, response http.Header) bool {
	version := request["If-Range"]
	if version == nil {
		return true
	}
	return version[0] != "" && (sameStrongETag(version[0], response.Get("Etag")) || version[0] == response.Get("Last-Modified"))
}

// LastModified returns the time in the Last-Modified field, or zero.
func (f Fields) LastModified() time.Time {
	modified, _ := http.ParseTime(f.Get("Last-Modified"))
	return modified
}

// OpenEnd is the Last of a range that runs to the end of the file.
const OpenEnd = math.MaxInt64 - 1

// Range is one range of bytes, with both ends included. A negative First counts from the end of the file.
type Range struct{ First, Last int64 }

// ParseRange reads a Range field. It reports false unless that is one valid range of bytes.
func ParseRange(field string) (Range, bool) {
	spec, inBytes := strings.CutPrefix(field, "bytes=")
	firstText, lastText, hasDash := strings.Cut(strings.TrimSpace(spec), "-")
	if !inBytes || !hasDash {
		return Range{}, false
	}
	first, firstValid := parseOffset(firstText)
	last, lastValid := parseOffset(lastText)
	switch {
	case firstText == "" && lastValid && last == 0:
		return Range{OpenEnd, OpenEnd}, true // No file has its last zero bytes.
	case firstText == "":
		return Range{-last, OpenEnd}, lastValid
	case lastText == "":
		return Range{first, OpenEnd}, firstValid
	default:
		return Range{first, last}, firstValid && lastValid && first <= last
	}
}

func parseOffset(text string) (offset int64, valid bool) {
	if text == "" || strings.Trim(text, "0123456789") != "" {
		return 0, false
	}
	offset, _ = strconv.ParseInt(text, 10, 64) // On overflow it returns the largest number.
	return min(offset, OpenEnd), true
}

// Within fits the range to a file of the given size, and reports whether any byte is left.
func (r Range) Within(size int64) (Range, bool) {
	if r.First < 0 {
		r.First = max(size+r.First, 0)
	}
	r.Last = min(r.Last, size-1)
	return r, r.First <= r.Last
}

// Length returns the number of bytes in a range that has been fitted to a file.
func (r Range) Length() int64 { return r.Last - r.First + 1 }

// ContentRange returns the field of a 206 response. The size is -1 if it is not known yet.
func (r Range) ContentRange(size int64) string {
	if size < 0 {
		return fmt.Sprintf("bytes %d-%d/*", r.First, r.Last)
	}
	return fmt.Sprintf("bytes %d-%d/%d", r.First, r.Last, size)
}

// ParseContentRange is the reverse of Range.ContentRange.
func ParseContentRange(field string) (r Range, size int64, valid bool) {
	span, total, _ := strings.Cut(strings.TrimPrefix(field, "bytes "), "/")
	r, valid = ParseRange("bytes=" + span)
	valid = valid && r.First >= 0 && r.First < OpenEnd
	if total == "*" {
		return r, -1, valid
	}
	size, sizeValid := parseOffset(total)
	return r, size, valid && sizeValid && r.Last < size
}
