package edge

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"testing"
	"time"

	"cacheadvisor/internal/appliance/store"
)

// The first release's filler wrote testdata/released: one planned file, and two copies that last an hour.
func TestWhatTheFirstReleaseStoredIsServed(t *testing.T) {
	r := newRig(t)
	r.clock.Store(time.Date(2026, 12, 21, 5, 30, 0, 0, time.UTC).UnixNano())
	dir := t.TempDir()
	r.must(os.CopyFS(dir, os.DirFS("testdata/released")))
	files, err := store.Open(dir, store.Options{})
	r.must(err)
	t.Cleanup(func() { files.Close() })
	n := r.start("a", func(c *Config) { c.Store, c.Dir = files, filepath.Join(dir, "edge") })

	n.get("/film/0.ts?token=1").is(200, []byte("planned\n")).has("Content-Type", "video/mp2t")
	n.get("/short/0.ts?token=1").is(200, []byte("catalogued\n"))
	n.get("/note").is(200, []byte("uncatalogued\n")).has("ETag", `"v1"`).has("Content-Type", "text/x-note").
		has("Cache-Control", "max-age=3600").has("Last-Modified", "Tue, 04 Mar 2025 10:00:00 GMT")
	r.wantFetches("/note", 0)
	n.get("/note?v=2").is(404, nil)

	r.advance(time.Hour)
	r.publish("/note", 10)
	r.sendHeader("ETag", `"v1"`)
	n.get("/note").is(200, []byte("uncatalogued\n")).has("Cache-Status", `"a"; fwd=stale; fwd-status=304`)
}

func TestAShieldThatDropsQueriesIsPassedOver(t *testing.T) {
	r := newRig(t)
	shield, n := r.start("shield"), r.start("a")
	released := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Cache-Status", `"shield"; hit`)
		fmt.Fprint(w, "the bare path")
	}))
	defer released.Close()
	shield.peer.URL = released.URL
	r.announce()
	body := r.publish("/poster.jpg", 10)
	n.get("/poster.jpg?v=2").is(200, body)
	n.get("/poster.jpg").is(200, []byte("the bare path"))
}
