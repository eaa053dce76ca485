package warm

import (
	"bytes"
	"context"
	"crypto/sha256"
	"flag"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"cacheadvisor/internal/appliance/fill"
	"cacheadvisor/internal/appliance/warm/cacheclient"
	"cacheadvisor/internal/shared/catalog"
	"cacheadvisor/internal/shared/origin"
	"cacheadvisor/internal/shared/protocol"
	"cacheadvisor/internal/shared/purge"
	"cacheadvisor/internal/testenv"
	"cacheadvisor/internal/testenv/caches"
	"cacheadvisor/internal/testenv/harness"
)

// TestMain raises the default of -parallel, which is the number of processors. These tests
// spend most of their time waiting for real caches to start, log and stop.
func TestMain(m *testing.M) {
	flag.Set("test.parallel", "8")
	m.Run()
}

// fileSize makes four slices in the tests' sliced nginx.
const fileSize = 200_000

// catalogue stands in for the advisor.
type catalogue struct {
	listings sync.Map // by path
	down     atomic.Bool
}

func (c *catalogue) Lookup(_ context.Context, path string) (protocol.Listing, error) {
	listing, ok := c.listings.Load(path)
	switch {
	case c.down.Load():
		return protocol.Listing{}, io.ErrUnexpectedEOF
	case !ok:
		return protocol.Listing{}, protocol.ErrNotFound
	default:
		return *listing.(*protocol.Listing), nil
	}
}

// rig is a warmer between a cache and an origin. The test plays the agent and the engine.
type rig struct {
	*warmer
	t         *testing.T
	origin    *harness.Origin
	catalogue *catalogue
	server    *caches.Cache // nil for a fake one

	address    string
	stop       func()
	skew       atomic.Int64 // how far its clock is ahead
	missed     atomic.Int64
	paced      atomic.Int64
	directives []purge.Directive
}

func newRig(t *testing.T) *rig {
	return &rig{t: t, origin: harness.NewOrigin(t, nil), catalogue: &catalogue{}, address: testenv.FreeAddress(t)}
}

// startRig starts a real cache, and a warmer beside it.
func startRig(t *testing.T, start func(testing.TB, caches.Setup) *caches.Cache, setup caches.Setup) *rig {
	r := newRig(t)
	setup.OriginURL = r.origin.URL
	setup.FillerAddress = r.address
	r.server = start(t, setup)
	cache := cacheclient.Config{URL: r.server.URL, StatusHeader: r.server.StatusHeader}
	r.open(Config{Cache: cache, Hosts: []string{caches.Host}, AccessLog: r.server.AccessLog}, t.TempDir())
	return r
}

func (r *rig) open(config Config, dir string) {
	r.t.Helper()
	w, err := newWarmer(config, environment{
		Dir:      dir,
		Advisor:  r.catalogue,
		Metrics:  prometheus.NewRegistry(),
		Logger:   slog.New(slog.DiscardHandler),
		Missed:   func(bytes int64, _ time.Time) { r.missed.Add(bytes) },
		Timezone: func() string { return "Asia/Tokyo" },
		Now:      func() time.Time { return time.Now().Add(time.Duration(r.skew.Load())) },
	})
	r.must(err)
	r.warmer = w
	listener, err := net.Listen("tcp", r.address)
	r.must(err)
	ctx, cancel := context.WithCancel(context.Background())
	var serving sync.WaitGroup
	serving.Go(func() { w.Serve(ctx, listener) })
	r.stop = sync.OnceFunc(func() {
		cancel()
		serving.Wait()
		w.Close()
	})
	r.t.Cleanup(r.stop)
	r.must(w.ApplyPurges(r.directives))
	w.SetServing(true)
}

func (r *rig) restart() {
	r.stop()
	r.open(r.config, r.env.Dir)
}

func (r *rig) loseStore() {
	r.stop()
	r.open(r.config, r.t.TempDir())
}

// in returns the rig for a subtest, which must not run beside another.
func (r *rig) in(t *testing.T) *rig {
	parent := r.t
	r.t = t
	t.Cleanup(func() { r.t = parent })
	return r
}

func (r *rig) must(err error) {
	r.t.Helper()
	if err != nil {
		r.t.Fatal(err)
	}
}

func (r *rig) mustFail(err error, want string) {
	r.t.Helper()
	if err == nil || !strings.Contains(err.Error(), want) {
		r.t.Fatalf("got %v, want an error with %q", err, want)
	}
}

func (r *rig) awaitProblem(want string) {
	r.t.Helper()
	testenv.Eventually(r.t, "a problem with "+want, func() bool { return strings.Contains(r.Problem(), want) })
}

// publish puts a title of two files on the origin and in the catalogue.
func (r *rig) publish(title string) []harness.File {
	files := harness.Title(title, "a", 2, fileSize)
	r.origin.Put(files)
	r.list(files)
	return files
}

// list makes files the catalogue's version of their title.
func (r *rig) list(files []harness.File) {
	listing := &protocol.Listing{}
	for _, f := range files {
		listing.Files = append(listing.Files, catalogued(f))
		listing.SizeBytes += int64(len(f.Content))
	}
	listing.RenditionKey = catalog.RenditionKey{TitleID: files[0].TitleID, Kind: catalog.Video}
	listing.ID = listing.RenditionKey.ID()
	listing.FileCount = len(files)
	listing.Version = catalog.VersionOf(listing.Files)
	for _, f := range files {
		r.catalogue.listings.Store(f.Path, listing)
	}
	r.listings.Expire()
}

func catalogued(f harness.File) catalog.File {
	return catalog.File{Path: f.Path, SizeBytes: int64(len(f.Content)), SHA256: fmt.Sprintf("%x", sha256.Sum256(f.Content))}
}

func (r *rig) listingOf(files []harness.File) *protocol.Listing {
	listing, _ := r.catalogue.listings.Load(files[0].Path)
	return listing.(*protocol.Listing)
}

func (r *rig) filesHeld(files []harness.File) int { return r.Holding(r.listingOf(files).ID).Files }

// warmTitle does what the engine does.
func (r *rig) warmTitle(files []harness.File) error {
	listing := r.listingOf(files)
	pace := func(_ context.Context, n int) error {
		r.paced.Add(int64(n))
		return nil
	}
	missing, err := r.Prepare(listing.Rendition, listing.Files)
	for _, file := range missing {
		if err == nil {
			err = r.Fill(r.t.Context(), fill.Task{Listing: listing, File: file, Pace: pace})
		}
	}
	r.must(r.Commit())
	return err
}

// issue puts a purge in force, as the advisor would state it.
func (r *rig) issue(reason purge.Reason, target purge.Target, files ...harness.File) purge.Directive {
	seq := len(r.directives) + 1
	d := purge.Directive{ID: fmt.Sprint("p", seq), Seq: int64(seq), Target: target, Reason: reason, FileCount: len(files)}
	for _, f := range files {
		listed := purge.File{Path: f.Path}
		if reason == purge.Reencode {
			listed.Tag = catalogued(f).Tag()
			listed.SizeBytes = int64(len(f.Content))
		}
		d.Files = append(d.Files, listed)
	}
	return r.apply(d)
}

func (r *rig) apply(d purge.Directive) purge.Directive {
	r.directives = append(r.directives[:len(r.directives):len(r.directives)], d)
	r.must(r.ApplyPurges(r.directives))
	return d
}

func (r *rig) takedown(files []harness.File) purge.Directive {
	return r.issue(purge.Takedown, purge.Target{TitleID: files[0].TitleID}, files...)
}

// carryOut makes one attempt at a purge, on a fresh look at the cache. Nil is an acknowledgement.
func (r *rig) carryOut(d purge.Directive) error {
	r.inspect(r.t.Context(), 0)
	if p, _ := r.progressOf(d); p != nil {
		p.retryAt = time.Time{}
	}
	return r.Purge(r.t.Context(), d)
}

// reply is what a viewer got. The status is 0 if the answer was cut short.
type reply struct {
	status int
	body   []byte
	hit    bool
}

// view requests a target as it is written, with pairs of header names and values.
func (r *rig) view(target string, headers ...string) reply {
	return r.viewAt(r.config.Cache.URL, target, headers...)
}

func (r *rig) viewAt(serverURL, target string, headers ...string) reply {
	req := &http.Request{Method: http.MethodGet, Host: caches.Host, Header: http.Header{"User-Agent": {"player"}}}
	for i := 0; i < len(headers); i += 2 {
		req.Header.Set(headers[i], headers[i+1])
	}
	if host := req.Header.Get("Host"); host != "" {
		req.Host = host
	}
	server, _ := cacheclient.ParseServerURL(serverURL)
	cacheclient.SetTarget(req, server, target)
	resp, err := viewerTransport.RoundTrip(req)
	if err != nil {
		return reply{}
	}
	defer resp.Body.Close()
	body, err := io.ReadAll(resp.Body)
	if err != nil {
		return reply{body: body}
	}
	status, _ := cacheclient.ReadStatus(resp.Header, r.config.Cache.StatusHeader) // With no status, it is no hit.
	return reply{resp.StatusCode, body, status == cacheclient.Hit}
}

var viewerTransport = &http.Transport{DisableKeepAlives: true, DisableCompression: true, ResponseHeaderTimeout: testenv.Patience}

// watch has a viewer get whole files, which leaves them in the cache.
func (r *rig) watch(query string, files ...harness.File) {
	r.t.Helper()
	for _, f := range files {
		if got := r.view(origin.Escape(f.Path) + query); got.status != http.StatusOK || !bytes.Equal(got.body, f.Content) {
			r.t.Fatalf("%s: got %d with %d bytes, want the file", f.Path, got.status, len(got.body))
		}
	}
}

// anyError is for expectStatus.
const anyError = -1

// expectStatus asks for files whole, with a token, and for a range in their last slice.
func (r *rig) expectStatus(want int, files ...harness.File) {
	r.t.Helper()
	for _, f := range files {
		target := origin.Escape(f.Path)
		for _, got := range []reply{r.view(target), r.view(target + "?token=carol"), r.view(target, "Range", "bytes=199000-199999")} {
			refused := want == anyError && got.status >= http.StatusBadRequest
			if got.status != want && !refused {
				r.t.Errorf("%s: got %d with %d bytes, want %d", f.Path, got.status, len(got.body), want)
			}
		}
	}
}

// removeFromOrigin makes the origin answer 404 for a title.
func (r *rig) removeFromOrigin(title string) {
	r.origin.Misbehave(func(w http.ResponseWriter, req *http.Request, _ []byte) bool {
		removed := strings.HasPrefix(req.URL.Path, "/"+title+"/")
		if removed {
			w.Header().Set("Cache-Control", "no-store")
			w.WriteHeader(http.StatusNotFound)
		}
		return removed
	})
}

// holdBack makes the origin send half of the next answer for a file, and the rest once release is called.
func (r *rig) holdBack(f harness.File) (begun <-chan struct{}, release func()) {
	started := make(chan struct{})
	released := make(chan struct{})
	var taken atomic.Bool
	r.origin.Misbehave(func(w http.ResponseWriter, req *http.Request, content []byte) bool {
		if req.URL.Path != f.Path || taken.Swap(true) {
			return false
		}
		http.ServeContent(&pausingWriter{w, started, released, false}, req, "", time.Time{}, bytes.NewReader(content))
		return true
	})
	release = sync.OnceFunc(func() { close(released) })
	r.t.Cleanup(release)
	return started, release
}

type pausingWriter struct {
	http.ResponseWriter
	started, released chan struct{}
	paused            bool
}

func (w *pausingWriter) Write(p []byte) (int, error) {
	n, err := w.ResponseWriter.Write(p)
	if !w.paused {
		w.paused = true
		w.ResponseWriter.(http.Flusher).Flush()
		close(w.started)
		<-w.released
	}
	return n, err
}
