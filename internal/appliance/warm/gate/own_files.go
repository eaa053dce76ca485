package gate

import (
	"crypto/subtle"
	"fmt"
	"net/http"
	"strings"
	"time"

	"cacheadvisor/internal/appliance/warm/cacheclient"
)

// The gate serves three files of its own, which never reach the origin.
const (
	ownFolder = "/.cacheadvisor/"
	// tombstonePath is what nginx stores in place of a purged file, as it cannot delete one.
	tombstonePath = ownFolder + "tombstone"
	// MarkerPath stays in the cache for good, with the index's stamp. If it
	// disappears, the cache has been emptied. If it has another stamp, the index was lost.
	MarkerPath = ownFolder + "marker"
	// sampleName is the file that is stored, examined and purged by each inspection.
	sampleName = "sample"
)

// secretHeader lets the gate recognise the requests that it has itself sent to the cache.
const secretHeader = "X-Cacheadvisor-Inspection"

func (g *Gate) serveOwnFile(w http.ResponseWriter, r *http.Request) {
	header := w.Header()
	header.Set(cacheclient.StampHeader, g.index.stamp)
	switch {
	case strings.HasSuffix(r.URL.Path, tombstonePath):
		header.Set("X-Accel-Expires", "@1") // It expired in 1970, so the next request is a miss.
		http.Error(w, "Purged", http.StatusNotFound)
		return
	case !g.inspector.receive(r):
		refuse(w, http.StatusNotFound, "not found")
		return
	case strings.HasSuffix(r.URL.Path, MarkerPath):
		header.Set("Cache-Control", "max-age=315360000") // ten years
	default:
		header.Set("Cache-Control", "max-age=60")
	}
	g.viewers.noteOwnHost(r.Host)
	http.ServeContent(w, r, "", time.Time{}, strings.NewReader("Cache Advisor tests the cache with this file.\n"))
}

// receive reports whether a request belongs to the inspection under way. If so, it records
// the route by which the request came.
func (in *inspector) receive(r *http.Request) bool {
	in.mu.Lock()
	defer in.mu.Unlock()
	if in.secret == "" || subtle.ConstantTimeCompare([]byte(r.Header.Get(secretHeader)), []byte(in.secret)) == 0 {
		return false
	}
	rt := route{routeID: routeIDOf(r)}
	rt.prefix, _, _ = strings.Cut(r.URL.Path, ownFolder)
	var err error
	rt.origin, err = cacheclient.ParseServerURL(rt.originURL)
	if err != nil {
		in.routeErr = fmt.Errorf("the cache's configuration gives a bad %s: %w", OriginHeader, err)
		return false
	}
	in.routes = append(in.routes, rt)
	in.namespace = r.Header.Get(namespaceHeader)
	// The filler asked for no range, so this one is the cache's first slice.
	var last int64
	if _, err := fmt.Sscanf(r.Header.Get("Range"), "bytes=0-%d", &last); err == nil {
		in.sliceSize = last + 1
	}
	return true
}
