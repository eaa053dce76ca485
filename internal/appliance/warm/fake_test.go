package warm

import (
	"bytes"
	"context"
	"net/http"
	"net/http/httptest"
	"sync"
	"testing"
	"time"

	"cacheadvisor/internal/appliance/warm/cacheclient"
	"cacheadvisor/internal/shared/catalog"
	"cacheadvisor/internal/shared/purge"
	"cacheadvisor/internal/testenv/harness"
)

// quirks are ways in which caches fall short that the real ones in the other tests do not show.
type quirks struct {
	ignoresOnlyIfCached, silent bool
	minUses                     int
}

// fakeCache fetches straight from an origin.
type fakeCache struct {
	quirks
	originURL string

	mu   sync.Mutex
	held map[string][]byte
	uses map[string]int
}

func (c *fakeCache) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	c.mu.Lock()
	defer c.mu.Unlock()
	path := r.URL.Path
	if r.Method == "PURGE" {
		delete(c.held, path)
		return
	}
	body, isHit := c.held[path]
	if !c.silent {
		w.Header().Set("X-Cache-Status", map[bool]string{true: "HIT", false: "MISS"}[isHit])
	}
	if !isHit && r.Header.Get("Cache-Control") == "only-if-cached" && !c.ignoresOnlyIfCached {
		w.WriteHeader(http.StatusGatewayTimeout)
		return
	}
	if !isHit {
		var status int
		status, body = harness.Get(c.originURL + path)
		if status != http.StatusOK {
			w.WriteHeader(status)
			return
		}
		c.uses[path]++
		if c.uses[path] >= c.minUses {
			c.held[path] = body
		}
	}
	http.ServeContent(w, r, "", time.Time{}, bytes.NewReader(body))
}

func (c *fakeCache) drop(files ...harness.File) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, f := range files {
		delete(c.held, f.Path)
	}
}

func startFake(t *testing.T, q quirks) (*rig, *fakeCache, []harness.File) {
	r := newRig(t)
	cache := &fakeCache{quirks: q, originURL: r.origin.URL, held: map[string][]byte{}, uses: map[string]int{}}
	server := httptest.NewServer(cache)
	t.Cleanup(server.Close)
	r.open(Config{Cache: cacheclient.Config{URL: server.URL}, CheckAt: 16 * 60}, t.TempDir())
	return r, cache, r.publish("t1")
}

func TestWarmingPacesOnlyFetchesAndSurvivesARestart(t *testing.T) {
	t.Parallel()
	r, _, files := startFake(t, quirks{})
	r.watch("", files[0])
	r.must(r.warmTitle(files))
	r.restart()
	id := r.listingOf(files).ID
	if r.paced.Load() != fileSize || r.Bytes() != 2*fileSize || !r.Holding(id).Whole() {
		t.Errorf("paced %d bytes, holds %d", r.paced.Load(), r.Bytes())
	}
	r.must(r.Drop(id))
	if r.Bytes() != 0 || len(r.Holdings()) != 0 || !r.view(files[1].Path).hit {
		t.Errorf("after Drop the inventory has %+v, or the cache has lost the file", r.Holdings())
	}
}

func TestAFileCountsOnlyOnceItHits(t *testing.T) {
	t.Parallel()
	r, _, files := startFake(t, quirks{minUses: 2})
	r.must(r.warmTitle(files))

	r, _, files = startFake(t, quirks{minUses: 99})
	r.mustFail(r.warmTitle(files), "does not keep")
	r.awaitProblem("does not keep")
	if r.Bytes() != 0 {
		t.Errorf("the inventory has %d bytes", r.Bytes())
	}

	r, _, files = startFake(t, quirks{silent: true})
	r.mustFail(r.warmTitle(files), "--status-header")
}

func TestAProvedPurgeIsNotRepeatedAtEachStart(t *testing.T) {
	t.Parallel()
	r, _, files := startFake(t, quirks{ignoresOnlyIfCached: true})
	r.must(r.warmTitle(files))
	r.removeFromOrigin("t1")
	d := r.issue(purge.Takedown, purge.Target{Path: files[0].Path})
	r.mustFail(r.carryOut(d), "waiting for fetches")
	r.skew.Add(int64(minSettling))
	r.must(r.carryOut(d))
	r.restart()
	requests := r.origin.Requests("/t1/")
	r.must(r.carryOut(d))
	if r.origin.Requests("/t1/") != requests || r.filesHeld(files) != 1 {
		t.Errorf("the purge was repeated, or the inventory has %d files", r.filesHeld(files))
	}
}

func TestTheCheckBeforePeakReportsDrops(t *testing.T) {
	t.Parallel()
	r, cache, files := startFake(t, quirks{})
	r.must(r.warmTitle(files))
	r.skew.Store(int64(time.Until(time.Date(2030, 6, 1, 3, 0, 0, 0, time.UTC))))
	ctx, cancel := context.WithCancel(t.Context())
	causes := make(chan string, 2)
	var watch sync.WaitGroup
	defer watch.Wait()
	defer cancel()
	cache.drop(files[0])
	watch.Go(func() { r.Watch(ctx, func(_ catalog.RenditionID, cause string) { causes <- cause }) })
	r.awaitProblem("dropped 1 of 2")

	cache.drop(files[1])
	r.skew.Add(int64(4 * time.Hour)) // from noon to 16:00 in Tokyo
	r.awaitProblem("dropped 1 of 1")
	if r.Bytes() != 0 || len(causes) != 2 {
		t.Errorf("the inventory has %d bytes, and the engine was told %d times", r.Bytes(), len(causes))
	}
}

func TestACheckThatFetchesStopsAtTheFirstMiss(t *testing.T) {
	t.Parallel()
	r, cache, files := startFake(t, quirks{ignoresOnlyIfCached: true})
	r.must(r.warmTitle(files))
	cache.drop(files...)
	before := r.origin.Requests("/t1/")
	r.must(r.check(t.Context(), true, func(catalog.RenditionID, string) {}))
	if fetches := r.origin.Requests("/t1/") - before; fetches != 1 || r.Bytes() != 0 {
		t.Errorf("the check fetched %d files, and %d bytes are held", fetches, r.Bytes())
	}
	r.must(r.warmTitle(files))
	r.must(r.check(t.Context(), true, nil))
	if r.Problem() != "" {
		t.Errorf("after a clean check: %q", r.Problem())
	}
}
