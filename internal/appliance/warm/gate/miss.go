package gate

import (
	"context"
	"errors"
	"net"
	"net/http"
	"strings"
	"time"

	"cacheadvisor/internal/appliance/listings"
	"cacheadvisor/internal/appliance/warm/cacheclient"
	"cacheadvisor/internal/shared/catalog"
	"cacheadvisor/internal/shared/origin"
	"cacheadvisor/internal/shared/purge"
)

// serveMiss answers one of the cache's misses, and returns the outcome for the metrics.
func (g *Gate) serveMiss(w http.ResponseWriter, r *http.Request) string {
	rt, ok := g.routeOf(r)
	if !ok {
		refuse(w, http.StatusServiceUnavailable, "the filler has not confirmed that this request comes from its cache")
		return "unconfirmed"
	}
	if !g.serving.Load() {
		refuse(w, http.StatusServiceUnavailable, "the filler has not caught up with the advisor")
		return "not_ready"
	}
	m, err := g.readMiss(r, rt)
	if err != nil {
		refuse(w, http.StatusBadRequest, err.Error())
		return "bad_path"
	}

	// The fetch is recorded first, and the purges are checked second. A purge is set first,
	// and cuts fetches second. So either this request sees the purge, or Cut sees this
	// request.
	ctx, cancel := context.WithCancel(r.Context())
	defer cancel()
	g.fetches.begin(r.Context(), m.copy, cancel)
	object := m.owner.Object(m.copy.Path)
	switch g.purges.Load().Decide(object, !m.copy.OwnerUnknown, g.config.Now()) {
	case purge.Block:
		refuse(w, http.StatusGone, "purged")
		return "purged"
	case purge.CannotTell:
		refuse(w, http.StatusServiceUnavailable, "this file may belong to a purged title")
		return "owner_unknown"
	default:
		return g.forward(w, r.WithContext(ctx), m)
	}
}

// routeOf finds the route by which a miss came. An unknown route may mean that the cache's
// configuration has changed, so it starts an inspection.
func (g *Gate) routeOf(r *http.Request) (route, bool) {
	id := routeIDOf(r)
	if rt, ok := (*g.routes.Load())[id]; ok {
		return rt, true
	}
	// Once a route is known, inspections are limited to one a second, so that stray requests
	// cannot keep them running.
	var maxAge time.Duration
	if len(*g.routes.Load()) > 0 {
		maxAge = time.Second
	}
	_, _ = g.Inspect(context.WithoutCancel(r.Context()), maxAge) // The regular inspection reports errors.
	rt, ok := (*g.routes.Load())[id]
	return rt, ok
}

func routeIDOf(r *http.Request) routeID {
	address, _, _ := net.SplitHostPort(r.RemoteAddr) // net/http wrote it.
	return routeID{originURL: r.Header.Get(OriginHeader), peer: address}
}

// miss is one request of the cache.
type miss struct {
	route route
	// target is what the origin is asked for.
	target string
	// copy is what the cache may keep. Its Path is empty if the request lies outside
	// the cache's URL, where no purge can name it.
	copy  Copy
	owner listings.Answer
	// own is set for the filler's requests, as opposed to viewers'.
	own bool
}

// readMiss works out which file a request is for, and under which key the cache will keep
// it.
func (g *Gate) readMiss(r *http.Request, rt route) (miss, error) {
	m := miss{route: rt, own: strings.HasPrefix(r.UserAgent(), origin.UserAgent)}
	rawPath, query, hasQuery := strings.Cut(r.RequestURI, "?")
	// nginx ends a path at "#", so it would keep this under another file's key.
	if !strings.HasPrefix(rawPath, "/") || strings.Contains(r.RequestURI, "#") {
		return m, errors.New("the request's target is not a path")
	}
	path := "/"
	if strings.Trim(r.URL.Path, "/") != "" {
		var err error
		path, err = catalog.CleanPath(r.URL.Path)
		if err != nil {
			return m, err
		}
	}
	if !m.own {
		g.viewers.noteNames(r)
	}
	m.target = rawPath
	path, inside := strings.CutPrefix(path, rt.prefix+"/")
	if !inside {
		return m, nil
	}
	keyTarget, plain := strings.CutPrefix(rawPath, origin.Escape(rt.prefix))
	if !plain {
		return m, errors.New("the path does not start as the cache's URL does")
	}
	// The origin gets the query only if it is part of the cache's key. Otherwise one viewer's
	// query could decide what all the others get.
	if hasQuery && g.index.facts().QueryInKey {
		m.target += "?" + query
		keyTarget += "?" + query
	}

	var known bool
	m.owner, known = g.config.Listings.Find("/" + path)
	m.copy = Copy{
		Key:          cacheclient.Key{Host: r.Host, Target: keyTarget},
		Path:         "/" + path,
		TitleID:      m.owner.Object("").TitleID,
		OwnerUnknown: !known,
	}
	if !m.own && m.owner.Listing != nil {
		g.viewers.noteHost(r.Host, g.config.Now())
	}
	return m, nil
}
