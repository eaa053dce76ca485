package console

import (
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"net/url"
	"strings"
	"testing"
	"time"

	"cacheadvisor/db"
	"cacheadvisor/internal/control/api"
	"cacheadvisor/internal/control/nightjob"
	"cacheadvisor/internal/control/series"
	"cacheadvisor/internal/shared/catalog"
	"cacheadvisor/internal/shared/event"
	"cacheadvisor/internal/shared/purge"
	"cacheadvisor/internal/shared/window"
	"cacheadvisor/internal/testenv"
)

const (
	secret = "sesame"
	// hostile is the id of a PoP and of a title, and that title's name and genre.
	hostile = `"><img src=x onerror=alert(1)>/?'`
)

var morning = time.Date(2026, 3, 19, 7, 0, 0, 0, time.UTC)

type fixture struct {
	t     *testing.T
	store *db.DB
	url   string // of the database
	mux   *http.ServeMux
}

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func newFixture(t *testing.T) fixture {
	t.Parallel()
	f := fixture{t: t, url: testenv.Database(t), mux: http.NewServeMux()}
	f.store = must(db.Open(t.Context(), f.url))
	t.Cleanup(f.store.Close)
	now := func() time.Time { return morning }
	Mount(f.mux, api.NewAuth(f.store, secret), f.store, series.New(f.store.DemandBuckets, 1000, now), now)
	return f
}

// populate makes two nights of plans for two PoPs and 30 titles, with a report and a purge.
func (f fixture) populate() fixture {
	ctx, today := f.t.Context(), catalog.DayOf(morning)
	var pops []catalog.PoP
	var views []catalog.DailyViews
	titles := []catalog.Title{{ID: hostile, Name: hostile, SizeBytes: 10, Attributes: map[string][]string{"genre": {hostile}}}}
	for i := range 29 {
		titles = append(titles, catalog.Title{ID: fmt.Sprintf("t%02d", i), Name: fmt.Sprint("Film ", i), SizeBytes: 10})
	}
	for _, id := range []string{"paris", hostile} {
		pops = append(pops, catalog.PoP{ID: id, Timezone: "UTC", Role: catalog.Edge, CapacityBytes: 280, FillWindow: window.Window{Start: 120, End: 480}})
		for i, title := range titles {
			for back := range catalog.Day(3) {
				views = append(views, catalog.DailyViews{Watched: catalog.Watched{PoPID: id, TitleID: title.ID}, Day: today - 1 - back, Views: int64(100 - i)})
			}
		}
	}
	must(f.store.ImportPoPs(ctx, db.Values(pops)))
	must(f.store.ImportTitles(ctx, db.Values(titles)))
	must(f.store.ImportDailyViews(ctx, db.Values(views)))
	must(f.store.ImportReleases(ctx, db.Values([]catalog.Release{{TitleID: hostile, Day: today + 1, Force: true}})))
	for _, back := range []catalog.Day{1, 0} {
		must(0, must(nightjob.Run(ctx, f.store, nightjob.Request{Day: today - back}, (today-back).Time().Add(2*time.Hour))).Err())
	}
	rendition := catalog.RenditionKey{TitleID: hostile, Kind: catalog.Video}.ID()
	must(f.store.ApplyReports(ctx, []event.Status{{
		ApplianceID: "paris", At: morning.Add(-time.Second), Seq: 1, Health: &event.Health{Serving: true, Problem: hostile},
		Renditions: []event.RenditionStatus{
			{RenditionID: rendition, State: event.Completed},
			{RenditionID: catalog.RenditionKey{TitleID: "t28", Kind: catalog.Video}.ID(), State: event.Completed},
			{RenditionID: catalog.RenditionKey{TitleID: "t00", Kind: catalog.Video}.ID(), State: event.Failed, Cause: hostile},
		},
		Demand: []event.Demand{{RenditionID: rendition, Requests: 4, HitBytes: 30, MissBytes: map[event.MissCause]int64{event.NotFilled: 10}}},
	}}, morning))
	must(f.store.AcceptPurge(ctx, purge.Directive{ID: "first", Target: purge.Target{Prefix: "/" + hostile + "/"}, Reason: purge.Abuse, IssuedBy: hostile}, morning))
	return f
}

func newRequest(method, target, body string, header ...string) *http.Request {
	r := httptest.NewRequest(method, target, strings.NewReader(body))
	r.Header.Set("Authorization", "Bearer "+secret)
	r.Header.Set("Content-Type", "application/x-www-form-urlencoded")
	if strings.HasPrefix(target, "/v1/") {
		r.Header.Set("Content-Type", "application/json")
	}
	for i := 0; i < len(header); i += 2 {
		r.Header.Set(header[i], header[i+1])
	}
	return r
}

// expect makes a request and checks its status, and that its body holds each of the texts.
func (f fixture) expect(r *http.Request, status int, texts ...string) (*http.Response, string) {
	f.t.Helper()
	w := httptest.NewRecorder()
	f.mux.ServeHTTP(w, r)
	body := string(must(io.ReadAll(w.Result().Body)))
	for _, text := range append(texts, "") {
		if w.Code != status || !strings.Contains(body, text) {
			f.t.Errorf("%s %s: got %d, want %d with %q:\n%s", r.Method, r.URL, w.Code, status, text, body)
			break
		}
	}
	return w.Result(), body
}

func get(target string, header ...string) *http.Request {
	return newRequest(http.MethodGet, target, "", header...)
}

func post(target, body string, header ...string) *http.Request {
	return newRequest(http.MethodPost, target, body, header...)
}

func TestCatalogueTextStaysText(t *testing.T) {
	f := newFixture(t).populate()
	inPath, inQuery := url.PathEscape(hostile), url.QueryEscape(hostile)
	f.expect(post("/purges", "reason=abuse&title_id=x"+inQuery), http.StatusSeeOther)
	for _, target := range []string{
		"/", "/pops/paris", "/pops/" + inPath, "/titles?q=" + inQuery, "/titles/" + inPath, "/releases", "/purges", "/purges/first",
		"/purge-preview?reason=abuse&title_id=" + inQuery, "/runs?pop=" + inQuery, "/audit",
	} {
		if _, page := f.expect(get(target), http.StatusOK, "&lt;img src=x"); strings.Contains(page, "<img") {
			t.Errorf("%s lets markup through", target)
		}
	}
	f.expect(get("/titles/x"+inPath), http.StatusNotFound, "&lt;img src=x")
}

func TestSearchAndPaging(t *testing.T) {
	f := newFixture(t).populate()
	f.expect(get("/titles?q=fILM"), http.StatusOK, "Film 24", `href="?page=2&amp;q=fILM"`)
	if _, body := f.expect(get("/v1/titles?q=film&page=2"), http.StatusOK, `"page":2,"more":false`); strings.Count(body, "title_id") != 4 {
		t.Errorf("the last page is %s", body)
	}
	f.expect(get("/v1/titles?q=%25"), http.StatusOK, `"items":[]`)
	f.expect(get("/v1/titles?q=%00%ff"), http.StatusOK, `"items":[]`)
	f.expect(get("/v1/fleet?q=failing"), http.StatusOK, `"items":[{"pop_id":"paris"`)
	f.expect(get("/v1/fleet?page=9"), http.StatusOK, `"items":[]`)
	f.expect(get("/v1/titles?page=0"), http.StatusBadRequest, "page: give a whole number")
}

func TestReadersCannotWriteAndEveryAttemptIsAudited(t *testing.T) {
	f := newFixture(t).populate()
	token := func(c db.Credential) []string {
		return []string{"Authorization", "Bearer " + must(f.store.CreateCredential(t.Context(), c))}
	}
	reader, writer := token(db.Credential{Name: "grafana", Role: db.RoleRead}), token(db.Credential{Name: "on-call", Role: db.RoleWrite})
	f.expect(get("/v1/fleet", "Authorization", ""), http.StatusUnauthorized)
	f.expect(get("/v1/fleet", token(db.Credential{Name: "paris", Role: db.RoleAppliance, ApplianceID: "paris"})...), http.StatusForbidden)
	f.expect(get("/v1/fleet", reader...), http.StatusOK)
	for _, write := range [][2]string{{"/v1/purges", `{"title_id":"t01","reason":"takedown"}`}, {"/v1/purges/first/revoke"}, {"/v1/pops/paris/rollback"}} {
		f.expect(post(write[0], write[1], reader...), http.StatusForbidden)
		f.expect(post(write[0], write[1], writer...), http.StatusOK)
	}
	var got []string
	for _, e := range must(f.store.AuditLog(t.Context(), 0, 10)) {
		got = append(got, e.Actor+" "+e.Action+" "+e.Outcome)
	}
	const want = "on-call rollback done; grafana rollback this needs a write token; on-call revoke done; " +
		"grafana revoke this needs a write token; on-call purge done; grafana purge this needs a write token"
	if strings.Join(got, "; ") != want || len(must(f.store.Purges(t.Context(), db.PurgeFilter{}, morning))) != 2 {
		t.Errorf("the audit log is %q", got)
	}
}

func TestOtherSitesMayOnlyLink(t *testing.T) {
	f := newFixture(t)
	const form = "title_id=t1&reason=takedown"
	f.expect(post("/purges", form, "Sec-Fetch-Site", "cross-site", "Sec-Fetch-Mode", "navigate"), http.StatusForbidden)
	f.expect(post("/v1/purges", `{"title_id":"t1","reason":"takedown"}`, "Origin", "https://elsewhere.invalid"), http.StatusForbidden)
	f.expect(get("/v1/fleet", "Sec-Fetch-Site", "same-site", "Sec-Fetch-Mode", "no-cors"), http.StatusForbidden)
	f.expect(get("/purges", "Sec-Fetch-Site", "cross-site", "Sec-Fetch-Mode", "navigate"), http.StatusOK, "Nothing has been purged")
}

func TestSigningIn(t *testing.T) {
	f := newFixture(t)
	token := must(f.store.CreateCredential(t.Context(), db.Credential{Name: "night-shift", Role: db.RoleRead}))
	f.expect(get("/", "Authorization", ""), http.StatusUnauthorized, `action="/sign-in"`)
	f.expect(post("/sign-in", "token=wrong"), http.StatusUnauthorized, "not known")
	signedIn, _ := f.expect(post("/sign-in", "token="+token), http.StatusSeeOther)
	session := []string{"Authorization", "", "Cookie", cookieName + "=" + signedIn.Cookies()[0].Value}
	if _, page := f.expect(get("/purges", session...), http.StatusOK, "Sign out night-shift"); strings.Contains(page, "New purge") {
		t.Error("a reader is offered the purge form")
	}
	must(0, f.store.RevokeCredential(t.Context(), "night-shift"))
	f.expect(get("/", session...), http.StatusUnauthorized)
}

func TestAPurgedTitleSaysSoAtItsTop(t *testing.T) {
	f := newFixture(t).populate()
	f.expect(post("/purges", "reason=takedown&title_id=t01"), http.StatusSeeOther)
	f.expect(post("/purges", "reason=takedown&title_id=t02&starts_at=2026-03-20T00:00"), http.StatusSeeOther)
	for title, want := range map[string]string{"t01": "<b>Purged</b>", "t02": "<b>Will be blocked from 2026-03-20 00:00:00 UTC</b>"} {
		_, page := f.expect(get("/titles/"+title), http.StatusOK, want)
		if strings.Index(page, want) > strings.Index(page, "<h2>") {
			t.Errorf("%q is not at the top", want)
		}
	}
	f.expect(get("/v1/titles/t03"), http.StatusOK, `"purges":[]`)
}

func TestFillState(t *testing.T) {
	today := catalog.DayOf(morning)
	night := func(change func(*db.PoPGlance)) db.PoPGlance {
		g := db.PoPGlance{Window: window.Window{Start: 120, End: 360}, Day: today, ActivatedAt: today.Time().Add(2 * time.Hour), Queued: true}
		change(&g)
		return g
	}
	for want, g := range map[string]db.PoPGlance{
		"late":    night(func(*db.PoPGlance) {}),
		"done":    night(func(g *db.PoPGlance) { g.Queued = false }),
		"filling": night(func(g *db.PoPGlance) { g.Window.End = 480 }),
		"waiting": night(func(g *db.PoPGlance) { g.ActivatedAt = morning.Add(-time.Minute) }),
		"failing": night(func(g *db.PoPGlance) { g.Failing = true }),
		"held":    night(func(g *db.PoPGlance) { g.LastOutcome, g.Queued = db.Held, false }),
		"stale": night(func(g *db.PoPGlance) {
			g.Day, g.ActivatedAt, g.Queued = today-1, g.ActivatedAt.AddDate(0, 0, -1), false
		}),
		"no_plan": {},
	} {
		if got := fillState(g, morning); got != want {
			t.Errorf("got %s, want %s", got, want)
		}
	}
}
