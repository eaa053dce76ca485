package edge

import (
	"context"
	"net/http"
	"path"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"
	"golang.org/x/sync/singleflight"

	"cacheadvisor/internal/appliance/edge/server"
	"cacheadvisor/internal/shared/httpcache"
	"cacheadvisor/internal/shared/origin"
)

const (
	allowOrigin = "Access-Control-Allow-Origin"
	// permissionTTL is how long the origin's answer about a site is remembered, and permissionRest its failure to give one.
	permissionTTL, permissionRest = 5 * time.Minute, 10 * time.Second
	maxPermissions                = 10_000
)

// Header values that every response shares, so none may be changed in place.
var (
	anySite       = []string{"*"}
	exposedFields = []string{"Age, Cache-Status, Content-Range, Date, ETag"}
)

// allowAnySite lets any site read a response, though not with the viewer's cookies.
func allowAnySite(h http.Header, r *http.Request) {
	if r.Header[peerHeader] != nil {
		return // The peer would take it for the origin's word.
	}
	h[allowOrigin] = anySite
	if r.Header["Origin"] != nil && h["Access-Control-Expose-Headers"] == nil {
		h["Access-Control-Expose-Headers"] = exposedFields
	}
}

// allowSite completes a response's CORS fields. The origin's own stand as they are.
//
// A catalogued file needs more. It was filled with no Origin field, or fetched
// for one site, and its one copy serves all sites. If the origin names the
// requesting site in its answer, as it must where cookies are sent, the copy
// cannot say what this site would be told. So the origin is asked.
func (e *Edge) allowSite(r *http.Request, d *delivery) {
	h := d.Header()
	q := &d.request
	if h[allowOrigin] != nil || q.asked != byViewer {
		return
	}
	if r.Header["Origin"] == nil {
		allowAnySite(h, r)
		return
	}
	selective := d.variesOn("Origin")
	if d.object.IsCatalogFile() && (selective || hasCredentials(r.Header)) {
		d.varyOn("Origin")
		p := e.permission(r, q, http.MethodHead)
		d.addAll(p.fields)
		selective = selective && p.answered
	}
	if h[allowOrigin] == nil && !selective {
		allowAnySite(h, r)
	}
}

// preflight answers OPTIONS as the origin does, or else allows any site to read.
func (e *Edge) preflight(w *server.Response, r *http.Request) {
	h := w.Header()
	if q, err := e.parse(r); err == nil && r.Header["Origin"] != nil && e.serving.Load() {
		for name, value := range e.permission(r, &q, http.MethodOptions).fields.All() {
			h.Add(name, value)
		}
	}
	if h[allowOrigin] == nil {
		allowAnySite(h, r)
		h.Set("Access-Control-Allow-Methods", allowedMethods)
		h.Set("Access-Control-Allow-Headers", "*, Authorization")
		h.Set("Access-Control-Max-Age", "86400")
	}
	h.Set("Allow", allowedMethods)
	h.Set("Vary", "Origin, Access-Control-Request-Headers")
	w.WriteHeader(http.StatusNoContent)
}

// permission is the origin's answer to a site, for one folder.
type permission struct {
	answered bool
	fields   httpcache.Fields
	until    time.Time
}

// permissions remembers the origin's answers.
type permissions struct {
	known  *lru.Cache[string, permission]
	merged singleflight.Group
}

func newPermissions() *permissions {
	known, _ := lru.New[string, permission](maxPermissions) // The size is valid.
	return &permissions{known: known}
}

// permission asks the origin for the CORS fields that it would send for a request.
func (e *Edge) permission(r *http.Request, q *request, method string) permission {
	if e.webOrigin == nil || e.config.Misses == MissesOff {
		return permission{}
	}
	key := method + httpcache.VariantKey("Origin, Access-Control-Request-Headers", r.Header) + path.Dir(q.path)
	last, _ := e.permissions.known.Get(key)
	if q.now.Before(last.until) {
		return last
	}
	asked := origin.Forwarded{Method: method, Path: q.path, Query: q.query, Header: e.upstreamHeader(r.Header)}
	renewed := e.permissions.merged.DoChan(key, func() (any, error) {
		p := e.askPermission(asked, last)
		e.permissions.known.Add(key, p)
		return p, nil
	})
	if !last.until.IsZero() {
		return last // A hit should not wait for the origin if an older answer is at hand.
	}
	p, _ := (<-renewed).Val.(permission)
	return p
}

// askPermission keeps the last answer for a while if the origin gives no new one.
func (e *Edge) askPermission(asked origin.Forwarded, last permission) permission {
	last.until = e.config.Now().Add(permissionRest)
	leave, entered := e.upstream.enter()
	if !entered {
		return last
	}
	defer leave()
	ctx, cancel := context.WithTimeout(context.Background(), briefWait)
	defer cancel()
	reply, err := e.webOrigin.Forward(ctx, asked)
	if err != nil {
		return last
	}
	defer reply.Body.Close()
	fields := httpcache.CORSFields(reply.Header)
	if reply.Status >= http.StatusMultipleChoices || len(fields) > httpcache.MaxFieldBytes/8 {
		return last
	}
	return permission{answered: true, fields: fields, until: e.config.Now().Add(permissionTTL)}
}
