package console

import (
	"net/http"
	"net/url"
	"os"
	"regexp"
	"strings"
	"testing"

	"github.com/getkin/kin-openapi/openapi3"
	"github.com/getkin/kin-openapi/openapi3filter"
	"github.com/getkin/kin-openapi/routers/legacy"
)

// closeSchema makes a field that the description lacks an error. The published
// schemas stay open, since later releases may add fields.
func closeSchema(s *openapi3.SchemaRef) {
	if s == nil {
		return
	}
	if len(s.Value.Properties) > 0 {
		s.Value.AdditionalProperties.Has = new(false)
	}
	for _, property := range s.Value.Properties {
		closeSchema(property)
	}
	closeSchema(s.Value.Items)
}

func TestTheAPIMatchesItsDescription(t *testing.T) {
	f := newFixture(t)
	_, text := f.expect(get("/v1/openapi.yaml"), http.StatusOK)
	doc := must(openapi3.NewLoader().LoadFromData([]byte(text)))
	router := must(legacy.NewRouter(doc)) // This validates the description too.
	for _, schema := range doc.Components.Schemas {
		closeSchema(schema)
	}
	succeeded := map[string]bool{}
	call := func(r *http.Request, status int, texts ...string) {
		t.Helper()
		route, params, err := router.FindRoute(r)
		if err != nil {
			t.Fatalf("%s: %v", r.URL, err)
		}
		input := &openapi3filter.RequestValidationInput{Request: r, Route: route, PathParams: params, Options: &openapi3filter.Options{
			AuthenticationFunc: openapi3filter.NoopAuthenticationFunc, SkipSettingDefaults: true,
		}}
		if status == http.StatusOK {
			succeeded[route.Operation.OperationID] = true
			err = openapi3filter.ValidateRequest(t.Context(), input)
		}
		resp, body := f.expect(r, status, texts...)
		answer := &openapi3filter.ResponseValidationInput{RequestValidationInput: input, Status: resp.StatusCode, Header: resp.Header}
		if err == nil {
			err = openapi3filter.ValidateResponse(t.Context(), answer.SetBodyBytes([]byte(body)))
		}
		if err != nil {
			t.Errorf("%s %s: %.600v", r.Method, r.URL, err)
		}
	}

	for _, list := range []string{"fleet", "titles", "releases", "purges", "runs", "audit", "demand"} {
		call(get("/v1/"+list), http.StatusOK)
	}
	f.populate()
	must(0, f.importBacktest(backtestOfOnePoP, "paris"))
	call(get("/v1/fleet"), http.StatusOK, `"fills":[{"state":"failing","pops":1},{"state":"filling","pops":1}]`, `"hit_rate":0.75`)
	call(get("/v1/pops/paris"), http.StatusOK, `"going":{"titles":1,"bytes":10,"largest":[{"title_id":"t28"`, `"status":"failed"`)
	call(get("/v1/titles?q=film"), http.StatusOK, `"more":true`)
	call(get("/v1/titles/t00"), http.StatusOK, `{"day":"2026-03-18","views":198,"expected_views":19`, `"queued_bytes":10`)
	call(get("/v1/releases?q=IMG"), http.StatusOK, `"state":"filling","ready":1`)
	call(get("/v1/demand?step=1h&from=2026-03-19T06:30:00Z&pop=paris&title="+url.QueryEscape(hostile)), http.StatusOK,
		`[{"start":"2026-03-19T06:00:00Z","views":4,"bytes":40}]`)
	call(get("/v1/purge-preview?title_id=t01&reason=takedown"), http.StatusOK, `"titles":1`)
	for range 2 {
		call(post("/v1/purges", `{"id":"mine","title_id":"t01","reason":"takedown","expires_at":"2027-01-01T00:00:00Z"}`), http.StatusOK, `"seq":2`)
	}
	call(get("/v1/purges/mine"), http.StatusOK, `"acknowledged_at":null`)
	call(post("/v1/purges/mine/revoke", ""), http.StatusOK, `"state":"revoked"`)
	call(get("/v1/purges"), http.StatusOK, `"id":"first"`)
	call(post("/v1/pops/paris/rollback", `{"to":1,"reason":"test"}`), http.StatusOK, `"plan_number":1`)
	call(get("/v1/runs?pop=paris"), http.StatusOK, `"outcome":"rolled_back"`)
	call(get("/v1/audit"), http.StatusOK, `"subject":"PoP paris to plan 1"`)

	call(get("/v1/pops/nowhere"), http.StatusNotFound)
	call(get("/v1/demand?step=90s"), http.StatusBadRequest, "whole number of minutes")
	call(get("/v1/demand?step=1m&from=2020-01-01T00:00:00Z"), http.StatusBadRequest, "longer step")
	call(post("/v1/purges", `{"title":"t01","reason":"takedown"}`), http.StatusBadRequest, "unknown field")
	call(post("/v1/purges", `{"title_id":"`+strings.Repeat("x", maxBodyBytes)+`"}`), http.StatusBadRequest, "too large")
	call(post("/v1/purges", `{"id":"mine","title_id":"t02","reason":"takedown"}`), http.StatusConflict)
	call(post("/v1/pops/paris/rollback", `{"to":99}`), http.StatusConflict)

	// Every route that Mount adds has been called, and so is described.
	mounted := regexp.MustCompile(`(?m)^\t(addView|addAPIRoute|addAction)\(c, "[^"]*"(, "/v1/[^"]*", "\w+")?, c\.`).FindAll(must(os.ReadFile("console.go")), -1)
	if len(succeeded) != len(mounted) || strings.Count(text, "operationId:") != len(mounted) {
		t.Errorf("%d routes are mounted, %d described and %d tried", len(mounted), strings.Count(text, "operationId:"), len(succeeded))
	}
}
