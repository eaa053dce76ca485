package edge

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"net/http"
	"net/http/httptest"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"cacheadvisor/internal/appliance/disk"
	"cacheadvisor/internal/appliance/edge/copystore"
	"cacheadvisor/internal/appliance/store"
	"cacheadvisor/internal/shared/catalog"
	"cacheadvisor/internal/shared/origin"
	"cacheadvisor/internal/shared/protocol"
	"cacheadvisor/internal/shared/purge"
	"cacheadvisor/internal/shared/score"
	"cacheadvisor/internal/testenv"
)

// rig is a fleet of real edges on loopback around one origin, with a clock and
// a catalogue of its own in the advisor's place.
type rig struct {
	t      *testing.T
	origin *httptest.Server
	client *http.Client
	clock  atomic.Int64

	mu       sync.Mutex
	files    map[string][]byte
	requests map[string]int
	fault    func(w http.ResponseWriter, r *http.Request, body []byte) (answered bool)
	listings map[string]protocol.Listing
	lookups  int
	offline  bool
	nodes    []*node
	events   []protocol.LiveEvent
}

type node struct {
	*Edge
	rig  *rig
	peer protocol.Peer
	stop func()
}

func newRig(t *testing.T) *rig {
	t.Helper()
	t.Parallel()
	return newSerialRig(t)
}

func newSerialRig(t *testing.T) *rig {
	r := &rig{t: t, files: map[string][]byte{}, requests: map[string]int{}, listings: map[string]protocol.Listing{}}
	r.clock.Store(time.Now().Truncate(time.Second).UnixNano())
	r.client = &http.Client{
		Transport: &http.Transport{MaxIdleConnsPerHost: 8}, Timeout: testenv.Patience,
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	}
	r.origin = httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) {
		r.mu.Lock()
		r.requests[req.URL.Path]++
		body, fault := r.files[req.URL.Path], r.fault
		r.mu.Unlock()
		switch {
		case fault != nil && fault(w, req, body):
		case body == nil:
			http.NotFound(w, req)
		default:
			http.ServeContent(w, req, "", time.Time{}, bytes.NewReader(body))
		}
	}))
	t.Cleanup(r.origin.Close)
	return r
}

func (r *rig) now() time.Time          { return time.Unix(0, r.clock.Load()) }
func (r *rig) advance(d time.Duration) { r.clock.Add(int64(d)) }

func (r *rig) locked(change func()) {
	r.mu.Lock()
	defer r.mu.Unlock()
	change()
}

func (r *rig) must(err error) {
	r.t.Helper()
	if err != nil {
		r.t.Fatal(err)
	}
}

func (r *rig) Lookup(_ context.Context, path string) (l protocol.Listing, err error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.lookups++
	l, ok := r.listings[path]
	if r.offline {
		return protocol.Listing{}, errors.New("no advisor")
	} else if !ok {
		err = protocol.ErrNotFound
	}
	return l, err
}

// publish puts new content at a path of the origin.
func (r *rig) publish(path string, size int) []byte {
	body := make([]byte, size)
	r.locked(func() {
		_, _ = rand.NewChaCha8(sha256.Sum256(append([]byte(path), r.files[path]...))).Read(body)
		r.files[path] = body
	})
	return body
}

// list enters a published file in the catalogue, as a rendition of the title that its folder names.
func (r *rig) list(path string, planned, held []string) (l protocol.Listing) {
	r.locked(func() {
		body := r.files[path]
		l.Files = []catalog.File{{Path: path, SizeBytes: int64(len(body)), SHA256: fmt.Sprintf("%x", sha256.Sum256(body))}}
		l.RenditionKey = catalog.RenditionKey{TitleID: strings.Split(path, "/")[1], Track: path, Kind: catalog.Video}
		l.ID, l.SizeBytes, l.FileCount, l.Version = l.RenditionKey.ID(), int64(len(body)), 1, catalog.VersionOf(l.Files)
		l.Planned, l.Held = planned, held
		r.listings[path] = l
	})
	return l
}

func (r *rig) misbehave(fault func(http.ResponseWriter, *http.Request, []byte) bool) {
	r.locked(func() { r.fault = fault })
}

// pause has the origin send half of each file, and the rest once told to.
func (r *rig) pause() (resume func()) {
	gate := make(chan struct{})
	resume = sync.OnceFunc(func() { close(gate) })
	r.t.Cleanup(resume)
	r.misbehave(func(w http.ResponseWriter, req *http.Request, body []byte) bool {
		if req.Header.Get("Range") != "" {
			return false
		}
		w.Header().Set("Content-Length", fmt.Sprint(len(body)))
		_, _ = w.Write(body[:len(body)/2])
		_ = http.NewResponseController(w).Flush()
		<-gate
		_, _ = w.Write(body[len(body)/2:])
		return true
	})
	return resume
}

func (r *rig) wantFetches(path string, want int) {
	r.t.Helper()
	r.mu.Lock()
	defer r.mu.Unlock()
	if got := r.requests[path]; got != want {
		r.t.Errorf("the origin had %d requests for %s, want %d", got, path, want)
	}
}

// start runs an appliance. Its PoP is the id up to a hyphen; one that starts
// with "shield" is a shield, and "shieldfar" of another region.
func (r *rig) start(id string, changes ...func(*Config)) *node {
	r.t.Helper()
	dir := r.t.TempDir()
	files, err := store.Open(dir, store.Options{})
	r.must(err)
	upstream, err := origin.New(r.origin.URL, origin.Config{StallTimeout: testenv.Patience})
	r.must(err)
	config := Config{
		Settings:    Settings{DiskHeadroom: 1, PeerTimeout: testenv.Patience},
		ApplianceID: id, Dir: filepath.Join(dir, "edge"), Store: files, Advisor: r, Origins: []origin.Origin{upstream}, Now: r.now,
	}
	for _, change := range changes {
		change(&config)
	}
	config.Disk = disk.New(score.NewModel(), r.now)
	config.Disk.SetForecast(catalog.Forecast{}, score.Siblings{}, catalog.Upstream{})
	config.Disk.SetCapacity(1e9)
	e, err := New(config)
	r.must(err)
	listener, err := new(net.ListenConfig).Listen(r.t.Context(), "tcp", "127.0.0.1:0")
	r.must(err)
	ctx, cancel := context.WithCancel(context.Background())
	stopped := make(chan error, 1)
	go config.Disk.Run(ctx)
	go func() { stopped <- e.Serve(ctx, listener) }()

	pop, _, _ := strings.Cut(id, "-")
	n := &node{Edge: e, rig: r, peer: protocol.Peer{
		ApplianceID: id, PoPID: pop, URL: "http://" + listener.Addr().String(), CapacityBytes: 1e9, Fit: true, Fallback: pop == "shieldfar",
	}}
	n.stop = sync.OnceFunc(func() {
		r.client.CloseIdleConnections()
		for _, other := range r.nodes {
			other.peers.retain(nil)
		}
		cancel()
		if err := errors.Join(<-stopped, files.Close(), upstream.Close()); err != nil {
			r.t.Error(err)
		}
	})
	r.t.Cleanup(n.stop)
	r.nodes = append(slices.DeleteFunc(r.nodes, func(old *node) bool { return old.peer.ApplianceID == id }), n)
	r.announce()
	e.SetServing(true)
	return n
}

// announce gives every appliance the state that the advisor would.
func (r *rig) announce() {
	isShield := func(n *node) bool { return strings.HasPrefix(n.peer.PoPID, "shield") }
	for _, n := range r.nodes {
		state := protocol.State{PoPID: n.peer.PoPID, Role: catalog.Edge, CapacityBytes: n.peer.CapacityBytes, LiveEvents: r.events}
		if isShield(n) {
			state.Role = catalog.Shield
		}
		for _, other := range r.nodes {
			if other.peer.PoPID == n.peer.PoPID {
				state.Siblings = append(state.Siblings, other.peer)
			} else if isShield(other) && !isShield(n) {
				state.Shields = append(state.Shields, other.peer)
			}
		}
		n.SetState(state)
	}
}

// hold publishes and lists a file, and fills it into the appliance's store.
func (n *node) hold(path string, size int) ([]byte, protocol.Listing) {
	r, own := n.rig, []string{n.peer.ApplianceID}
	r.t.Helper()
	body, l := r.publish(path, size), r.list(path, own, own)
	n.fill(l, body, nil)
	return body, l
}

// fill puts the one file of a listing into the appliance's store.
func (n *node) fill(l protocol.Listing, body []byte, header http.Header) {
	r := n.rig
	r.t.Helper()
	_, err := n.config.Store.Prepare(l.Rendition, l.Files)
	r.must(err)
	w, err := n.config.Store.Create(l.ID, l.Files[0])
	r.must(err)
	w.Describe(header)
	_, err = w.Write(body)
	r.must(errors.Join(err, w.Finish()))
	w.Close()
	r.must(n.config.Store.Commit())
}

func (n *node) purge(directives ...purge.Directive) {
	n.rig.t.Helper()
	n.rig.must(n.ApplyPurges(directives))
}

func (n *node) idle() bool {
	n.deliveries.mu.Lock()
	defer n.deliveries.mu.Unlock()
	return n.deliveries.first == nil
}

func (n *node) copied() (items int, bytes int64) {
	for _, item := range n.copies.files.Items(func(*copystore.Item) bool { return true }) {
		items, bytes = items+1, bytes+item.Size
	}
	return items, bytes
}

// open sends a request; header is names and values in turn.
func (n *node) open(method, path string, header ...string) (*http.Response, error) {
	req, err := http.NewRequestWithContext(n.rig.t.Context(), method, n.peer.URL+path, http.NoBody)
	if err != nil {
		return nil, err
	}
	for pair := range slices.Chunk(header, 2) {
		req.Header.Set(pair[0], pair[1])
	}
	return n.rig.client.Do(req)
}

// answer is a response. Its status is 0 unless it arrived whole.
type answer struct {
	t      *testing.T
	path   string
	status int
	header http.Header
	body   []byte
}

func (n *node) do(method, path string, header ...string) answer {
	a := answer{t: n.rig.t, path: path}
	resp, err := n.open(method, path, header...)
	if err != nil {
		return a
	}
	defer resp.Body.Close()
	a.body, err = io.ReadAll(resp.Body)
	if err == nil {
		a.status, a.header = resp.StatusCode, resp.Header
	}
	return a
}

func (n *node) get(path string, header ...string) answer {
	return n.do(http.MethodGet, path, header...)
}

// is checks the status and, unless it is nil, the body.
func (a answer) is(status int, body []byte) answer {
	a.t.Helper()
	if a.status != status || body != nil && !bytes.Equal(a.body, body) {
		a.t.Errorf("%s: got %d with %d bytes (%.60q), want %d with the right %d", a.path, a.status, len(a.body), a.body, status, len(body))
	}
	return a
}

func (a answer) has(field, want string) answer {
	a.t.Helper()
	if got := a.header.Get(field); got != want {
		a.t.Errorf("%s: %s is %q, want %q", a.path, field, got, want)
	}
	return a
}
