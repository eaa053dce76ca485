package edge

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"cacheadvisor/internal/appliance/live"
	"cacheadvisor/internal/shared/event"
	"cacheadvisor/internal/shared/protocol"
	"cacheadvisor/internal/shared/units"
	"cacheadvisor/internal/testenv"
)

const (
	segmentTime  = 6 * time.Second
	segmentBytes = 4096
	cutoff       = 10 * segmentTime
)

// broadcast is a live stream at the rig's origin, declared or not.
type broadcast struct {
	*rig
	created sync.Map
}

func (r *rig) broadcast(owners int) *broadcast {
	b := &broadcast{rig: r}
	if owners > 0 {
		r.events = []protocol.LiveEvent{{
			ID: "e", Prefix: "/live/", Start: r.now(), End: r.now().Add(time.Hour), CutoffSeconds: int(cutoff.Seconds()), Owners: owners,
		}}
		r.announce()
	}
	r.misbehave(func(w http.ResponseWriter, req *http.Request, _ []byte) bool {
		if at, ok := b.created.Load(req.URL.Path); ok {
			w.Header().Set("Last-Modified", fmt.Sprint(at))
		}
		return false
	})
	return b
}

func segmentPath(rendition, number int) string {
	return fmt.Sprintf("/live/r%d/%d.ts", rendition, number)
}

func (b *broadcast) emit(path string) []byte {
	b.created.Store(path, b.now().UTC().Format(http.TimeFormat))
	return b.publish(path, segmentBytes)
}

// tick lets one segment's time pass.
func (b *broadcast) tick() {
	b.advance(segmentTime)
	for _, n := range b.nodes {
		b.must(n.copies.tidy(b.now()))
	}
}

func (r *rig) startPoP(appliances int, changes ...func(*Config)) {
	for i := range appliances {
		r.start(fmt.Sprint("a-", i), changes...)
	}
}

// watch plays an event twelve times the cutoff. Each appliance has viewers of
// each rendition at the live edge, and a few who keep jumping back.
func (b *broadcast) watch() (originRequests int, peakBytes, everywhereBytes int64) {
	const renditions, segments, rewinders = 4, int(12 * cutoff / segmentTime), 2
	random := rand.New(rand.NewPCG(1, 1))
	type viewer struct{ rendition, at int }
	viewers := make([]viewer, rewinders*len(b.nodes))
	for newest := range segments {
		for rendition := range renditions {
			body := b.emit(segmentPath(rendition, newest))
			for _, n := range b.nodes {
				n.get(segmentPath(rendition, newest)).is(200, body)
			}
		}
		for i := range viewers {
			v := &viewers[i]
			if newest == 0 || random.IntN(10) == 0 {
				*v = viewer{random.IntN(renditions), random.IntN(newest + 1)}
			}
			b.nodes[i%len(b.nodes)].get(segmentPath(v.rendition, v.at)).is(200, nil)
			v.at++
		}
		var total int64
		for _, n := range b.nodes {
			_, bytes := n.copied()
			total += bytes
		}
		peakBytes = max(peakBytes, total)
		b.tick()
	}
	b.locked(func() {
		for _, count := range b.requests {
			originRequests += count
		}
	})
	return originRequests, peakBytes, int64(renditions * segments * segmentBytes * len(b.nodes))
}

// docs/live.md quotes what this logs.
func TestRewindingCostsTheOriginNothing(t *testing.T) {
	r := newRig(t)
	r.startPoP(4)
	requests, peak, everywhere := r.broadcast(1).watch()
	segments := len(r.files)
	t.Logf("by age: %d origin requests for %d segments; storage %.1f%% of everything everywhere", requests, segments, 100*float64(peak)/float64(everywhere))
	if requests != segments || peak*100 >= everywhere*40 {
		t.Errorf("want one request a segment, and under 40%% of the storage")
	}
	t.Run("LRU at equal storage", func(t *testing.T) {
		r := newRig(t)
		r.startPoP(4, func(c *Config) { c.CachePolicy, c.CacheSize = "lru", units.Bytes(peak/4) })
		lruRequests, lruPeak, _ := r.broadcast(0).watch()
		t.Logf("LRU: %d origin requests, %d of them for rewinds; storage %.1f%%",
			lruRequests, lruRequests-4*segments, 100*float64(lruPeak)/float64(everywhere))
		if lruRequests <= 4*segments {
			t.Error("LRU lost no rewind, so this audience proves nothing")
		}
	})
}

// split returns the owners of a path, best first, and an appliance that is none.
func (b *broadcast) split(path string) (owners []*node, other *node) {
	ranked := b.nodes[0].fleet.Load().siblings.Owners(path, len(b.nodes), "")
	for _, p := range ranked {
		owners = append(owners, b.nodes[slices.IndexFunc(b.nodes, func(n *node) bool { return n.peer == p })])
	}
	return owners[:b.events[0].Owners], owners[len(owners)-1]
}

func TestASecondOwnerKeepsRewindingAlive(t *testing.T) {
	r := newRig(t)
	r.startPoP(4)
	b := r.broadcast(2)
	owners, viewers := b.split(segmentPath(0, 0))
	var bodies [][]byte
	for number := range 30 {
		bodies = append(bodies, b.emit(segmentPath(0, number)))
		viewers.get(segmentPath(0, number)).is(200, bodies[number])
		b.tick()
	}
	wantDemand(viewers, event.Demand{Requests: 30, MissBytes: map[event.MissCause]int64{event.NotPlanned: 30 * segmentBytes}})
	testenv.Eventually(t, "the second owner has every segment", func() bool {
		items, _ := owners[1].copied()
		return items == len(bodies)
	})
	owners[0].stop()
	viewers.get(segmentPath(0, 0)).is(200, bodies[0])
	wantDemand(viewers, event.Demand{Requests: 1, HitBytes: segmentBytes})
	r.wantFetches(segmentPath(0, 0), 1)

	r.advance(time.Hour)
	b.tick()
	if items, _ := owners[1].copied(); items > 0 {
		t.Errorf("%d segments outlived their event", items)
	}
}

func TestAnOwnerKeepsItsSegmentsOverARestartAndTellsWhenFull(t *testing.T) {
	r := newRig(t)
	small := func(c *Config) { c.LiveSize = 3 * segmentBytes }
	n := r.start("a", small)
	b := r.broadcast(1)
	for number := range 3 {
		b.emit(segmentPath(0, number))
		n.get(segmentPath(0, number)).is(200, nil)
		b.tick()
	}
	n.stop()
	n = r.start("a", small, func(c *Config) { c.Dir = n.config.Dir })
	n.get(segmentPath(0, 0)).is(200, nil).has("Cache-Status", `"a"; hit; detail=live`)

	b.emit(segmentPath(0, 3))
	n.get(segmentPath(0, 3)).is(200, nil)
	var health event.Health
	n.Health(&health)
	if !strings.Contains(health.Problem, "--live-size") {
		t.Errorf("the problem is %q", health.Problem)
	}
	n.get(segmentPath(0, 0)).is(200, nil)
	r.wantFetches(segmentPath(0, 0), 2)
}

func TestLivePlaylistsAreNeverStale(t *testing.T) {
	r := newRig(t)
	r.start("shield")
	n := r.start("a")
	r.broadcast(1)
	r.misbehave(func(w http.ResponseWriter, _ *http.Request, _ []byte) bool {
		w.Header().Set("Cache-Control", "max-age=600")
		w.Header().Set("ETag", `"same"`)
		return false
	})
	for range 3 {
		body := r.publish("/live/index.m3u8", 100)
		n.get("/live/index.m3u8", "If-None-Match", `"same"`).is(200, body).has("Cache-Control", "no-store")
	}
	r.origin.Close()
	n.get("/live/index.m3u8").is(502, nil)
}

func TestRewindsAreShedBeforeTheLiveEdge(t *testing.T) {
	r := newRig(t)
	r.startPoP(2, func(c *Config) { c.MaxFetches = 4 })
	b := r.broadcast(1)
	owners, viewers := b.split(segmentPath(0, 0))
	b.emit("/live/r0/init0.mp4")
	for number := range 30 {
		if b.emit(segmentPath(0, number)); number == 5 || number == 28 {
			viewers.get(segmentPath(0, number)).is(200, nil)
		}
		b.tick()
	}
	owners[0].upstream.active.Add(2)
	viewers.get(segmentPath(0, 2)).is(503, nil).has("Retry-After", "1")
	r.wantFetches(segmentPath(0, 2), 0)          // Its number gave it away.
	viewers.get(segmentPath(0, 10)).is(503, nil) // Its Last-Modified did.
	for _, path := range []string{segmentPath(0, 29), segmentPath(0, 25), segmentPath(0, 5), "/live/r0/init0.mp4"} {
		viewers.get(path).is(200, nil)
	}
	owners[0].upstream.active.Add(-2)
	viewers.get(segmentPath(0, 2)).is(200, nil)

	r.misbehave(func(w http.ResponseWriter, _ *http.Request, _ []byte) bool {
		w.WriteHeader(http.StatusTooManyRequests)
		return true
	})
	owners[0].get(segmentPath(0, 30)).is(429, nil)
	viewers.get(segmentPath(0, 3)).is(503, nil)
	r.wantFetches(segmentPath(0, 3), 0)
}

// retrier is a refiller that tries twice, and prefetches a segment for each playlist.
type retrier struct{ segment string }

func (r retrier) Playlist(ctx context.Context, _ protocol.LiveEvent, path string, up live.Upstream) ([]byte, error) {
	text, err := up.Playlist(ctx, path)
	size, prefetchErr := up.Prefetch(ctx, &url.URL{Path: r.segment})
	return fmt.Append(text, size), errors.Join(err, prefetchErr)
}

func (retrier) Hold(_ context.Context, _ protocol.LiveEvent, _ string, attempt func() error) error {
	if err := attempt(); !errors.Is(err, live.ErrOutage) {
		return err
	}
	return attempt()
}

func TestTheRefillerSeesViewersMisses(t *testing.T) {
	r := newRig(t)
	n := r.start("a", func(c *Config) { c.Refiller = retrier{segmentPath(0, 1)} })
	b := r.broadcast(1)
	playlist, body := r.publish("/live/index.m3u8", 50), b.emit(segmentPath(0, 2))
	b.emit(segmentPath(0, 1))
	n.get("/live/index.m3u8").is(200, fmt.Append(playlist, segmentBytes)).has("Content-Type", "application/vnd.apple.mpegurl")
	n.get(segmentPath(0, 1)).is(200, nil).has("Cache-Status", `"a"; hit; detail=live`)
	n.get(segmentPath(0, 9)).is(404, nil)
	r.wantFetches(segmentPath(0, 9), 1)

	r.misbehave(func(w http.ResponseWriter, _ *http.Request, _ []byte) bool {
		r.misbehave(nil)
		w.WriteHeader(http.StatusInternalServerError)
		return true
	})
	n.get(segmentPath(0, 2)).is(200, body)
}

func TestAKeyInALiveEventIsCheckedForEachViewer(t *testing.T) {
	r := newRig(t)
	n := r.start("a")
	r.broadcast(1)
	r.serve(func(w http.ResponseWriter, req *http.Request) {
		setFields(w, "Cache-Control", "no-cache", "ETag", `"1"`)
		if req.Header.Get("Cookie") != "member" {
			w.WriteHeader(http.StatusForbidden)
		}
	})
	n.get("/live/key", "Cookie", "member").is(200, nil)
	n.get("/live/key", "Cookie", "stranger").is(403, nil)
}
