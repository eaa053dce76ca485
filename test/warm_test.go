package test

import (
	"bytes"
	"crypto/rand"
	"io"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"cacheadvisor/internal/testenv"
	"cacheadvisor/internal/testenv/caches"
	"cacheadvisor/internal/testenv/harness"
)

// planEverything makes a PoP named "pop" with room for all, plans the titles, and serves.
func planEverything(site *harness.Site, titles ...string) {
	site.Import("pops", "pop_id,timezone,capacity_bytes\npop,UTC,1GB\n")
	planTitles(site, titles...)
	site.Serve()
}

// planTitles gives the titles demand at the PoP named "pop", and plans them.
func planTitles(site *harness.Site, titles ...string) {
	views := "day,pop_id,title_id,views\n"
	for _, title := range titles {
		views += time.Now().UTC().AddDate(0, 0, -1).Format(time.DateOnly) + ",pop," + title + ",100\n"
	}
	site.Import("views", views)
	site.Advisor("run")
}

func awaitAllHeld(site *harness.Site, filler *harness.Process) {
	filler.Until("the queue to be completed", func() bool {
		return harness.Value[bool](site, `SELECT coalesce(bool_and(status = 'completed'), false) FROM pop_fill_queue`)
	})
}

// viewThrough requests a file as a browser would. It returns the status, and whether it was a hit.
func viewThrough(t *testing.T, serverURL string, f harness.File) (status int, hit bool) {
	t.Helper()
	req, _ := http.NewRequest(http.MethodGet, serverURL+f.Path+"?session="+rand.Text(), nil)
	req.Host = caches.Host
	resp, err := http.DefaultClient.Do(req)
	if err != nil {
		t.Fatal(err)
	}
	defer resp.Body.Close()
	body, _ := io.ReadAll(resp.Body)
	if resp.StatusCode == http.StatusOK && !bytes.Equal(body, f.Content) {
		t.Fatalf("%s has the wrong content", f.Path)
	}
	return resp.StatusCode, resp.Header.Get("X-Cache-Status") == "HIT"
}

func expectViews(t *testing.T, serverURL string, wantStatus int, wantHit bool, files ...harness.File) {
	t.Helper()
	for _, f := range files {
		if status, hit := viewThrough(t, serverURL, f); status != wantStatus || hit != wantHit {
			t.Errorf("%s: got %d and hit %v, want %d and %v", f.Path, status, hit, wantStatus, wantHit)
		}
	}
}

// warmedNginx is the shipped nginx, with the address at which it expects its filler.
type warmedNginx struct {
	*caches.Cache
	fillerAddress string
}

func startWarmedNginx(t *testing.T, origin *harness.Origin) warmedNginx {
	address := testenv.FreeAddress(t)
	return warmedNginx{caches.Nginx(t, caches.Setup{OriginURL: origin.URL, FillerAddress: address}), address}
}

func (n warmedNginx) startFiller(t *testing.T, site *harness.Site, appliance string, args ...string) *harness.Process {
	p := harness.Start(t, site.Command("filler", append([]string{
		"warm", "--appliance", appliance, "--store", t.TempDir(), "--listen", n.fillerAddress,
		"--cache", n.URL, "--host", caches.Host, "--ignore-window",
	}, args...)...))
	p.URL = "http://" + n.fillerAddress
	return p
}

// The conformance suite of package warm covers each kind of cache. This is the whole way, with one.
func TestWarmingAndPurgingNginx(t *testing.T) {
	t.Parallel()
	t1 := harness.Title("t1", "a", 3, 200_000)
	t10 := harness.Title("t10", "a", 3, 1000)
	uncatalogued := harness.Title("rare", "a", 2, 1000)
	origin := harness.NewOrigin(t, slices.Concat(t1, t10, uncatalogued))
	site := harness.New(t)
	site.Import("segments", harness.SegmentsCSV(slices.Concat(t1, t10)))
	planEverything(site, "t1", "t10")
	cache := startWarmedNginx(t, origin)
	filler := cache.startFiller(t, site, "pop", "--spot-check-interval", "1s")
	awaitAllHeld(site, filler)
	if n := origin.Requests("/"); n != 6 {
		t.Errorf("warming 6 files took %d requests of the origin", n)
	}

	cache.Empty()
	filler.Until("the loss to be mended", func() bool {
		_, metrics := harness.Get(filler.URL + "/metrics")
		return bytes.Contains(metrics, []byte("filler_warm_fetched_files_total 12"))
	})
	awaitAllHeld(site, filler)
	expectViews(t, cache.URL, http.StatusOK, false, uncatalogued...)
	expectViews(t, cache.URL, http.StatusOK, true, slices.Concat(t1, t10, uncatalogued)...)

	for _, target := range [][]string{{"--title", "t1"}, {"--prefix", "/rare/"}, {"--path", t10[0].Path}} {
		site.Advisor("purge", target[0], target[1], "--reason", "takedown", "--wait", testenv.Patience.String())
	}
	expectViews(t, cache.URL, http.StatusGone, false, slices.Concat(t1, t10[:1], uncatalogued)...)
	expectViews(t, cache.URL, http.StatusOK, true, t10[1:]...)
	filler.Stop()
}

func TestStatusSaysWhyAPurgeIsNotAcknowledged(t *testing.T) {
	t.Parallel()
	files := harness.Title("t1", "a", 1, 1000)
	site := harness.New(t)
	site.Import("segments", harness.SegmentsCSV(files))
	planEverything(site, "t1")
	address := testenv.FreeAddress(t)
	cache := warmedNginx{fillerAddress: address, Cache: caches.Nginx(t, caches.Setup{
		OriginURL: harness.NewOrigin(t, files).URL, FillerAddress: address, Edits: []string{"allow 127.0.0.1;", ""},
	})}
	filler := cache.startFiller(t, site, "pop")
	awaitAllHeld(site, filler)

	purge := harness.Run(t, site.Command("advisor", "purge", "--title", "t1", "--reason", "takedown", "--wait", "1s"))
	if purge.ExitCode == 0 {
		t.Errorf("the purge was acknowledged: %s", purge.Stdout)
	}
	filler.Until("the purge to fail", func() bool { return strings.Contains(filler.Log(), "is not acknowledged") })
	filler.Stop() // It reports once more as it stops.
	testenv.Eventually(t, "the status to give the cause", func() bool {
		return strings.Contains(site.Advisor("status", "--json"), "the cache refuses PURGE; allow it from the filler's address")
	})
}
