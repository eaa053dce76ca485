package edge

import (
	"cmp"
	"net/http"
	"strconv"
	"strings"
	"time"

	"cacheadvisor/internal/appliance/edge/shelf"
	"cacheadvisor/internal/shared/origin"
)

// describeFetched adds upstream's header to what was known of a file, and says
// whether it may be stored.
func describeFetched(j *job, info origin.Info, defaultTTL time.Duration, now time.Time) (item shelf.Item, storable bool) {
	item = j.item
	if j.file == nil {
		item.Size = info.Size
	}
	age := seconds(info.Header.Get("Age"))
	item.Fetched, item.Modified, item.ContentType = now.Add(-age), info.LastModified, info.ContentType
	item.ETag = cmp.Or(checksumETag(item.Tag), info.Header.Get("ETag"))
	item.CacheControl = cmp.Or(strings.Join(info.Header.Values("Cache-Control"), ", "), info.CacheControl)
	directives := parseCacheControl(item.CacheControl)
	ttl, stated := lifetime(directives, info.Header, now)
	if stated && item.CacheControl == "" {
		item.CacheControl = "max-age=" + strconv.FormatInt(int64(ttl.Seconds()), 10)
	}
	_, noStore := directives["no-store"]
	_, private := directives["private"]
	storable = !noStore && !private && strings.TrimSpace(info.Header.Get("Vary")) != "*"

	switch {
	case j.isSegment():
		// A segment never changes, so it lasts as long as its event. Its age is
		// passed on as Last-Modified, on which the whole PoP then agrees.
		if item.Modified.IsZero() || item.Modified.After(now) {
			item.Modified = item.Fetched
		}
		return item, storable
	case isManifest(j.path) && (j.event != nil || j.file == nil && !stated):
		// It may change twice within a second, which no validator would show.
		item.CacheControl, item.ETag, item.Modified = "no-store", "", time.Time{}
		return item, false
	case !stated:
		ttl = defaultTTL
	}
	item.Expires = item.Fetched.Add(ttl)
	return item, storable && item.Expires.After(now)
}

// lifetime is RFC 9111's freshness lifetime for a shared cache. Copies are never
// revalidated, so no-cache counts as none.
func lifetime(directives map[string]string, header http.Header, now time.Time) (ttl time.Duration, stated bool) {
	for _, name := range []string{"no-cache", "s-maxage", "max-age"} {
		if value, ok := directives[name]; ok {
			return seconds(value), true
		}
	}
	if header.Get("Expires") == "" {
		return 0, false
	}
	if date, err := http.ParseTime(header.Get("Date")); err == nil {
		now = date
	}
	expires, _ := http.ParseTime(header.Get("Expires")) // A malformed one lies in the past.
	return max(expires.Sub(now), 0), true
}

func parseCacheControl(text string) map[string]string {
	directives := map[string]string{}
	for directive := range strings.SplitSeq(strings.ToLower(text), ",") {
		name, value, _ := strings.Cut(strings.TrimSpace(directive), "=")
		directives[name] = strings.Trim(value, `"`)
	}
	return directives
}

// seconds reads a count of seconds. One too large counts as 2^31, and nonsense as 0.
func seconds(text string) time.Duration {
	n, _ := strconv.ParseUint(text, 10, 31)
	return time.Duration(n) * time.Second
}
