package edge

import (
	"context"
	"net/http"
	"path"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"
	"golang.org/x/sync/singleflight"

	"cacheadvisor/internal/appliance/edge/server"
	"cacheadvisor/internal/appliance/httpcache"
	"cacheadvisor/internal/shared/origin"
)

const (
	allowOrigin = "Access-Control-Allow-Origin"
	// corsAnswerTTL is how long the origin's answer about a site is remembered.
	corsAnswerTTL = 5 * time.Minute
	// corsRetryDelay is how long to wait before asking again, if the origin gave no answer.
	corsRetryDelay = 10 * time.Second
	// These two bound the memory that the answers take.
	maxCORSAnswers    = 10_000
	maxCORSFieldBytes = 1 << 10
)

// Header values that every response shares, so none may be changed in place.
var (
	anySite       = []string{"*"}
	exposedFields = []string{"Age, Cache-Status, Content-Range, Date, ETag"}
)

// allowAnySite lets any site read a response, though not with the viewer's cookies.
func allowAnySite(h http.Header, r *http.Request) {
	if r.Header[peerHeader] != nil {
		return // The peer would store the field as if the origin had sent it.
	}
	h[allowOrigin] = anySite
	if r.Header["Origin"] != nil && h["Access-Control-Expose-Headers"] == nil {
		h["Access-Control-Expose-Headers"] = exposedFields
	}
}

// allowSite completes a response's CORS fields. Those that the origin sent are left as they
// are.
//
// A catalogued file has one copy for all sites, which was fetched with no Origin field or
// for some other site. An origin may answer each site differently, and must do so if the
// request carries cookies. The copy then cannot tell what this site would be told, so the
// origin is asked.
func (e *Edge) allowSite(r *http.Request, d *delivery) {
	h := d.Header()
	req := &d.request
	if h[allowOrigin] != nil || req.role != byViewer {
		return
	}
	if r.Header["Origin"] == nil {
		allowAnySite(h, r)
		return
	}
	dependsOnSite := d.variesOn("Origin")
	if d.object.IsCatalogFile() && (dependsOnSite || hasCredentials(r.Header)) {
		d.varyOn("Origin")
		answer := e.corsAnswerFor(r, req, http.MethodHead)
		d.addAll(answer.fields)
		dependsOnSite = dependsOnSite && answer.answered
	}
	if h[allowOrigin] == nil && !dependsOnSite {
		allowAnySite(h, r)
	}
}

// preflight answers OPTIONS as the origin does, or else allows any site to read.
func (e *Edge) preflight(w *server.Response, r *http.Request) {
	h := w.Header()
	if req, err := e.parse(r); err == nil && r.Header["Origin"] != nil && e.serving.Load() {
		for name, value := range e.corsAnswerFor(r, &req, http.MethodOptions).fields.All() {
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

// corsAnswer holds the CORS fields that the origin sends to one site for the files of one
// folder.
type corsAnswer struct {
	answered bool
	fields   httpcache.Fields
	until    time.Time
}

// corsAnswers remembers the origin's answers, and merges concurrent requests for one.
type corsAnswers struct {
	known  *lru.Cache[string, corsAnswer]
	merged singleflight.Group
}

func newCORSAnswers() *corsAnswers {
	known, _ := lru.New[string, corsAnswer](maxCORSAnswers) // The size is valid.
	return &corsAnswers{known: known}
}

// corsAnswerFor returns the CORS fields that the origin would send for a request.
func (e *Edge) corsAnswerFor(r *http.Request, req *request, method string) corsAnswer {
	if e.webOrigin == nil || e.config.Misses == MissesOff {
		return corsAnswer{}
	}
	key := method + httpcache.VariantKey("Origin, Access-Control-Request-Headers", r.Header) + path.Dir(req.path)
	last, _ := e.corsAnswers.known.Get(key)
	if req.now.Before(last.until) {
		return last
	}
	forwarded := origin.Forwarded{Method: method, Path: req.path, Query: req.query, Header: e.upstreamHeader(r.Header)}
	renewed := e.corsAnswers.merged.DoChan(key, func() (any, error) {
		answer := e.fetchCORSAnswer(forwarded, last)
		e.corsAnswers.known.Add(key, answer)
		return answer, nil
	})
	if !last.until.IsZero() {
		return last // A hit should not wait for the origin if an older answer is at hand.
	}
	answer, _ := (<-renewed).Val.(corsAnswer)
	return answer
}

// fetchCORSAnswer asks the origin. If the origin gives no usable answer, the last one is
// kept for a while longer.
func (e *Edge) fetchCORSAnswer(forwarded origin.Forwarded, last corsAnswer) corsAnswer {
	last.until = e.config.Now().Add(corsRetryDelay)
	leave, entered := e.upstream.enter()
	if !entered {
		return last
	}
	defer leave()
	ctx, cancel := context.WithTimeout(context.Background(), shortTimeout)
	defer cancel()
	reply, err := e.webOrigin.Forward(ctx, forwarded)
	if err != nil {
		return last
	}
	defer reply.Body.Close()
	fields := httpcache.CORSFields(reply.Header)
	if reply.Status >= http.StatusMultipleChoices || len(fields) > maxCORSFieldBytes {
		return last
	}
	return corsAnswer{answered: true, fields: fields, until: e.config.Now().Add(corsAnswerTTL)}
}
