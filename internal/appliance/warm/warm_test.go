package warm

import (
	"context"
	"crypto/sha256"
	"fmt"
	"io"
	"log/slog"
	"maps"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"cacheadvisor/internal/appliance/fill"
	"cacheadvisor/internal/shared/catalog"
	"cacheadvisor/internal/shared/protocol"
	"cacheadvisor/internal/shared/purge"
	"cacheadvisor/internal/testenv"
)

// quirks are the ways in which caches fall short. The real nginx and Varnish
// are tried in the end-to-end tests.
type quirks struct {
	ignoresPurge, ignoresOnlyIfCached, silent bool
	minUses                                   int
}

// fakeCache is a cache and its origin. Keys are a host and a path.
type fakeCache struct {
	quirks
	mu     sync.Mutex
	origin map[string]string
	held   map[string]string
	uses   map[string]int
}

func (c *fakeCache) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	c.mu.Lock()
	defer c.mu.Unlock()
	key := r.Host + r.URL.Path
	if r.Method == "PURGE" {
		if !c.ignoresPurge {
			delete(c.held, key)
		}
		return
	}
	body, isHit := c.held[key]
	if !c.silent {
		w.Header().Set("X-Cache-Status", map[bool]string{true: "HIT", false: "MISS"}[isHit])
	}
	if !isHit {
		if r.Header.Get("Cache-Control") == "only-if-cached" && !c.ignoresOnlyIfCached {
			w.WriteHeader(http.StatusGatewayTimeout)
			return
		}
		body = c.origin[r.URL.Path]
		if c.uses[key]++; c.uses[key] >= c.minUses {
			c.held[key] = body
		}
	}
	io.WriteString(w, body)
}

func (c *fakeCache) change(edit func()) {
	c.mu.Lock()
	defer c.mu.Unlock()
	edit()
}

type fixture struct {
	*warmer
	t       *testing.T
	cache   *fakeCache
	listing *protocol.Listing
	clock   atomic.Int64
	paced   atomic.Int64
}

func newFixture(t *testing.T, q quirks, hosts ...string) *fixture {
	f := &fixture{t: t, cache: &fakeCache{quirks: q, origin: map[string]string{}, held: map[string]string{}, uses: map[string]int{}}}
	f.clock.Store(time.Date(2026, 6, 1, 3, 0, 0, 0, time.UTC).Unix())
	server := httptest.NewServer(f.cache)
	t.Cleanup(server.Close)
	f.open(Config{URL: server.URL, Hosts: append([]string{"v"}, hosts...), CheckAt: 16 * 60}, t.TempDir())
	t.Cleanup(func() { f.Close() })
	f.publish("one", "two", "three")
	return f
}

func (f *fixture) open(config Config, dir string) {
	var err error
	f.warmer, err = newWarmer(config, environment{
		Dir: dir, Metrics: prometheus.NewRegistry(), Logger: slog.New(slog.DiscardHandler),
		Timezone: func() string { return "Asia/Tokyo" }, Now: func() time.Time { return time.Unix(f.clock.Load(), 0) },
	})
	if err != nil {
		f.t.Fatal(err)
	}
}

func (f *fixture) restart() {
	f.Close()
	f.open(f.config, f.env.Dir)
}

// publish makes the contents the rendition's files /t/0, /t/1 and so on.
func (f *fixture) publish(contents ...string) {
	f.listing = &protocol.Listing{}
	for i, content := range contents {
		file := catalog.File{Path: fmt.Sprint("/t/", i), SizeBytes: int64(len(content)), SHA256: fmt.Sprintf("%x", sha256.Sum256([]byte(content)))}
		f.cache.change(func() { f.cache.origin[file.Path] = content })
		f.listing.Files = append(f.listing.Files, file)
	}
	key := catalog.RenditionKey{TitleID: "t", Kind: catalog.Video}
	f.listing.Rendition = catalog.Rendition{ID: key.ID(), RenditionKey: key, FileCount: len(contents), Version: catalog.VersionOf(f.listing.Files)}
}

// fill does what the engine does.
func (f *fixture) fill() error {
	missing, err := f.Prepare(f.listing.Rendition, f.listing.Files)
	for _, file := range missing {
		if err == nil {
			err = f.Fill(f.t.Context(), fill.Task{Listing: f.listing, File: file, Pace: func(_ context.Context, n int) error {
				f.paced.Add(int64(n))
				return nil
			}})
		}
	}
	f.must(f.Commit())
	return err
}

func (f *fixture) must(err error) {
	f.t.Helper()
	if err != nil {
		f.t.Fatal(err)
	}
}

func (f *fixture) mustFail(err error, want string) {
	f.t.Helper()
	if err == nil || !strings.Contains(err.Error(), want) {
		f.t.Fatalf("got %v, want %q", err, want)
	}
}

// expect checks the count of files in the ledger, and the contents of the cache.
func (f *fixture) expect(files int, contents string) {
	f.t.Helper()
	var held []string
	f.cache.change(func() { held = slices.Sorted(maps.Values(f.cache.held)) })
	if got := f.Holding(f.listing.ID).Files; got != files || strings.Join(held, " ") != contents {
		f.t.Fatalf("the ledger has %d files and the cache %q; want %d and %q", got, held, files, contents)
	}
}

func TestWarmingPacesOnlyFetchesAndSurvivesARestart(t *testing.T) {
	f := newFixture(t, quirks{})
	f.cache.held["v/t/0"] = "one"
	f.must(f.fill())
	f.restart()
	f.expect(3, "one three two")
	if f.paced.Load() != 8 || f.Bytes() != 11 || !f.Holding(f.listing.ID).Whole() {
		t.Errorf("paced %d bytes, holds %d", f.paced.Load(), f.Bytes())
	}
	f.must(f.Drop(f.listing.ID))
	if f.expect(0, "one three two"); f.Bytes() != 0 || len(f.Holdings()) != 0 {
		t.Errorf("after Drop: %+v", f.Holdings())
	}
}

func TestAFileCountsOnlyOnceItHits(t *testing.T) {
	f := newFixture(t, quirks{minUses: 2})
	f.must(f.fill())
	f.expect(3, "one three two")

	f = newFixture(t, quirks{minUses: 99})
	f.mustFail(f.fill(), "does not keep")
	if f.expect(0, ""); !strings.Contains(f.Problem(), "does not keep") {
		t.Errorf("problem: %q", f.Problem())
	}
	f.mustFail(newFixture(t, quirks{silent: true}).fill(), "--status-header")
}

func TestWrongContentDoesNotStay(t *testing.T) {
	f := newFixture(t, quirks{})
	f.cache.held["v/t/0"], f.cache.origin["/t/2"] = "old", "thre3"
	f.mustFail(f.fill(), "checksum differs")
	f.expect(2, "one two")
}

func TestPurgeIsVerified(t *testing.T) {
	title := purge.Directive{ID: "p", Seq: 1, Target: purge.Target{TitleID: "t"}, Reason: purge.Takedown, Files: []purge.File{{Path: "/t/unplanned"}}}
	for _, active := range []bool{false, true} {
		f := newFixture(t, quirks{ignoresOnlyIfCached: active, ignoresPurge: true}, "alias")
		f.must(f.fill())
		f.cache.change(func() {
			f.cache.held["v/t/unplanned"], f.cache.held["alias/t/0"], f.cache.held["v/t10/0"] = "x", "x", "kept"
		})
		f.mustFail(f.Purge(t.Context(), title), "still cached")
		if !strings.Contains(f.Problem(), "title t is not verified") {
			t.Errorf("problem: %q", f.Problem())
		}
		f.cache.change(func() { f.cache.ignoresPurge = false })
		f.must(f.Purge(t.Context(), title))
		if f.expect(0, "kept"); f.Problem() != "" {
			t.Errorf("problem: %q", f.Problem())
		}
	}
}

// Stock nginx: PURGE does nothing, and the look that finds the file absent fetches it.
func TestAMissThatFetchesProvesNothing(t *testing.T) {
	f := newFixture(t, quirks{ignoresOnlyIfCached: true, ignoresPurge: true})
	f.mustFail(f.Purge(t.Context(), purge.Directive{ID: "p", Seq: 1, Target: purge.Target{Path: "/t/0"}, Reason: purge.Takedown}), "still cached")
}

func TestReencodeSparesTheNewVersionAndIsNotRepeated(t *testing.T) {
	f := newFixture(t, quirks{})
	f.must(f.fill())
	d := purge.Directive{ID: "p", Seq: 1, Target: purge.Target{Prefix: "/t/"}, Reason: purge.Reencode}
	for _, file := range f.listing.Files[1:] {
		d.Files = append(d.Files, purge.File{Path: file.Path, Tag: file.Tag()})
	}
	f.publish("one", "TWO")
	f.must(f.fill())
	f.must(f.Purge(t.Context(), d))
	f.expect(2, "TWO one")

	f.cache.change(func() { f.cache.held["v/t/2"] = "new" })
	f.restart()
	f.must(f.Purge(t.Context(), d))
	f.expect(2, "TWO new one")
}

func TestTheCheckBeforePeakReportsDrops(t *testing.T) {
	f := newFixture(t, quirks{})
	f.must(f.fill())
	ctx, cancel := context.WithCancel(t.Context())
	causes := make(chan string, 2)
	var watch sync.WaitGroup
	defer watch.Wait()
	defer cancel()
	f.cache.change(func() { delete(f.cache.held, "v/t/0") })
	watch.Go(func() { f.Watch(ctx, func(_ catalog.RenditionID, cause string) { causes <- cause }) })
	testenv.Eventually(t, "the check at start", func() bool { return strings.Contains(f.Problem(), "dropped 1 of 3") })

	f.cache.change(func() { clear(f.cache.held) })
	f.clock.Add(4 * 3600) // from noon to 16:00 in Tokyo
	testenv.Eventually(t, "the check before peak", func() bool { return strings.Contains(f.Problem(), "dropped 2 of 2") })
	if f.expect(0, ""); len(causes) != 2 {
		t.Errorf("the engine was told %d times", len(causes))
	}
}

func TestACheckThatFetchesStopsAtTheFirstMiss(t *testing.T) {
	f := newFixture(t, quirks{ignoresOnlyIfCached: true})
	f.must(f.fill())
	f.cache.change(func() { clear(f.cache.held) })
	f.must(f.check(t.Context(), true, func(catalog.RenditionID, string) {}))
	if len(f.cache.held) != 1 || f.Bytes() != 0 {
		t.Errorf("the check fetched %v, and %d bytes are held", f.cache.held, f.Bytes())
	}
	f.must(f.fill())
	if f.must(f.check(t.Context(), true, nil)); f.Problem() != "" {
		t.Errorf("after a clean check: %q", f.Problem())
	}
}

func TestReadStatus(t *testing.T) {
	for line, want := range map[string]status{
		"X-Cache-Status: HIT": hit, "X-Cache-Status: EXPIRED": expired, "X-Cache-Status: STALE": stale, "X-Cache-Status: BYPASS": bypassed,
		"X-Cache: HIT, MISS": miss, "X-Cache: MISS, HIT": hit, "X-Cache: TCP_MEM_HIT from a": hit, "X-Cache: MISS from hit.example": miss,
		"X-Varnish: 5 3": hit, "X-Varnish: 5": miss,
		"Cache-Status: far; hit, near; fwd=uri-miss": miss, "Cache-Status: near; hit; ttl=5": hit, "Cache-Status: near; fwd=stale": expired,
	} {
		name, value, _ := strings.Cut(line, ": ")
		if got, err := readStatus(http.Header{name: {value}}, ""); got != want {
			t.Errorf("%s: got %q, %v", line, got, err)
		}
	}
}
