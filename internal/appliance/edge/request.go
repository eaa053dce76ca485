package edge

import (
	"maps"
	"net/http"
	"strings"
	"time"

	"cacheadvisor/internal/appliance/edge/shelf"
	"cacheadvisor/internal/appliance/live"
	"cacheadvisor/internal/shared/catalog"
	"cacheadvisor/internal/shared/httpcache"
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
	asked     peerRole
	event     *protocol.LiveEvent // nil unless the path is live

	span   httpcache.Range
	ranged bool // the client wants only span
	// mayRedirect is unset for a manifest, whose relative URLs would take the
	// player to the shield for good, and for a fetch on the appliance's own behalf.
	mayRedirect bool
}

func (e *Edge) parse(r *http.Request) (q request, err error) {
	q = request{query: withoutHomePoP(r.URL.RawQuery), header: r.Header, now: e.config.Now()}
	q.signature, q.path = signedurl.Split(r.URL.Path)
	switch {
	case len(q.path) > catalog.MaxPathBytes:
		return q, errPathTooLong
	case len(q.path) <= 1:
		return q, errNotFound
	}
	q.path, err = catalog.CleanPath(q.path)
	if err != nil {
		return q, errBadPath
	}
	q.asked, err = e.authorize(q)
	if ranges := r.Header["Range"]; ranges != nil && r.Method == http.MethodGet {
		q.span, q.ranged = httpcache.ParseRange(ranges[0])
	}
	if r.Method == http.MethodGet {
		q.address = r.RemoteAddr[:max(strings.LastIndexByte(r.RemoteAddr, ':'), 0)]
	}
	q.mayRedirect = q.asked == byViewer && r.Method == http.MethodGet && !isManifest(q.path)
	if e.config.Misses != MissesOff {
		q.event = live.EventOf(e.fleet.Load().LiveEvents, q.path, q.now)
	}
	return q, err
}

// authorize checks a peer's claim or a viewer's signed URL.
func (e *Edge) authorize(q request) (peerRole, error) {
	if claim := q.header[peerHeader]; claim != nil {
		return e.checkClaim(claim[0], q.path, q.now)
	}
	if _, err := e.config.SigningKeys.Verify(q.signature, q.path, q.now); err != nil {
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
func (q *request) isBlockingReload() bool { return strings.Contains(q.query, "_HLS_msn=") }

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

// selector returns a test for whether a response for the request's path is the
// one that its query and header ask for. Most tests need neither the query's key
// nor the header's, so each is worked out on first use.
func (e *Edge) selector(q *request) func(*shelf.Item) bool {
	var queryKey, vary, variant string
	return func(item *shelf.Item) bool {
		if !item.IsCatalogFile() {
			if queryKey == "" {
				queryKey = e.queryKey(q.query)
			}
			if item.Query != queryKey {
				return false
			}
		}
		if item.Vary != "" && item.Vary != vary {
			vary = item.Vary
			variant = httpcache.VariantKey(vary, e.upstreamHeader(q.header))
		}
		return item.Vary == "" || item.Variant == variant
	}
}
