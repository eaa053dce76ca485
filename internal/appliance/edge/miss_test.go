package edge

import (
	"bytes"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"reflect"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"cacheadvisor/internal/appliance/disk"
	"cacheadvisor/internal/appliance/edge/copystore"
	"cacheadvisor/internal/shared/catalog"
	"cacheadvisor/internal/shared/event"
	"cacheadvisor/internal/shared/origin"
	"cacheadvisor/internal/shared/protocol"
	"cacheadvisor/internal/shared/score"
	"cacheadvisor/internal/testenv"
)

// begin starts a GET, and returns once the first byte has come.
func (n *node) begin(path string, header ...string) (finish func() ([]byte, error), leave func()) {
	first := make([]byte, 1)
	resp, err := n.open(http.MethodGet, path, header...) //nolint:bodyclose // Both functions close it.
	if err == nil {
		_, err = io.ReadFull(resp.Body, first)
	}
	if err != nil {
		n.rig.t.Errorf("%s: %v", path, err)
		return func() ([]byte, error) { return nil, err }, func() {}
	}
	return func() ([]byte, error) {
		defer resp.Body.Close()
		rest, err := io.ReadAll(resp.Body)
		return append(first, rest...), err
	}, func() { _ = resp.Body.Close() }
}

func TestColdCrowdMakesOneOriginRequest(t *testing.T) {
	for _, listed := range []bool{true, false} {
		t.Run(fmt.Sprint("listed=", listed), func(t *testing.T) {
			r := newRig(t)
			r.start("shield")
			edges := []*node{r.start("a-1"), r.start("a-2"), r.start("b"), r.start("c"), r.start("d")}
			body := r.publish("/t1/1.ts", 200_000)
			if listed {
				r.list("/t1/1.ts", []string{"a-1"}, nil)
			}
			resume := r.pause()
			var started, done sync.WaitGroup
			for i := range 500 {
				started.Add(1)
				done.Go(func() {
					finish, _ := edges[i%len(edges)].begin("/t1/1.ts")
					started.Done()
					if got, err := finish(); err != nil || !bytes.Equal(got, body) {
						t.Errorf("viewer %d got %d bytes: %v", i, len(got), err)
					}
				})
			}
			// Every viewer has a first byte while the origin is still only halfway.
			started.Wait()
			resume()
			done.Wait()
			edges[2].get("/t1/1.ts").is(200, body).has("Cache-Status", `"b"; hit; detail=unplanned`)
			r.wantFetches("/t1/1.ts", 1)
		})
	}
}

func TestAFetchOutlivesTheViewerWhoStartedIt(t *testing.T) {
	r := newRig(t)
	n, body, resume := r.start("a"), r.publish("/t1/1.ts", 100_000), r.pause()
	_, leave := n.begin("/t1/1.ts")
	n.get("/t1/1.ts", "Range", "bytes=10-19").is(206, body[10:20]).
		has("Cache-Status", `"a"; fwd=uri-miss; stored; collapsed; detail=not_planned`)
	leave()
	testenv.Eventually(t, "the viewer has left", n.idle)
	resume()
	n.get("/t1/1.ts").is(200, body)
	r.wantFetches("/t1/1.ts", 1)
}

func TestAFailedFetchReleasesEveryWaiter(t *testing.T) {
	r := newRig(t)
	n, body := r.start("a"), r.publish("/t1/1.ts", 100_000)
	r.pause()
	var waiters []func() ([]byte, error)
	for range 5 {
		finish, _ := n.begin("/t1/1.ts")
		waiters = append(waiters, finish)
	}
	r.origin.CloseClientConnections()
	for _, finish := range waiters {
		if _, err := finish(); err == nil {
			t.Error("half a file passed for a whole one")
		}
	}
	r.misbehave(nil)
	n.get("/t1/1.ts").is(200, body)
}

func TestWhatIsNotStored(t *testing.T) {
	status := func(code int) func(http.ResponseWriter, []byte) {
		return func(w http.ResponseWriter, _ []byte) { w.WriteHeader(code) }
	}
	with := func(field, value string) func(http.ResponseWriter, []byte) {
		return func(w http.ResponseWriter, body []byte) {
			w.Header().Set(field, value)
			_, _ = w.Write(body)
		}
	}
	r := newRig(t)
	n := r.start("a")
	for name, c := range map[string]struct {
		send   func(http.ResponseWriter, []byte)
		listed bool
		want   []int
	}{
		"absent.ts":    {status(404), false, []int{404}},
		"gone.ts":      {status(410), false, []int{410}},
		"broken.ts":    {status(500), false, []int{500}},
		"denied.ts":    {status(403), false, []int{403}},
		"no-store.ts":  {with("Cache-Control", "No-Store"), false, []int{200}},
		"private.ts":   {with("Cache-Control", "max-age=60, private"), false, []int{200}},
		"no-cache.ts":  {with("Cache-Control", "no-cache"), true, []int{200}},
		"expired.ts":   {with("Expires", "0"), false, []int{200}},
		"varying.ts":   {with("Vary", "*"), false, []int{200}},
		"sliding.m3u8": {with("ETag", `"1"`), false, []int{200}},
		"short.ts":     {with("Content-Length", "100001"), false, []int{0, 502}},
		"resized.ts":   {with("Content-Length", "5"), true, []int{502}},
		"wrong.ts":     {func(w http.ResponseWriter, body []byte) { _, _ = w.Write(make([]byte, len(body))) }, true, []int{0, 502}},
	} {
		path := "/t1/" + name
		if r.publish(path, 100_000); c.listed {
			r.list(path, nil, nil)
		}
		r.misbehave(func(w http.ResponseWriter, _ *http.Request, body []byte) bool {
			c.send(w, body)
			return true
		})
		a := n.get(path)
		if !slices.Contains(c.want, a.status) || bytes.Contains(a.body, []byte(r.origin.URL)) {
			t.Errorf("%s: got %d %.60q, want one of %v", name, a.status, a.body, c.want)
		}
	}
	testenv.Eventually(t, "the cache's folder is empty", func() bool {
		left, err := os.ReadDir(n.config.Dir)
		return err == nil && len(left) == 0
	})
}

func TestFreshnessSpansTheTiers(t *testing.T) {
	r := newRig(t)
	shield, n, body := r.start("shield"), r.start("a"), r.publish("/t1/1.ts", 10)
	r.misbehave(func(w http.ResponseWriter, _ *http.Request, _ []byte) bool {
		w.Header().Set("Cache-Control", "max-age=5, s-maxage=100")
		return false
	})
	shield.get("/t1/1.ts").is(200, body)
	r.advance(60 * time.Second)
	n.get("/t1/1.ts").is(200, body).has("Age", "60").
		has("Cache-Status", `"shield"; hit; detail=unplanned, "a"; fwd=uri-miss; stored; detail=not_planned`)
	changed := r.publish("/t1/1.ts", 10)
	r.advance(39 * time.Second)
	n.get("/t1/1.ts").is(200, body)
	r.advance(time.Second)
	n.get("/t1/1.ts").is(200, changed)
}

func TestUnknownLength(t *testing.T) {
	r := newRig(t)
	n := r.start("a")
	r.misbehave(func(w http.ResponseWriter, req *http.Request, body []byte) bool {
		_, _ = w.Write(body)
		_ = http.NewResponseController(w).Flush()
		if strings.Contains(req.URL.Path, "cut") {
			panic(http.ErrAbortHandler)
		}
		return true
	})
	body := r.publish("/t1/1.ts", 300_000)
	n.get("/t1/1.ts").is(200, body)
	n.get("/t1/1.ts").is(200, body).has("Content-Length", "300000")
	body = r.publish("/t1/2.ts", 300_000)
	n.get("/t1/2.ts", "Range", "bytes=-10").is(206, body[299_990:])
	r.publish("/t1/cut.ts", 300_000)
	if a := n.get("/t1/cut.ts"); a.status == 200 {
		t.Error("a body that broke off passed for a whole one")
	}
}

func TestAFullDiskStillServes(t *testing.T) {
	r := newRig(t)
	n := r.start("a", func(c *Config) { c.DiskHeadroom = 1 << 60 })
	body := r.publish("/t1/1.ts", 100_000)
	n.get("/t1/1.ts").is(200, body)
	n.get("/t1/1.ts", "Range", "bytes=500-599").is(206, body[500:600])
	if items, _ := n.copied(); items > 0 {
		t.Error("a copy went into the headroom")
	}
}

func TestCopiesYieldToTheHeadroom(t *testing.T) {
	d := disk.New(score.NewModel(), time.Now)
	c, err := openCopies(t.TempDir(), Settings{DiskHeadroom: 1 << 60}, d)
	if err != nil {
		t.Fatal(err)
	}
	c.configure(1e6, nil, time.Now())
	file, err := c.files.Create()
	if err != nil || !c.keep(copystore.Item{Path: "/a"}, file, nil, time.Now(), func() bool { return true }) {
		t.Fatal("nothing was kept", err)
	}
	defer file.Close()
	if err := c.tidy(time.Now()); err != nil || d.Used() > 0 {
		t.Errorf("%d bytes are still held: %v", d.Used(), err)
	}
}

func wantDemand(n *node, want ...event.Demand) {
	n.rig.t.Helper()
	// A response is counted just after its last byte has left.
	testenv.Eventually(n.rig.t, "every response has ended", n.idle)
	got := n.TakeDemand()
	for i, row := range got {
		// Plays have a test of their own.
		got[i] = event.Demand{RenditionID: row.RenditionID, PoPID: row.PoPID, Requests: row.Requests, HitBytes: row.HitBytes, MissBytes: row.MissBytes}
	}
	if len(got)+len(want) > 0 && !reflect.DeepEqual(got, want) {
		n.rig.t.Errorf("%s reports %+v, want %+v", n.peer.ApplianceID, got, want)
	}
}

func missOf(id catalog.RenditionID, cause event.MissCause, bytes int64) event.Demand {
	return event.Demand{RenditionID: id, Requests: 1, MissBytes: map[event.MissCause]int64{cause: bytes}}
}

func TestAMissGoesToSiblingThenShieldThenFallbackThenOrigin(t *testing.T) {
	r := newRig(t)
	n, sibling, shield, far := r.start("a-1"), r.start("a-2"), r.start("shield"), r.start("shieldfar")
	var bodies [4][]byte
	var ids [4]catalog.RenditionID
	for i := range bodies {
		body, l := sibling.hold(fmt.Sprintf("/t1/%d.ts", i), 1000)
		bodies[i], ids[i] = body, l.ID
	}
	n.get("/t1/0.ts").is(200, bodies[0]).has("Cache-Status", `"a-2"; hit, "a-1"; fwd=uri-miss`)
	wantDemand(n, event.Demand{RenditionID: ids[0], Requests: 1, HitBytes: 1000})
	wantDemand(sibling)
	r.wantFetches("/t1/0.ts", 0)

	const own, fetched = `"a-1"; fwd=uri-miss; stored; detail=holder_unhealthy`, `; fwd=uri-miss; stored; detail=not_filled, `
	sibling.stop()
	n.get("/t1/1.ts").is(200, bodies[1]).has("Cache-Status", `"shield"`+fetched+own)
	wantDemand(n, missOf(ids[1], event.HolderUnhealthy, 1000))
	wantDemand(shield)
	shield.stop()
	n.get("/t1/2.ts").is(200, bodies[2]).has("Cache-Status", `"shieldfar"`+fetched+own)
	far.stop()
	n.get("/t1/3.ts").is(200, bodies[3]).has("Cache-Status", own)
}

func TestAHungShieldIsGivenUp(t *testing.T) {
	r := newRig(t)
	shield, n := r.start("shield"), r.start("a", func(c *Config) { c.PeerTimeout = 50 * time.Millisecond })
	hung, err := new(net.ListenConfig).Listen(t.Context(), "tcp", "127.0.0.1:0")
	r.must(err)
	defer hung.Close()
	shield.peer.URL = "http://" + hung.Addr().String()
	r.announce()
	body := r.publish("/t1/1.ts", 10)
	n.get("/t1/1.ts").is(200, body)
}

func TestEdgesThatTakeEachOtherForShieldsDoNotLoop(t *testing.T) {
	r := newRig(t)
	a, b, body := r.start("a"), r.start("b"), r.publish("/t1/1.ts", 10)
	a.SetState(protocol.State{Role: catalog.Edge, Shields: []protocol.Peer{b.peer}})
	b.SetState(protocol.State{Role: catalog.Edge, Shields: []protocol.Peer{a.peer}})
	a.get("/t1/1.ts").is(200, body).has("Cache-Status", `"a"; fwd=uri-miss; stored; detail=not_planned`)
}

func TestMissCausesAndGuests(t *testing.T) {
	r := newRig(t)
	n := r.start("a")
	for cause, planned := range map[event.MissCause][]string{event.NotPlanned: nil, event.NotFilled: {"a"}} {
		path := "/t1/" + string(cause)
		r.publish(path, 100)
		l := r.list(path, planned, nil)
		n.get(path, "Range", "bytes=0-29").is(206, nil)
		n.do("HEAD", path).is(200, nil)
		wantDemand(n, missOf(l.ID, cause, 30))
	}

	_, playlist := n.hold("/t2/a.m3u8", 10)
	_, segment := n.hold("/t2/1.ts", 100)
	_, other := n.hold("/t3/1.ts", 100)
	n.get("/t2/a.m3u8?for=b").is(200, nil)
	wantDemand(n, event.Demand{RenditionID: playlist.ID, PoPID: "b", Requests: 1, HitBytes: 10})
	n.get("/t2/1.ts").is(200, nil)
	wantDemand(n, event.Demand{RenditionID: segment.ID, PoPID: "b", Requests: 1, HitBytes: 100})
	for _, query := range []string{"", "?for=a", "?for=%00", "?for=" + strings.Repeat("x", 500)} {
		n.get("/t3/1.ts"+query).is(200, nil)
	}
	wantDemand(n, event.Demand{RenditionID: other.ID, Requests: 4, HitBytes: 400})
}

func TestThePolicyRedirectsOnlyToAShield(t *testing.T) {
	r := newRig(t)
	shield, n := r.start("shield"), r.start("a", func(c *Config) { c.CacheSize, c.CachePolicy = 30_000, "xlru" })
	planned, _ := n.hold("/t0/1.ts", 50_000)
	file := func(title int) (string, []byte) {
		path := fmt.Sprintf("/t%d/1.ts", title)
		body := r.publish(path, 10_000)
		r.list(path, nil, nil)
		r.advance(time.Minute)
		return path, body
	}
	for title := 1; title <= 3; title++ {
		path, body := file(title)
		n.get(path).is(200, body)
	}
	path, body := file(4)
	n.get(path).is(302, nil).has("Location", shield.peer.URL+path+"?for=a")
	r.advance(time.Second)
	n.get(path).is(200, body) // Asked for again so soon, it has earned a place.

	shield.peer.Fit = false
	r.announce()
	path, body = file(5)
	n.get(path).is(200, body).has("Cache-Status", `"a"; fwd=uri-miss; detail=not_planned`)
	if items, bytes := n.copied(); items != 3 || bytes != 30_000 {
		t.Errorf("%d copies take %d bytes, want 3 and 30000", items, bytes)
	}
	n.get("/t0/1.ts").is(200, planned).has("Cache-Status", `"a"; hit`)
}

func TestMissesCanBeLimited(t *testing.T) {
	r := newRig(t)
	off := r.start("a", func(c *Config) { c.Misses = MissesOff })
	listedOnly := r.start("b", func(c *Config) { c.Misses = MissesCatalog })
	body := r.publish("/t1/1.ts", 10)
	r.list("/t1/1.ts", nil, nil)
	r.publish("/secret", 10)
	off.get("/t1/1.ts").is(404, nil)
	listedOnly.get("/t1/1.ts", "Cache-Control", "only-if-cached").is(504, nil)
	listedOnly.get("/t1/1.ts").is(200, body)
	listedOnly.get("/secret").is(404, nil)
	r.locked(func() { r.offline = true })
	listedOnly.get("/secret2").is(503, nil)
	r.wantFetches("/t1/1.ts", 1)
	r.wantFetches("/secret", 0)
}

func TestTheAdvisorIsAskedSparinglyAndNotNeeded(t *testing.T) {
	r := newRig(t)
	n := r.start("a")
	for range 5 {
		n.get("/absent").is(404, nil)
	}
	r.locked(func() {
		r.offline = true
		if r.lookups != 1 {
			t.Errorf("one path was looked up %d times", r.lookups)
		}
	})
	body := r.publish("/t1/1.ts", 10)
	n.get("/t1/1.ts").is(200, body)
}

func TestCopiesSurviveARestartAndAWipe(t *testing.T) {
	r := newRig(t)
	n, body := r.start("a"), r.publish("/t1/1.ts", 1000)
	n.get("/t1/1.ts").is(200, body)
	n.stop()
	n = r.start("a", func(c *Config) { c.Dir = n.config.Dir })
	n.get("/t1/1.ts").is(200, body)
	r.wantFetches("/t1/1.ts", 1)

	r.must(os.RemoveAll(n.config.Dir))
	n.get("/t1/1.ts").is(200, body)
	n.get("/t1/1.ts").is(200, body)
	r.wantFetches("/t1/1.ts", 2)
}

func TestARegionFillsWithOneOriginRequest(t *testing.T) {
	r := newRig(t)
	holder := r.start("a-2")
	nodes := []*node{r.start("shield"), r.start("a-1"), r.start("b")}
	body := r.publish("/t1/1.ts", 100_000)
	cold := r.list("/t1/1.ts", nil, nil)
	fill := func(n *node, l protocol.Listing, want []byte) {
		file, err := n.FillSources(l)[0].Open(t.Context(), l.Files[0].Path, origin.Request{})
		if err != nil {
			t.Error(err)
			return
		}
		defer file.Close()
		if got, err := io.ReadAll(file); err != nil || !bytes.Equal(got, want) {
			t.Errorf("%s got %d bytes: %v", n.peer.ApplianceID, len(got), err)
		}
	}
	var fills sync.WaitGroup
	for _, n := range nodes {
		fills.Go(func() { fill(n, cold, body) })
	}
	fills.Wait()
	r.wantFetches("/t1/1.ts", 1)

	body, held := holder.hold("/t2/1.ts", 1000)
	fill(nodes[1], held, body)
	r.wantFetches("/t2/1.ts", 0)
	wantDemand(nodes[0])
	wantDemand(holder)
}

func TestLoadIsAveragedOverAReport(t *testing.T) {
	var m loadMeter
	start := time.Now()
	for second := range 31 {
		// 100 bytes a second, but for 1100 in the last.
		m.sample(int64(second*100+second/30*1000), start.Add(time.Duration(second)*time.Second))
	}
	if got := m.bytesPerSecond.Load(); got != 200 {
		t.Errorf("got %d bytes a second, want 200", got)
	}
}
