package warm

import (
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"cacheadvisor/internal/appliance/warm/cacheclient"
	"cacheadvisor/internal/appliance/warm/gate"
	"cacheadvisor/internal/shared/purge"
	"cacheadvisor/internal/testenv"
	"cacheadvisor/internal/testenv/caches"
	"cacheadvisor/internal/testenv/harness"
)

// These tests are of real caches on configurations other than the shipped ones.

const (
	shippedKey      = "proxy_cache_key $cacheadvisor_key"
	releasedNginx   = "testdata/released-nginx.conf"
	releasedVarnish = "testdata/released-varnish.vcl"
)

func keyWith(variables string) []string { return []string{shippedKey, shippedKey + variables} }

func TestACacheMayNameItsOwnStatusHeader(t *testing.T) {
	t.Parallel()
	start := func(t testing.TB, s caches.Setup) *caches.Cache {
		c := caches.Nginx(t, s)
		c.StatusHeader = "X-Edge-Result"
		return c
	}
	r := startRig(t, start, caches.Setup{Edits: []string{"add_header X-Cache-Status", "add_header X-Edge-Result"}})
	viewersHitWhatIsWarmed(r)
	aTakedownHoldsUntilItEnds(r)
}

func TestCopiesUnderViewersQueriesArePurged(t *testing.T) {
	t.Parallel()
	r := startRig(t, caches.NginxSliced, caches.Setup{Edits: keyWith("$is_args$args")})
	files := r.publish("t1")
	r.watch("?token=carol", files...)
	r.awaitProblem("viewers miss what is warmed, because the cache keeps copies apart by the query")
	r.must(r.carryOut(r.takedown(files)))
	r.expectStatus(http.StatusGone, files...)
}

func TestAKeyThatTheIndexCannotReplayIsNotAcknowledged(t *testing.T) {
	t.Parallel()
	for variable, want := range map[string]string{
		"$http_origin":   "the request's Origin",
		"$cookie_viewer": "the request's Cookie",
		"$http_x_device": "the request's X-Device",
		"$arg_sig":       "under viewers' queries",
	} {
		r := startRig(t, caches.Nginx, caches.Setup{Edits: keyWith(variable)})
		files := r.publish("t1")
		r.view(files[0].Path+"?sig=1", "Origin", "https://a.example", "Cookie", "viewer=1", "X-Device", "tv")
		r.mustFail(r.carryOut(r.takedown(files)), want)
		r.awaitProblem(want)
	}
}

func TestAPurgeThatTheCacheRefusesIsNotAcknowledged(t *testing.T) {
	t.Parallel()
	r := startRig(t, caches.Varnish, caches.Setup{Edits: []string{"client.ip !~ fillers", "client.ip ~ fillers"}})
	r.mustFail(r.carryOut(r.issue(purge.Takedown, purge.Target{Prefix: "/uncatalogued/"})), "the cache refuses PURGE")
	r.watch("", r.publish("t1")...) // Misses work all the same.
}

func TestACacheBelowAPathIsPurged(t *testing.T) {
	t.Parallel()
	r := startRig(t, caches.Nginx, caches.Setup{})
	r.stop()
	r.config.Cache.URL += "/vod/"
	r.loseStore()
	r.server.Empty()
	files := r.publish("t1")
	r.origin.Put([]harness.File{{Path: "/vod" + files[0].Path, Content: files[0].Content}})
	r.watch("", files[0])
	r.must(r.carryOut(r.issue(purge.Takedown, purge.Target{Prefix: "/t1/"})))
	r.expectStatus(http.StatusGone, files[0])
}

func TestTheGateFetchesOnlyFromTheOriginThatTheCacheNames(t *testing.T) {
	t.Parallel()
	r := startRig(t, caches.Nginx, caches.Setup{})
	other := httptest.NewServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) { t.Error("the other server was asked") }))
	defer other.Close()
	files := r.publish("t1")
	if got := r.viewAt("http://"+r.address, files[0].Path, gate.OriginHeader, other.URL); got.status != http.StatusServiceUnavailable {
		t.Errorf("a request that names another origin got %d", got.status)
	}
	if got := r.view(files[0].Path, gate.OriginHeader, other.URL); got.status != http.StatusOK {
		t.Errorf("a viewer who names another origin got %d", got.status)
	}
	r.SetServing(false)
	r.expectStatus(http.StatusServiceUnavailable, files[1])
}

func TestTheGateTellsHitsFromMissesInALogWithoutAStatus(t *testing.T) {
	t.Parallel()
	r := startRig(t, caches.Nginx, caches.Setup{Edits: []string{"cacheadvisor buffer=64k flush=1s", "combined"}})
	f := r.publish("t1")[0]
	r.watch("", f, f, f)
	var hitBytes, bytes int64
	testenv.Eventually(t, "three lines", func() bool {
		for _, d := range r.TakeDemand() {
			hitBytes += d.HitBytes
			bytes += d.Bytes()
		}
		return bytes == 3*fileSize
	})
	if hitBytes != 2*fileSize || r.missed.Load() != fileSize || r.Problem() != "" {
		t.Errorf("%d bytes were hits, and the pacer heard of %d; problem: %q", hitBytes, r.missed.Load(), r.Problem())
	}
}

func TestALogThatIsNotUnderstoodIsReportedWithoutItsLines(t *testing.T) {
	t.Parallel()
	r := startRig(t, caches.Nginx, caches.Setup{Edits: []string{"cacheadvisor '$remote_addr -", "cacheadvisor '$remote_addr'; log_format unused '"}})
	for range maxBadLines {
		r.view("/absent")
	}
	r.awaitProblem("--log-format")
	if strings.Contains(r.Problem(), "127.0.0.1") {
		t.Errorf("the problem has a viewer's address: %s", r.Problem())
	}
}

func TestViewersUnderAnotherHostAreReported(t *testing.T) {
	t.Parallel()
	r := startRig(t, caches.Nginx, caches.Setup{})
	r.view(r.publish("t1")[0].Path, "Host", "cdn.example.com")
	r.awaitProblem(`viewers ask for the host "cdn.example.com"`)
}

func TestATitlesPurgeReachesTheCopiesThatItDoesNotList(t *testing.T) {
	t.Parallel()
	r := startRig(t, caches.Nginx, caches.Setup{})
	files := r.publish("t1")
	r.watch("", files...)
	// The advisor has been restored from before the second file's import.
	r.must(r.carryOut(r.takedown(files[:1])))
	r.expectStatus(http.StatusGone, files...)
}

func TestAPurgeThatAppliesAgainIsCarriedOutAgain(t *testing.T) {
	t.Parallel()
	r := startRig(t, caches.Nginx, caches.Setup{})
	files := r.publish("t1")
	d := r.takedown(files)
	r.must(r.carryOut(d))

	// The PoP leaves the purge's region, and comes back.
	r.must(r.ApplyPurges(nil))
	r.watch("", files...)
	r.must(r.ApplyPurges(r.directives))
	r.must(r.carryOut(d))
	r.expectStatus(http.StatusGone, files...)
}

// The cache has a file that it fetched straight from the origin, and that is not in the
// catalogue. It is then put behind a new filler, which has no reason to probe that file.
func TestACacheThatWasFullBeforeTheFillerServesNothingPurged(t *testing.T) {
	t.Parallel()
	noNginxNamespace := []string{`$cacheadvisor_namespace "filler/"`, `$cacheadvisor_namespace ""`}
	for name, c := range map[string]struct {
		edits   []string
		refusal string
	}{
		"with a namespace": {},
		"without one":      {noNginxNamespace, "its key has no namespace"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			r := startRig(t, caches.Nginx, caches.Setup{File: releasedNginx})
			files := harness.Title("extras", "a", 1, fileSize)
			r.origin.Put(files)
			r.watch("", files...)
			r.stop()
			r.server.Terminate()
			next := caches.Nginx(t, caches.Setup{OriginURL: r.origin.URL, FillerAddress: r.address, Edits: c.edits, ContentOf: r.server})
			r.server = next
			r.config.Cache.URL = next.URL
			r.loseStore()

			prefix := r.issue(purge.Takedown, purge.Target{Prefix: "/extras/"})
			if c.refusal != "" {
				r.mustFail(r.carryOut(prefix), c.refusal)
				r.watch("", files...)
				r.server.Empty()
			}
			r.must(r.carryOut(prefix))
			r.expectStatus(http.StatusGone, files...)
		})
	}
}

func TestTheIndexForgetsOnlyWhatTheCacheHasDropped(t *testing.T) {
	t.Parallel()
	r := startRig(t, caches.Nginx, caches.Setup{})
	files := r.publish("t1")
	r.watch("", files...)
	r.must(r.cache.Remove(t.Context(), cacheclient.PlainKey(caches.Host, files[0].Path)))
	r.skew.Add(int64(100 * 24 * time.Hour))
	r.must(r.gate.Prune(t.Context()))
	copies, err := r.gate.Copies(purge.Directive{Target: purge.Target{Prefix: "/t1/"}})
	if err != nil || len(copies) != 1 || copies[0].Path != files[1].Path {
		t.Errorf("the index has %+v, %v", copies, err)
	}
}

// The first release's configurations fetch straight from the origin.
func TestWithoutTheGateAPurgeWaitsForTheOrigin(t *testing.T) {
	t.Parallel()
	for file, start := range map[string]func(testing.TB, caches.Setup) *caches.Cache{releasedNginx: caches.Nginx, releasedVarnish: caches.Varnish} {
		r := startRig(t, start, caches.Setup{File: file})
		files := r.publish("t1")
		r.must(r.warmTitle(files))
		if r.Problem() != "" {
			t.Errorf("%s: problem: %q", file, r.Problem())
		}
		d := r.takedown(files)
		r.mustFail(r.carryOut(d), "the origin still has it")
		r.awaitProblem("use the shipped configuration")

		r.removeFromOrigin("t1")
		r.mustFail(r.carryOut(d), "waiting for fetches")
		r.skew.Add(int64(minSettling))
		r.must(r.carryOut(d))
		r.expectStatus(http.StatusNotFound, files...)
		r.mustFail(r.carryOut(r.issue(purge.Takedown, purge.Target{Prefix: "/t1/"})), "files below the prefix")
	}
}

func TestWithoutTheGateAFetchInFlightIsPurgedAgain(t *testing.T) {
	t.Parallel()
	r := startRig(t, caches.Nginx, caches.Setup{File: releasedNginx, Edits: []string{"proxy_cache_lock on;", ""}})
	r.must(r.warmTitle(r.publish("sample")))
	files := r.publish("t1")
	begun, release := r.holdBack(files[0])
	viewer := make(chan reply, 1)
	go func() { viewer <- r.view(files[0].Path) }()
	<-begun
	r.removeFromOrigin("t1")
	d := r.takedown(files)
	r.mustFail(r.carryOut(d), "waiting for fetches")
	release()
	<-viewer
	r.skew.Add(int64(minSettling))
	r.must(r.carryOut(d))
	r.expectStatus(http.StatusNotFound, files...)
}

func TestWithoutTheGateCopiesThatCannotBeListedAreNotAcknowledged(t *testing.T) {
	t.Parallel()
	for want, edits := range map[string][]string{
		"apart by the query":            keyWith("$is_args$args"),
		"apart by the request's Origin": {"proxy_ignore_headers Vary;", ""},
		"in slices":                     append(keyWith("$slice_range; slice 64k; proxy_set_header Range $slice_range"), "valid 200", "valid 200 206"),
		"still cached":                  {"return 418;", ""}, // nginx passes PURGE to the origin, which answers 200.
	} {
		r := startRig(t, caches.Nginx, caches.Setup{File: releasedNginx, Edits: edits})
		r.origin.Misbehave(func(w http.ResponseWriter, _ *http.Request, _ []byte) bool {
			w.Header().Set("Vary", "Origin")
			return false
		})
		files := r.publish("t1")
		r.must(r.warmTitle(files))
		if strings.HasPrefix(want, "apart") {
			r.awaitProblem("viewers miss what is warmed")
		}
		r.removeFromOrigin("t1")
		r.mustFail(r.carryOut(r.takedown(files)), want)
	}
}

func TestWithoutTheGateAReencodeWaitsForTheNewVersion(t *testing.T) {
	t.Parallel()
	r := startRig(t, caches.Nginx, caches.Setup{File: releasedNginx})
	old := r.publish("t1")
	r.must(r.warmTitle(old))
	files := harness.Title("t1", "b", 2, fileSize)
	r.list(files)
	d := r.issue(purge.Reencode, purge.Target{Prefix: "/t1/"}, old...)
	r.mustFail(r.carryOut(d), "the origin still has it")
	r.origin.Put(files)
	r.mustFail(r.carryOut(d), "waiting for fetches")
	r.skew.Add(int64(minSettling))
	r.must(r.carryOut(d))
	r.watch("", files...)
}
