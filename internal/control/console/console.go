// Package console is the operator's web console and the JSON API behind it.
// Each view is loaded by one function, and served both as a page and under /v1/,
// so the two cannot differ. openapi.yaml describes the API.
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

// request is a call whose caller may at least read.
type request struct {
	*http.Request
	caller db.Credential
}

// Mount adds the console and its API.
func Mount(mux *http.ServeMux, auth *api.Auth, store *db.DB, demand *series.Cache, now func() time.Time) {
	c := &console{mux: mux, auth: auth, store: store, demand: demand, now: now}

	view(c, "/{$}", "/v1/fleet", "fleet", c.fleet)
	view(c, "/pops/{pop}", "/v1/pops/{pop}", "pop", c.pop)
	view(c, "/titles", "/v1/titles", "titles", c.titles)
	view(c, "/titles/{title}", "/v1/titles/{title}", "title", c.title)
	view(c, "/releases", "/v1/releases", "releases", c.releases)
	view(c, "/purges", "/v1/purges", "purges", c.purges)
	view(c, "/purges/{purge}", "/v1/purges/{purge}", "purge", c.purge)
	view(c, "/purge-preview", "/v1/purge-preview", "preview", c.preview)
	view(c, "/runs", "/v1/runs", "runs", c.runs)
	view(c, "/audit", "/v1/audit", "audit", c.audit)
	route(c, "GET /v1/demand", c.demandSeries)

	action(c, "/purges", c.issuePurge, purgePage)
	action(c, "/purges/{purge}/revoke", c.revokePurge, purgePage)
	action(c, "/pops/{pop}/rollback", c.rollback, runsPage)

	c.handle("POST /sign-in", c.signIn, c.failPage)
	c.handle("POST /sign-out", c.signOut, c.failPage)
	mux.Handle("GET /static/{file}", http.FileServerFS(files))
	mux.HandleFunc("GET /v1/openapi.yaml", func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Type", "application/yaml")
		http.ServeFileFS(w, r, files, "openapi.yaml")
	})
}

// view serves what load returns as a page, through the named template, and as JSON.
func view[T any](c *console, pagePath, apiPath, name string, load func(request) (T, error)) {
	route(c, "GET "+apiPath, load)
	template := parsePage(name)
	page(c, "GET "+pagePath, load, func(w http.ResponseWriter, r request, v T) error {
		return render(w, http.StatusOK, template, frame{request: r, Now: c.now(), View: v})
	})
}

// action serves a write to a form, which is then sent on to a page, and to the API.
func action[T any](c *console, path string, write func(request) (T, error), next func(T) string) {
	route(c, "POST /v1"+path, write)
	page(c, "POST "+path, write, func(w http.ResponseWriter, r request, v T) error {
		http.Redirect(w, r.Request, next(v), http.StatusSeeOther)
		return nil
	})
}

// route knows its caller by the bearer token alone.
func route[T any](c *console, pattern string, do func(request) (T, error)) {
	c.handle(pattern, asReader(c.auth.Caller, do, func(w http.ResponseWriter, _ request, v T) error {
		api.WriteJSON(w, http.StatusOK, v)
		return nil
	}), api.WriteError)
}

// page knows its caller by the cookie too.
func page[T any](c *console, pattern string, do func(request) (T, error), respond func(http.ResponseWriter, request, T) error) {
	c.handle(pattern, asReader(c.visitor, do, respond), c.failPage)
}

type handler func(http.ResponseWriter, *http.Request) error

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
		result, err := do(request{r, caller})
		if err != nil {
			return err
		}
		return respond(w, request{r, caller}, result)
	}
}

// handle puts the guards that every route shares in front of serve.
func (c *console) handle(pattern string, serve handler, fail func(http.ResponseWriter, *http.Request, error)) {
	var sameOrigin http.CrossOriginProtection
	c.mux.HandleFunc(pattern, func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Security-Policy", contentPolicy)
		r.Body = http.MaxBytesReader(w, r.Body, maxBodyBytes)
		// Another site may link to a page, and do nothing else.
		site := r.Header.Get("Sec-Fetch-Site")
		fetched := (site == "cross-site" || site == "same-site") && r.Header.Get("Sec-Fetch-Mode") != "navigate"
		if fetched || sameOrigin.Check(r) != nil {
			fail(w, r, &api.Error{Status: http.StatusForbidden, Message: "requests from other sites are refused"})
		} else if err := serve(w, r); err != nil {
			fail(w, r, err)
		}
	})
}
