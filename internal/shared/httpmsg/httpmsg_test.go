package httpmsg

import (
	"net/http"
	"strings"
	"testing"
)

// header reads fields that are separated by " | ".
func header(text string) http.Header {
	h := http.Header{}
	for field := range strings.SplitSeq(text, " | ") {
		if name, value, ok := strings.Cut(field, ": "); ok {
			h.Add(name, value)
		}
	}
	return h
}

func TestPreconditions(t *testing.T) {
	const modified, earlier = "Thu, 19 Mar 2026 12:00:00 GMT", "Thu, 19 Mar 2026 11:00:00 GMT"
	response := header(`Etag: "a,b" | Last-Modified: ` + modified)
	for request, want := range map[string]int{
		"":                               0,
		`If-None-Match: "x", W/"a,b"`:    304,
		"If-Modified-Since: " + earlier:  0,
		"If-Modified-Since: " + modified: 304,
		`If-None-Match: "x" | If-Modified-Since: ` + modified: 0,
		`If-Match: W/"a,b"`:                             412,
		"If-Unmodified-Since: " + earlier:               412,
		"If-Match: * | If-Unmodified-Since: " + earlier: 0,
	} {
		if got := Precondition(header(request), response); got != want {
			t.Errorf("%q: got %d, want %d", request, got, want)
		}
	}
	if RangeApplies(header(`If-Range: W/"a"`), header(`Etag: W/"a"`)) || !RangeApplies(header("If-Range: "+modified), response) {
		t.Error("If-Range takes a date or a strong ETag, and nothing else")
	}
}

func TestRangesOfATenByteFile(t *testing.T) {
	for field, want := range map[string]string{
		"bytes=2-4": "bytes 2-4/10", "bytes=7-": "bytes 7-9/10", "bytes=-3": "bytes 7-9/10", "bytes=-30": "bytes 0-9/10",
		"bytes=0-99999999999999999999": "bytes 0-9/10",
		"bytes=10-":                    "unsatisfiable", "bytes=-0": "unsatisfiable",
		"bytes=4-2": "ignored", "bytes=-": "ignored", "bytes=+1-2": "ignored", "bytes=0-1,3-4": "ignored", "frames=0-1": "ignored",
	} {
		asked, valid := ParseRange(field)
		span, satisfiable := asked.Within(10)
		got := span.ContentRange(10)
		if !valid {
			got = "ignored"
		} else if !satisfiable {
			got = "unsatisfiable"
		}
		if back, size, readable := ParseContentRange(got); got != want || readable && (back != span || size != 10) {
			t.Errorf("%s: got %s, want %s", field, got, want)
		}
	}
}
