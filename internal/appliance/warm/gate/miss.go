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

// serveMiss returns the outcome, for the metrics.
func (g *Gate) serveMiss(w http.ResponseWriter, r *http.Request) string {
	way, ok := g.routeOf(r)
	if !ok {
		refuse(w, http.StatusServiceUnavailable, "the filler has not confirmed that this request comes from its cache")
		return "unconfirmed"
	}
	if !g.serving.Load() {
		refuse(w, http.StatusServiceUnavailable, "the filler has not caught up with the advisor")
		return "not_ready"
	}
	m, err := g.readMiss(r, way)
	if err != nil {
		refuse(w, http.StatusBadRequest, err.Error())
		return "bad_path"
	}

	// The fetch is made known first and checked second, while a purge is set first
	// and cuts second. So each purge is either seen here, or sees this fetch.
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

// routeOf finds the route by which a miss came. A new one may mean that the
// cache's configuration has changed, so it has the cache inspected.
func (g *Gate) routeOf(r *http.Request) (route, bool) {
	id := routeIDOf(r)
	if way, ok := (*g.routes.Load())[id]; ok {
		return way, true
	}
	// Once the cache is known, strangers must not be able to keep inspections running.
	var maxAge time.Duration
	if len(*g.routes.Load()) > 0 {
		maxAge = time.Second
	}
	_, _ = g.Inspect(context.WithoutCancel(r.Context()), maxAge) // The regular inspection reports errors.
	way, ok := (*g.routes.Load())[id]
	return way, ok
}

func routeIDOf(r *http.Request) routeID {
	address, _, _ := net.SplitHostPort(r.RemoteAddr) // net/http wrote it.
	return routeID{named: r.Header.Get(OriginHeader), peer: address}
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

func (g *Gate) readMiss(r *http.Request, way route) (miss, error) {
	m := miss{route: way, own: strings.HasPrefix(r.UserAgent(), origin.UserAgent)}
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
	path, inside := strings.CutPrefix(path, way.prefix+"/")
	if !inside {
		return m, nil
	}
	keyTarget, plain := strings.CutPrefix(rawPath, origin.Escape(way.prefix))
	if !plain {
		return m, errors.New("the path does not start as the cache's URL does")
	}
	// What is not in the key must not change the answer, or one viewer's query would
	// decide what all the others get.
	if hasQuery && g.register.facts().QueryInKey {
		m.target += "?" + query
		keyTarget += "?" + query
	}

	var known bool
	m.owner, known = g.config.Owners.Find("/" + path)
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
