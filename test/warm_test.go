package test

import (
	"bytes"
	"io"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"cacheadvisor/internal/testenv"
	"cacheadvisor/internal/testenv/harness"
)

const viewerHost = "video.example.com"

// planEverything makes a PoP named "pop" with room for all, plans the titles, and serves.
func planEverything(site *harness.Site, titles ...string) {
	site.Import("pops", "pop_id,timezone,capacity_bytes\npop,UTC,1GB\n")
	views := "day,pop_id,title_id,views\n"
	for _, title := range titles {
		views += time.Now().UTC().AddDate(0, 0, -1).Format(time.DateOnly) + ",pop," + title + ",100\n"
	}
	site.Import("views", views)
	site.Advisor("run")
	site.Serve()
}

func awaitAllHeld(site *harness.Site, filler *harness.Process) {
	filler.Until("the queue to be completed", func() bool {
		return harness.Value[bool](site, `SELECT coalesce(bool_and(status = 'completed'), false) FROM pop_fill_queue`)
	})
}

// httpCache is a real cache with the configuration that ships in deploy/.
type httpCache struct {
	*harness.Process
	t *testing.T
	// empty makes it lose everything.
	empty func()
}

// shippedConfig copies a file of deploy/ to dir, with the edits that an operator would make.
func shippedConfig(t *testing.T, name, dir string, edits ...string) string {
	text, err := os.ReadFile(filepath.Join("..", "deploy", name))
	if err != nil {
		t.Fatal(err)
	}
	path := filepath.Join(dir, filepath.Base(name))
	if err := os.WriteFile(path, []byte(strings.NewReplacer(edits...).Replace(string(text))), 0o644); err != nil {
		t.Fatal(err)
	}
	return path
}

func startCache(t *testing.T, address string, cmd *exec.Cmd) *httpCache {
	c := &httpCache{Process: harness.Start(t, cmd), t: t}
	c.URL = "http://" + address
	t.Cleanup(c.terminate)
	c.awaitStart()
	return c
}

// terminate lets the cache end its own children.
func (c *httpCache) terminate() {
	c.Signal(syscall.SIGTERM)
	c.Wait()
}

func (c *httpCache) awaitStart() {
	c.Until("the cache to answer", func() bool {
		status, _ := harness.Get(c.URL + "/absent")
		return status != 0
	})
}

func startNginx(t *testing.T, originAddress string, edits ...string) *httpCache {
	nginx, dir, address := testenv.Tool(t, "nginx"), t.TempDir(), harness.FreeAddress(t)
	site := shippedConfig(t, "nginx/cacheadvisor.conf", dir, append(edits, "127.0.0.1:8000", originAddress,
		"listen 8080", "listen "+address, "127.0.0.1:8479", harness.FreeAddress(t), "/var/cache/cacheadvisor", dir+"/cache")...)
	main := "daemon off; master_process off; pid nginx.pid; error_log stderr; events {}\nhttp { access_log off;\n"
	for _, kind := range []string{"client_body", "proxy", "fastcgi", "uwsgi", "scgi"} {
		main += kind + "_temp_path " + kind + ";\n"
	}
	os.WriteFile(dir+"/nginx.conf", []byte(main+"include "+site+";\n}\n"), 0o644)
	c := startCache(t, address, exec.Command(nginx, "-p", dir, "-c", dir+"/nginx.conf"))
	c.empty = func() {
		os.Rename(dir+"/cache", dir+"/lost")
		os.Mkdir(dir+"/cache", 0o755)
	}
	return c
}

func startVarnish(t *testing.T, originAddress string, _ ...string) *httpCache {
	varnishd, dir, address := testenv.Tool(t, "varnishd"), t.TempDir(), harness.FreeAddress(t)
	_, port, _ := net.SplitHostPort(originAddress)
	vcl := shippedConfig(t, "varnish/cacheadvisor.vcl", dir, `"8000"`, `"`+port+`"`)
	c := startCache(t, address, exec.Command(varnishd, "-j", "none", "-F", "-n", dir+"/work", "-a", address, "-T", "none",
		"-f", vcl, "-s", "malloc,32m", "-p", "thread_pool_min=20"))
	c.empty = func() {
		c.terminate()
		c.Restart()
		c.awaitStart()
	}
	return c
}

// view requests a file as a browser would, and reports whether it came whole from the cache.
func (c *httpCache) view(f harness.File) (hit bool) {
	req, _ := http.NewRequest(http.MethodGet, c.URL+strings.NewReplacer(" ", "%20", "é", "%C3%A9").Replace(f.Path)+"?session=1", nil)
	req.Host = viewerHost
	req.Header.Set("Origin", "https://www.example.com")
	resp, err := http.DefaultClient.Do(req)
	if err != nil {
		c.t.Fatal(err)
	}
	defer resp.Body.Close()
	body, _ := io.ReadAll(resp.Body)
	if resp.StatusCode == http.StatusOK && !bytes.Equal(body, f.Content) {
		c.t.Fatalf("%s has the wrong content", f.Path)
	}
	return resp.StatusCode == http.StatusOK && resp.Header.Get("X-Cache-Status") == "HIT"
}

func (c *httpCache) expectHits(want bool, files ...harness.File) {
	c.t.Helper()
	for _, f := range files {
		if got := c.view(f); got != want {
			c.t.Errorf("%s: hit is %v, want %v", f.Path, got, want)
		}
	}
}

func startWarmer(t *testing.T, site *harness.Site, cache *httpCache) *harness.Process {
	address := harness.FreeAddress(t)
	p := harness.Start(t, site.Command("filler", "warm", "--appliance", "pop", "--store", t.TempDir(), "--listen", address,
		"--cache", cache.URL, "--host", viewerHost, "--ignore-window", "--spot-check-interval", "1s"))
	p.URL = "http://" + address
	return p
}

func TestWarmingARealCache(t *testing.T) {
	t.Parallel()
	for name, start := range map[string]func(*testing.T, string, ...string) *httpCache{"nginx": startNginx, "varnish": startVarnish} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			t1, t10, unplanned := harness.Title("t1", "a", 3, 200_000), harness.Title("t10", "a", 3, 1000), harness.Title("rare", "a", 2, 1000)
			t1[0].Path = "/t1/é (1) +=.m4s"
			origin := harness.NewOrigin(t, slices.Concat(t1, t10, unplanned))
			var stopped atomic.Bool
			origin.Misbehave(func(w http.ResponseWriter, _ *http.Request, _ []byte) bool {
				if stopped.Load() {
					panic(http.ErrAbortHandler)
				}
				w.Header().Set("Vary", "Origin, Accept-Encoding")
				return false
			})
			cache, site := start(t, strings.TrimPrefix(origin.URL, "http://")), harness.New(t)
			site.Import("segments", harness.SegmentsCSV(slices.Concat(t1, t10)))
			planEverything(site, "t1", "t10")
			// Varnish can also purge a prefix's files that are outside the catalogue.
			site.Import("segments", harness.SegmentsCSV(unplanned[:map[string]int{"nginx": 2, "varnish": 1}[name]]))
			warmer := startWarmer(t, site, cache)
			awaitAllHeld(site, warmer)
			if n := origin.Requests("/t1"); n != 6 {
				t.Errorf("warming 6 files took %d requests of the origin", n)
			}

			cache.empty()
			warmer.Until("the loss to be mended", func() bool {
				_, metrics := harness.Get(warmer.URL + "/metrics")
				return bytes.Contains(metrics, []byte("filler_warm_fetched_files_total 12"))
			})
			awaitAllHeld(site, warmer)
			cache.expectHits(false, unplanned...) // Viewers bring these in.
			stopped.Store(true)
			cache.expectHits(true, slices.Concat(t1, t10, unplanned)...)

			for _, target := range [][]string{{"--title", "t1"}, {"--prefix", "/rare/"}, {"--path", t10[0].Path}} {
				site.Advisor("purge", target[0], target[1], "--reason", "takedown", "--wait", testenv.Patience.String())
			}
			cache.expectHits(false, slices.Concat(t1, t10[:1], unplanned)...)
			cache.expectHits(true, t10[1:]...)
			warmer.Until("the loss to be reported", func() bool { return strings.Contains(site.Advisor("status"), "the cache dropped") })
			warmer.Stop()
		})
	}
}

// Left to itself, nginx passes PURGE to the origin, which answers 200.
func TestAPurgeThatNginxIgnoresIsNotAcknowledged(t *testing.T) {
	t.Parallel()
	files := harness.Title("t1", "a", 1, 1000)
	origin, site := harness.NewOrigin(t, files), harness.New(t)
	cache := startNginx(t, strings.TrimPrefix(origin.URL, "http://"), "return 418;", "")
	site.Import("segments", harness.SegmentsCSV(files))
	planEverything(site, "t1")
	warmer := startWarmer(t, site, cache)
	awaitAllHeld(site, warmer)

	purge := harness.Run(t, site.Command("advisor", "purge", "--title", "t1", "--reason", "takedown", "--wait", "1s"))
	warmer.Until("the warmer to complain", func() bool { return strings.Contains(warmer.Log(), "still cached after PURGE") })
	if purge.ExitCode == 0 {
		t.Errorf("the purge was acknowledged: %s", purge.Stdout)
	}
}
