package httpmsg

import (
	"fmt"
	"math"
	"strconv"
	"strings"
)

// OpenEnd is the Last of a range that runs to the end of the file. Adding 1 to it does not
// overflow.
const OpenEnd = math.MaxInt64 - 1

// Range is one range of bytes, with both ends included. A negative First counts from the end of the file.
type Range struct{ First, Last int64 }

// ParseRange reads a Range field. Unless that is one valid range of bytes, it returns the
// zero Range and false.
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
		// "The last 0 bytes" is valid, but no file can satisfy it.
		return Range{First: OpenEnd, Last: OpenEnd}, true
	case firstText == "" && lastValid:
		return Range{First: -last, Last: OpenEnd}, true
	case firstValid && lastText == "":
		return Range{First: first, Last: OpenEnd}, true
	case firstValid && lastValid && first <= last:
		return Range{First: first, Last: last}, true
	default:
		return Range{}, false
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
