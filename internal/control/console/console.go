// Package console is the operator's web console and the JSON API behind it. Mount lists
// every route, and openapi.yaml describes the API.
//
// One function loads each view. Its result is served both as a page, through a template,
// and as JSON under /v1/, so the two cannot differ.
package console

import (
	"embed"
	"net/http"
	"time"

	"cacheadvisor/db"
	"cacheadvisor/internal/control/api"
	"cacheadvisor/internal/control/series"
)

//go:embed templates static openapi.yaml
var files embed.FS

// contentPolicy allows no outside request and no inline script. The charts need inline styles.
const contentPolicy = "default-src 'none'; script-src 'self'; style-src 'self' 'unsafe-inline'; img-src 'self'; " +
	"connect-src 'self'; form-action 'self'; frame-ancestors 'none'; base-uri 'none'"

type console struct {
	mux    *http.ServeMux
	auth   *api.Auth
	store  *db.DB
	demand *series.Cache
	now    func() time.Time

	upstream upstreamCache
}

// request is an HTTP request whose caller has been authenticated, and may at least read.
type request struct {
	*http.Request
	caller db.Credential
}

// Mount adds the console and its API.
func Mount(mux *http.ServeMux, auth *api.Auth, store *db.DB, demand *series.Cache, now func() time.Time) {
	c := &console{mux: mux, auth: auth, store: store, demand: demand, now: now}

	addView(c, "/{$}", "/v1/fleet", "fleet", c.fleet)
	addView(c, "/pops/{pop}", "/v1/pops/{pop}", "pop", c.pop)
	addView(c, "/titles", "/v1/titles", "titles", c.titles)
	addView(c, "/titles/{title}", "/v1/titles/{title}", "title", c.title)
	addView(c, "/releases", "/v1/releases", "releases", c.releases)
	addView(c, "/purges", "/v1/purges", "purges", c.purges)
	addView(c, "/purges/{purge}", "/v1/purges/{purge}", "purge", c.purge)
	addView(c, "/purge-preview", "/v1/purge-preview", "preview", c.preview)
	addView(c, "/runs", "/v1/runs", "runs", c.runs)
	addView(c, "/audit", "/v1/audit", "audit", c.audit)
	addAPIRoute(c, "GET /v1/demand", c.demandSeries)

	addAction(c, "/purges", c.issuePurge, purgePage)
	addAction(c, "/purges/{purge}/revoke", c.revokePurge, purgePage)
	addAction(c, "/pops/{pop}/rollback", c.rollback, runsPage)

	c.handle("POST /sign-in", c.signIn, c.failPage)
	c.handle("POST /sign-out", c.signOut, c.failPage)
	mux.Handle("GET /static/{file}", http.FileServerFS(files))
	mux.HandleFunc("GET /v1/openapi.yaml", func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Type", "application/yaml")
		http.ServeFileFS(w, r, files, "openapi.yaml")
	})
}

// addView serves what load returns as a page, through the named template, and as JSON.
func addView[T any](c *console, pagePath, apiPath, name string, load func(request) (T, error)) {
	addAPIRoute(c, "GET "+apiPath, load)
	template := parsePage(name)
	addPageRoute(c, "GET "+pagePath, load, func(w http.ResponseWriter, r request, v T) error {
		return render(w, http.StatusOK, template, pageData{request: r, Now: c.now(), View: v})
	})
}

// addAction serves a write, both to a form and to the API. After a form's write, the
// browser is redirected to the page that next returns.
func addAction[T any](c *console, path string, write func(request) (T, error), next func(T) string) {
	addAPIRoute(c, "POST /v1"+path, write)
	addPageRoute(c, "POST "+path, write, func(w http.ResponseWriter, r request, v T) error {
		http.Redirect(w, r.Request, next(v), http.StatusSeeOther)
		return nil
	})
}

// addAPIRoute serves the result of do as JSON. It accepts only a bearer token.
func addAPIRoute[T any](c *console, pattern string, do func(request) (T, error)) {
	c.handle(pattern, asReader(c.auth.Caller, do, func(w http.ResponseWriter, _ request, v T) error {
		api.WriteJSON(w, http.StatusOK, v)
		return nil
	}), api.WriteError)
}

// addPageRoute serves a browser. It accepts the session cookie as well as a bearer
// token.
func addPageRoute[T any](c *console, pattern string, do func(request) (T, error), respond func(http.ResponseWriter, request, T) error) {
	c.handle(pattern, asReader(c.visitor, do, respond), c.failPage)
}

type handler func(http.ResponseWriter, *http.Request) error

// asReader returns a handler that identifies the caller, checks that they may read,
// calls do, and responds with its result.
func asReader[T any](identify func(*http.Request) (db.Credential, error), do func(request) (T, error),
	respond func(http.ResponseWriter, request, T) error,
) handler {
	return func(w http.ResponseWriter, r *http.Request) error {
		caller, err := identify(r)
		if err != nil {
			return err
		}
		if err := api.Allow(caller, db.RoleRead); err != nil {
			return err
		}
		authenticated := request{Request: r, caller: caller}
		result, err := do(authenticated)
		if err != nil {
			return err
		}
		return respond(w, authenticated, result)
	}
}

// handle adds a route with the protections that all routes share. If the request is
// refused or serve fails, fail writes the response.
func (c *console) handle(pattern string, serve handler, fail func(http.ResponseWriter, *http.Request, error)) {
	var sameOrigin http.CrossOriginProtection
	c.mux.HandleFunc(pattern, func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Security-Policy", contentPolicy)
		r.Body = http.MaxBytesReader(w, r.Body, maxBodyBytes)
		if isFetchedByAnotherSite(r) || sameOrigin.Check(r) != nil {
			fail(w, r, &api.Error{Status: http.StatusForbidden, Message: "requests from other sites are refused"})
			return
		}
		if err := serve(w, r); err != nil {
			fail(w, r, err)
		}
	})
}

// isFetchedByAnotherSite is true of a request that another site's script or element has
// made. It is false if the visitor has followed a link, which another site may offer.
func isFetchedByAnotherSite(r *http.Request) bool {
	site := r.Header.Get("Sec-Fetch-Site")
	isOtherSite := site == "cross-site" || site == "same-site"
	return isOtherSite && r.Header.Get("Sec-Fetch-Mode") != "navigate"
}
