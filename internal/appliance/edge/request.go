package edge

import (
	"maps"
	"net/http"
	"strings"
	"time"

	"cacheadvisor/internal/appliance/edge/copystore"
	"cacheadvisor/internal/appliance/httpcache"
	"cacheadvisor/internal/appliance/live"
	"cacheadvisor/internal/shared/catalog"
	"cacheadvisor/internal/shared/httpmsg"
	"cacheadvisor/internal/shared/protocol"
	"cacheadvisor/internal/shared/signedurl"
)

// request is what a client wants, once it is known to be allowed.
type request struct {
	path      string
	query     string      // without the parameter that steering adds
	signature string      // the URL's signed prefix, which a redirect must keep
	header    http.Header // the client's own, so it is valid only until the response ends
	address   string      // the client's, without its port; empty if this is no GET
	now       time.Time
	role      peerRole            // what a peer asks this appliance to be; byViewer for any other client
	event     *protocol.LiveEvent // nil unless the path is live

	span   httpmsg.Range
	ranged bool // the client wants only span
	// mayRedirect is set if the client may be sent to a shield. It is never set for a
	// manifest, whose relative URLs would keep the player at the shield for good.
	mayRedirect bool
}

// parse checks a request's path and signature, and works out what it asks for.
func (e *Edge) parse(r *http.Request) (req request, err error) {
	req = request{query: withoutHomePoP(r.URL.RawQuery), header: r.Header, now: e.config.Now()}
	req.signature, req.path = signedurl.Split(r.URL.Path)
	switch {
	case len(req.path) > catalog.MaxPathBytes:
		return req, errPathTooLong
	case len(req.path) <= 1:
		return req, errNotFound
	}
	req.path, err = catalog.CleanPath(req.path)
	if err != nil {
		return req, errBadPath
	}
	req.role, err = e.authorize(req)
	if err != nil {
		return req, err
	}
	if ranges := r.Header["Range"]; ranges != nil && r.Method == http.MethodGet {
		req.span, req.ranged = httpmsg.ParseRange(ranges[0])
	}
	if r.Method == http.MethodGet {
		colon := max(strings.LastIndexByte(r.RemoteAddr, ':'), 0)
		req.address = r.RemoteAddr[:colon]
	}
	req.mayRedirect = req.role == byViewer && r.Method == http.MethodGet && !isManifest(req.path)
	if e.config.Misses != MissesOff {
		req.event = live.EventOf(e.fleet.Load().LiveEvents, req.path, req.now)
	}
	return req, nil
}

// authorize checks a peer's claim or a viewer's signed URL.
func (e *Edge) authorize(req request) (peerRole, error) {
	if claim := req.header[peerHeader]; claim != nil {
		return e.checkClaim(claim[0], req.path, req.now)
	}
	if _, err := e.config.SigningKeys.Verify(req.signature, req.path, req.now); err != nil {
		return byViewer, &refusal{status: http.StatusForbidden, text: err.Error()}
	}
	return byViewer, nil
}

// withoutHomePoP removes the parameter that steering or another appliance has put last in a query.
func withoutHomePoP(query string) string {
	last := strings.LastIndexByte(query, '&')
	if strings.HasPrefix(query[last+1:], protocol.ForParam+"=") {
		return query[:max(last, 0)]
	}
	return query
}

// isBlockingReload reports whether a low-latency player asks for a playlist that may not exist yet.
func (req *request) isBlockingReload() bool { return strings.Contains(req.query, "_HLS_msn=") }

// upstreamHeader returns the fields of a client's header that the origin will see.
func (e *Edge) upstreamHeader(client http.Header) http.Header {
	if e.webOrigin == nil {
		return http.Header{}
	}
	header := httpcache.Forwarded(client)
	maps.DeleteFunc(header, func(name string, _ []string) bool { return name == peerHeader || e.webOrigin.Overrides(name) })
	return header
}

// queryKey returns what a query adds to the cache key. A folder or a bucket never sees a query.
func (e *Edge) queryKey(query string) string {
	if e.webOrigin == nil {
		return ""
	}
	return httpcache.QueryKey(query, e.config.IgnoredParameters)
}

// selector returns a function that reports whether a response for the request's path also
// matches its query and header. Most responses depend on neither, so each key is worked out
// only when it is first needed.
func (e *Edge) selector(req *request) func(*copystore.Item) bool {
	var queryKey, vary, variant string
	return func(item *copystore.Item) bool {
		if !item.IsCatalogFile() {
			if queryKey == "" {
				queryKey = e.queryKey(req.query)
			}
			if item.Query != queryKey {
				return false
			}
		}
		if item.Vary != "" && item.Vary != vary {
			vary = item.Vary
			variant = httpcache.VariantKey(vary, e.upstreamHeader(req.header))
		}
		return item.Vary == "" || item.Variant == variant
	}
}
