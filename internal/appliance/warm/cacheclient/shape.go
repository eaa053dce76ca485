package cacheclient

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"slices"
	"strings"

	"cacheadvisor/internal/shared/origin"
)

// ErrSampleGone means that the cache dropped the sample while its key was being examined.
var ErrSampleGone = errors.New("the sample file left the cache")

// KeyShape is what a cache's key holds besides the host and the path.
type KeyShape struct {
	Query bool
	// Headers are the request headers by whose values the cache keeps separate copies.
	Headers []string
	// Bypassing are the request headers that make the cache skip its lookup, as cookies do in
	// stock Varnish.
	Bypassing []string
	// Sliced means that each byte range is a copy of its own. SliceSize is 0 if unknown.
	Sliced    bool
	SliceSize int64
}

// Names are query parameters, cookies and headers that viewers have been seen to send.
type Names struct {
	Parameters []string `json:"parameters"`
	Cookies    []string `json:"cookies"`
	Headers    []string `json:"headers"`
}

// usualNames are tried even if no viewer has been seen.
var usualNames = Names{
	Parameters: []string{"token", "session"},
	Cookies:    []string{"session"},
	Headers:    []string{"Accept", "Accept-Encoding", "Accept-Language", "Origin", "Referer", "User-Agent"},
}

// Keys returns the keys of a file's copies under one host: one for each slice. If
// the size of slices is unknown, it returns those of the first and the last.
func (s KeyShape) Keys(host, path string, size int64) []Key {
	keys := []Key{PlainKey(host, path)}
	withRange := func(first, last int64) Key {
		key := keys[0]
		key.Range = fmt.Sprintf("bytes=%d-%d", first, last)
		return key
	}
	switch {
	case s.SliceSize > 0:
		for first := s.SliceSize; first < size; first += s.SliceSize {
			keys = append(keys, withRange(first, first+s.SliceSize-1))
		}
	case s.Sliced && size > 1:
		keys = append(keys, withRange(size-1, size-1))
	}
	return keys
}

// ViewerChosenPart names the part of the key that viewers choose, or returns "" if there is
// none. With such a part, nobody can list a file's copies from its path alone.
func (s KeyShape) ViewerChosenPart() string {
	if s.Query {
		return "the query"
	}
	return s.KeyedHeaders()
}

// KeyedHeaders names the headers in the key, or returns "" if there are none.
func (s KeyShape) KeyedHeaders() string {
	if len(s.Headers) == 0 {
		return ""
	}
	return "the request's " + strings.Join(s.Headers, ", ")
}

// Examine finds the shape of the key, except whether it has slices. The sample must be a
// hit. Examine probes it again as viewers would ask for it, with tokens and headers of
// their own. Whatever turns the hit into a miss is part of the key.
func (c *Client) Examine(ctx context.Context, sample Key, seen Names) (KeyShape, error) {
	var shape KeyShape
	// The values are new each time, in case an earlier probe has left a copy behind.
	value := strings.ToLower(rand.Text()[:10])
	withQuery := sample
	withQuery.Target += "?" + assignments(slices.Concat(usualNames.Parameters, seen.Parameters), value, "&")
	status, err := c.probeVariant(ctx, sample, withQuery, nil)
	if err != nil {
		return shape, err
	}
	shape.Query = status != Hit

	// Try all the headers at once, and one by one only if that misses.
	all := c.viewerHeaders(seen, value)
	status, err = c.probeVariant(ctx, sample, sample, all)
	if err != nil || status == Hit {
		return shape, err
	}
	for _, name := range slices.Sorted(maps.Keys(all)) {
		status, err := c.probeVariant(ctx, sample, sample, http.Header{name: all[name]})
		switch {
		case err != nil:
			return shape, err
		case status == Bypassed:
			shape.Bypassing = append(shape.Bypassing, name)
		case status != Hit:
			shape.Headers = append(shape.Headers, name)
		}
	}
	return shape, nil
}

// KeepsSlices asks for a range far past the end of a sample that is a hit. A cache
// that holds the file whole refuses the range itself. To one that keeps slices,
// it is another slice and so a miss.
func (c *Client) KeepsSlices(ctx context.Context, sample Key) (bool, error) {
	const farOffset = 1 << 44
	beyond := sample
	beyond.Range = fmt.Sprintf("bytes=%d-", int64(farOffset))
	status, err := c.probeVariant(ctx, sample, beyond, nil)
	return status != Hit, err
}

// probeVariant probes a variant of the sample's request. After a miss it probes the sample
// again, to make sure that the variant was the cause.
func (c *Client) probeVariant(ctx context.Context, sample, variant Key, header http.Header) (Status, error) {
	found, err := c.probe(ctx, variant, header)
	if err != nil || found.Status == Hit {
		return found.Status, err
	}
	if found.Fetched && variant != sample {
		_ = c.RequestPurge(ctx, variant) // If this copy stays, no viewer will guess its random query.
	}
	plain, err := c.Probe(ctx, sample)
	if err == nil && plain.Status != Hit {
		err = ErrSampleGone
	}
	return found.Status, err
}

// viewerHeaders returns the headers of a made-up viewer. It leaves out those that the
// operator has set.
func (c *Client) viewerHeaders(seen Names, value string) http.Header {
	header := http.Header{}
	for _, name := range slices.Concat(usualNames.Headers, seen.Headers) {
		header.Set(name, value)
	}
	header.Set("Accept-Encoding", "gzip, "+value)
	header.Set("Origin", "https://"+value+".example")
	header.Set("Referer", "https://"+value+".example/")
	header.Set("User-Agent", origin.UserAgent+" "+value)
	header.Set("Cookie", assignments(slices.Concat(usualNames.Cookies, seen.Cookies), value, "; "))
	maps.DeleteFunc(header, func(name string, _ []string) bool {
		return c.header[name] != nil && c.header.Get(name) != origin.UserAgent
	})
	return header
}

// assignments returns "name=value" for each name, joined by the separator.
func assignments(names []string, value, separator string) string {
	return strings.Join(names, "="+value+separator) + "=" + value
}
