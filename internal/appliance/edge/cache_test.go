package edge

import (
	"bytes"
	"compress/gzip"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"cacheadvisor/internal/appliance/edge/copystore"
	"cacheadvisor/internal/shared/origin"
	"cacheadvisor/internal/shared/purge"
	"cacheadvisor/internal/testenv"
)

// serve replaces the origin's handler.
func (r *rig) serve(handler http.HandlerFunc) {
	r.misbehave(func(w http.ResponseWriter, req *http.Request, _ []byte) bool {
		handler(w, req)
		return true
	})
}

// sendHeader has the origin serve its files with these fields: names and values in turn.
func (r *rig) sendHeader(fields ...string) {
	r.misbehave(func(w http.ResponseWriter, _ *http.Request, _ []byte) bool {
		setFields(w, fields...)
		return false
	})
}

func setFields(w http.ResponseWriter, fields ...string) {
	for pair := range slices.Chunk(fields, 2) {
		w.Header().Set(pair[0], pair[1])
	}
}

// inBothTiers runs a test on an edge that asks the origin, and on one that asks a shield.
func inBothTiers(t *testing.T, test func(*rig, *node)) {
	t.Parallel()
	t.Run("direct", func(t *testing.T) {
		r := newRig(t)
		test(r, r.start("a"))
	})
	t.Run("shielded", func(t *testing.T) {
		r := newRig(t)
		r.start("shield")
		test(r, r.start("a"))
	})
}

func TestTheQuerySelectsAFileOutsideTheCatalogue(t *testing.T) {
	inBothTiers(t, func(r *rig, n *node) {
		r.serve(func(w http.ResponseWriter, req *http.Request) { fmt.Fprint(w, "query ", req.URL.RawQuery) })
		for _, query := range []string{"v=1", "v=2", "", "b=%2F&a", "v=1", "v=2", ""} {
			n.get("/poster.jpg?"+query).is(200, []byte("query "+query))
		}
		n.get("/poster.jpg?v=1&CMCD=bl%3D100&for=b").is(200, []byte("query v=1"))
		r.wantFetches("/poster.jpg", 4)

		n.purge(takedown(purge.Target{Path: "/poster.jpg"}))
		n.get("/poster.jpg?v=1").is(410, nil)
		if items, _ := n.copied(); items > 0 {
			r.t.Errorf("%d copies outlived the purge", items)
		}
	})
}

func TestACataloguedFileHitsUnderAnyToken(t *testing.T) {
	inBothTiers(t, func(r *rig, n *node) {
		body := r.publish("/t1/1.ts", 1000)
		r.list("/t1/1.ts", nil, nil)
		r.misbehave(func(w http.ResponseWriter, req *http.Request, _ []byte) bool {
			if req.URL.Query().Get("token") == "good" {
				return false
			}
			setFields(w, "Cache-Control", "max-age=60")
			w.WriteHeader(http.StatusForbidden)
			return true
		})
		n.get("/t1/1.ts").is(403, nil)
		n.get("/t1/1.ts?token=bad").is(403, nil)
		n.get("/t1/1.ts?token=good").is(200, body)
		n.get("/t1/1.ts?token=other").is(200, body)
		r.wantFetches("/t1/1.ts", 3)
	})
}

func TestAResponseForOneViewerReachesNoOther(t *testing.T) {
	for name, c := range map[string]struct{ field, response, value string }{
		"private":       {"X-Viewer", "Cache-Control", "private, max-age=60"},
		"no-store":      {"X-Viewer", "Cache-Control", "no-store"},
		"new session":   {"X-Viewer", "Set-Cookie", "session=1"},
		"vary":          {"X-Viewer", "Vary", "X-Viewer"},
		"vary on all":   {"X-Viewer", "Vary", "*"},
		"authorization": {"Authorization", "Cache-Control", "max-age=60"},
		"cookie":        {"Cookie", "Content-Type", "text/plain"},
		"no-cache":      {"Cookie", "Cache-Control", "no-cache"},
	} {
		t.Run(name, func(t *testing.T) {
			inBothTiers(t, func(r *rig, n *node) {
				gate := make(chan struct{})
				r.serve(func(w http.ResponseWriter, req *http.Request) {
					setFields(w, c.response, c.value)
					fmt.Fprint(w, "for ")
					w.(http.Flusher).Flush()
					<-gate // Every viewer arrives while the earlier ones' fetches are under way.
					fmt.Fprint(w, req.Header.Get(c.field))
				})
				viewers := []string{"ann", "bob", "cy", "di"}
				var finishers []func() ([]byte, error)
				for _, viewer := range viewers {
					finish, _ := n.begin("/key", c.field, viewer)
					finishers = append(finishers, finish)
				}
				close(gate)
				for i, finish := range finishers {
					if got, err := finish(); string(got) != "for "+viewers[i] {
						r.t.Errorf("%s got %q: %v", viewers[i], got, err)
					}
				}
				n.get("/key", c.field, "eve").is(200, []byte("for eve"))
			})
		})
	}
}

func TestOnlyTheFirstViewerGetsTheCookieOfAPublicFile(t *testing.T) {
	inBothTiers(t, func(r *rig, n *node) {
		body := r.publish("/a.ts", 10)
		r.sendHeader("Cache-Control", "public, max-age=60", "Set-Cookie", "server=1")
		n.get("/a.ts").is(200, body).has("Set-Cookie", "server=1")
		n.get("/a.ts").is(200, body).has("Set-Cookie", "")
		r.wantFetches("/a.ts", 1)
	})
}

func TestTheOriginsAnswersKeepTheirStatus(t *testing.T) {
	inBothTiers(t, func(r *rig, n *node) {
		for _, status := range []int{401, 403, 404, 410, 429, 451, 503} {
			r.serve(func(w http.ResponseWriter, _ *http.Request) {
				setFields(w, "Retry-After", "7", "WWW-Authenticate", "Bearer")
				http.Error(w, "reason", status)
			})
			path := fmt.Sprint("/", status)
			for range 2 {
				n.get(path).is(status, []byte("reason\n")).has("Retry-After", "7").has("WWW-Authenticate", "Bearer")
			}
			r.wantFetches(path, 2)
		}
		r.serve(func(w http.ResponseWriter, _ *http.Request) {
			setFields(w, "Cache-Control", "max-age=60")
			w.WriteHeader(http.StatusNotFound)
		})
		n.get("/absent").is(404, nil)
		n.get("/absent", "Range", "bytes=0-0", "If-None-Match", "*").is(404, nil)
		r.wantFetches("/absent", 1)
		wantDemand(n)
	})
}

func TestARedirectBringsTheViewerBackThroughThePurges(t *testing.T) {
	inBothTiers(t, func(r *rig, n *node) {
		r.serve(func(w http.ResponseWriter, req *http.Request) {
			setFields(w, "Location", req.URL.Query().Get("to"))
			w.WriteHeader(http.StatusFound)
		})
		n.get("/latest/0.ts?to=../banned/0.ts").is(302, nil).has("Location", "/banned/0.ts")
		n.get("/latest/0.ts?to="+r.origin.URL+"/banned/0.ts").is(302, nil).has("Location", "/banned/0.ts")
		n.get("/latest/0.ts?to=https://storage.example/0.ts").is(302, nil).has("Location", "https://storage.example/0.ts")
		r.wantFetches("/banned/0.ts", 0)
	})
}

func TestAnExpiredCopyIsRevalidated(t *testing.T) {
	inBothTiers(t, func(r *rig, n *node) {
		body := r.publish("/a.ts", 1000)
		r.sendHeader("Cache-Control", "max-age=10", "ETag", `"1"`, "X-Note", "old")
		n.get("/a.ts").is(200, body)
		r.advance(10 * time.Second)
		changed := r.publish("/a.ts", 1000) // The old ETag hides the change, so only a 304 gives the old bytes.
		r.sendHeader("Cache-Control", "max-age=100", "ETag", `"1"`, "X-Note", "new")
		n.get("/a.ts", "Range", "bytes=5-9").is(206, body[5:10]).has("X-Note", "new")
		r.advance(99 * time.Second)
		n.get("/a.ts").is(200, body).has("Age", "99")
		r.wantFetches("/a.ts", 2)
		r.advance(time.Second)
		r.sendHeader("Cache-Control", "max-age=100", "ETag", `"2"`)
		n.get("/a.ts").is(200, changed).has("X-Note", "")
	})
}

func TestAnExpiredCopyStandsInOnlyWhereItMay(t *testing.T) {
	inBothTiers(t, func(r *rig, n *node) {
		for i, c := range []struct {
			control           string
			onError, onHangUp int
		}{
			{"max-age=10, stale-if-error=60", 200, 200},
			{"max-age=10, stale-if-error=5", 500, 502},
			{"max-age=10", 500, 200},
			{"max-age=10, must-revalidate, stale-if-error=60", 500, 502},
		} {
			path := fmt.Sprint("/", i, ".ts")
			r.publish(path, 10)
			r.sendHeader("Cache-Control", c.control)
			n.get(path).is(200, nil)
			r.advance(20 * time.Second)
			r.serve(func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusInternalServerError) })
			n.get(path).is(c.onError, nil)
			r.serve(func(http.ResponseWriter, *http.Request) { panic(http.ErrAbortHandler) })
			n.get(path).is(c.onHangUp, nil)
		}
	})
}

func TestACopyIsServedWhileItIsRenewed(t *testing.T) {
	r := newRig(t)
	n, old := r.start("a"), r.publish("/a.json", 10)
	r.sendHeader("Cache-Control", "max-age=10, stale-while-revalidate=60")
	n.get("/a.json").is(200, old)
	r.advance(20 * time.Second)
	fresh := r.publish("/a.json", 10)
	n.get("/a.json").is(200, old)
	testenv.Eventually(t, "the new version is served", func() bool { return bytes.Equal(n.get("/a.json").body, fresh) })
	r.wantFetches("/a.json", 2)
}

func TestExpiresHoldsInEveryTier(t *testing.T) {
	inBothTiers(t, func(r *rig, n *node) {
		old := r.publish("/a.json", 10)
		r.sendHeader("Cache-Control", "public", "Date", "Mon, 01 Jun 2026 10:00:00 GMT", "Expires", "Mon, 01 Jun 2026 10:00:30 GMT")
		n.get("/a.json").is(200, old).has("Expires", "Mon, 01 Jun 2026 10:00:30 GMT")
		fresh := r.publish("/a.json", 10)
		r.advance(29 * time.Second)
		n.get("/a.json").is(200, old)
		r.advance(time.Second)
		n.get("/a.json").is(200, fresh)
	})
}

func TestAPlaylistIsKnownByItsType(t *testing.T) {
	inBothTiers(t, func(r *rig, n *node) {
		r.broadcast(1)
		r.sendHeader("Content-Type", "application/x-mpegURL; charset=utf-8")
		for _, path := range []string{"/channel/manifest", "/channel/manifest", "/live/manifest", "/live/manifest"} {
			body := r.publish(path, 100)
			n.get(path).is(200, body).has("Cache-Control", "no-store")
		}
	})
}

func TestBlockingReloadsShareAFetchAndAreKept(t *testing.T) {
	inBothTiers(t, func(r *rig, n *node) {
		r.broadcast(1)
		r.serve(func(w http.ResponseWriter, req *http.Request) {
			setFields(w, "Cache-Control", "max-age=6")
			fmt.Fprint(w, "up to ", req.URL.Query().Get("_HLS_msn"))
		})
		for _, number := range []string{"11", "12", "11"} {
			n.get("/live/a.m3u8?_HLS_msn="+number).is(200, []byte("up to "+number))
		}
		r.wantFetches("/live/a.m3u8", 2)
	})
}

func gzipped(text []byte) []byte {
	var packed bytes.Buffer
	w := gzip.NewWriter(&packed)
	w.Write(text)
	w.Close()
	return packed.Bytes()
}

func (a answer) unpacksTo(want []byte) {
	a.t.Helper()
	var got []byte
	plain, err := gzip.NewReader(bytes.NewReader(a.has("Content-Encoding", "gzip").has("Vary", "Accept-Encoding").body))
	if err == nil {
		got, err = io.ReadAll(plain)
	}
	if err != nil || !bytes.Equal(got, want) {
		a.t.Errorf("%s unpacks to %d bytes, want %d: %v", a.path, len(got), len(want), err)
	}
}

func TestEachViewerGetsAnEncodingThatItAccepts(t *testing.T) {
	inBothTiers(t, func(r *rig, n *node) {
		planned, _ := n.hold("/t0/a.m3u8", 5000)
		text := r.publish("/t1/a.m3u8", 5000)
		r.list("/t1/a.m3u8", nil, nil)
		r.serve(func(w http.ResponseWriter, _ *http.Request) {
			setFields(w, "Content-Encoding", "gzip", "Cache-Control", "max-age=60")
			w.Write(gzipped(text))
		})
		for path, want := range map[string][]byte{"/t0/a.m3u8": planned, "/t1/a.m3u8": text, "/other/a.m3u8": text} {
			n.get(path, "Accept-Encoding", "gzip;q=0, br").is(200, want).has("Content-Encoding", "")
			n.get(path, "Accept-Encoding", "br, gzip").is(200, nil).unpacksTo(want)
		}
		r.wantFetches("/other/a.m3u8", 1)
	})
}

func TestCredentialedCORS(t *testing.T) {
	inBothTiers(t, func(r *rig, n *node) {
		n.hold("/t0/planned.ts", 10)
		r.publish("/t1/listed.ts", 10)
		r.list("/t1/listed.ts", nil, nil)
		r.publish("/other/a.ts", 10)
		r.misbehave(func(w http.ResponseWriter, req *http.Request, _ []byte) bool {
			setFields(w, "Vary", "Origin", "Cache-Control", "max-age=60")
			if site := req.Header.Get("Origin"); strings.HasSuffix(site, ".example") {
				setFields(w, allowOrigin, site, "Access-Control-Allow-Credentials", "true")
			}
			return req.Method == http.MethodOptions
		})
		for _, path := range []string{"/t0/planned.ts", "/t1/listed.ts", "/other/a.ts"} {
			for _, site := range []string{"https://a.example", "https://b.example", "https://a.example"} {
				n.get(path, "Origin", site, "Cookie", "member=1").is(200, nil).has(allowOrigin, site).has("Access-Control-Allow-Credentials", "true")
				n.do("OPTIONS", path, "Origin", site).is(204, nil).has(allowOrigin, site)
			}
		}
		n.get("/t1/listed.ts", "Origin", "https://stranger.test").is(200, nil).has(allowOrigin, "")
		n.get("/other/a.ts", "Origin", "https://stranger.test").is(200, nil).has(allowOrigin, "")
	})
}

func TestAFolderIsServedLikeAWebServer(t *testing.T) {
	r := newRig(t)
	dir := t.TempDir()
	r.must(os.WriteFile(filepath.Join(dir, "a.ts"), []byte("0123456789"), 0o600))
	folder, err := origin.New(dir, origin.Config{})
	r.must(err)
	n := r.start("a", func(c *Config) { c.Origins = []origin.Origin{folder} })
	n.get("/a.ts", "Range", "bytes=2-4").is(206, []byte("234")).has("Content-Type", "video/mp2t")
	n.get("/a.ts?x=1").is(200, []byte("0123456789"))
	n.get("/a.ts?x=2", "Authorization", "any").is(200, nil).has("Cache-Status", `"a"; hit; detail=unplanned`)
	n.get("/b.ts").is(404, nil)
	r.advance(24 * time.Hour)
	n.get("/a.ts").is(200, []byte("0123456789")).has("Cache-Status", `"a"; fwd=stale; fwd-status=304`)
}

func TestAFileThatMayBelongToAPurgedTitleWaitsForTheCatalogue(t *testing.T) {
	r := newRig(t)
	n, poster := r.start("a"), r.publish("/poster.jpg", 10)
	r.publish("/t1/1.ts", 10)
	r.publish("/t1/2.ts", 10)
	n.get("/poster.jpg").is(200, poster)
	r.locked(func() { r.offline = true })
	n.get("/t1/1.ts").is(200, nil)
	n.purge(purge.Directive{ID: "p", Target: purge.Target{TitleID: "t1"}, Reason: purge.Takedown})
	n.get("/t1/1.ts").is(503, nil)
	n.get("/t1/2.ts").is(503, nil)
	n.get("/poster.jpg").is(200, poster)
	r.wantFetches("/t1/2.ts", 0)
}

// It is not parallel, because it measures the heap. docs/edge.md quotes what it logs.
func TestOnePathsVariantsAreBounded(t *testing.T) {
	const bound = 4 << 20
	requests := int64(copystore.MaxVariants + 200)
	if os.Getenv("ADVISOR_TEST_LONG") != "" {
		requests = 10_000
	}
	r := newSerialRig(t)
	n := r.start("a")
	r.serve(func(w http.ResponseWriter, req *http.Request) {
		setFields(w, "Cache-Control", "max-age=3600", "Vary", "X-Viewer")
		fmt.Fprint(w, req.URL.Query().Get("n"), req.Header.Get("X-Viewer")[:5])
	})
	heap := func() int64 {
		var stats runtime.MemStats
		runtime.GC()
		runtime.GC() // The second empties the pools.
		runtime.ReadMemStats(&stats)
		return int64(stats.HeapAlloc)
	}
	before, padding := heap(), strings.Repeat("x", 2000)
	var next atomic.Int64
	var viewers sync.WaitGroup
	for range 4 {
		viewers.Go(func() {
			for i := next.Add(1); i <= requests; i = next.Add(1) {
				query, viewer := fmt.Sprint(i%2*i), fmt.Sprintf("%05d", i)
				n.get("/a?n="+query+"&pad="+padding, "X-Viewer", viewer+padding).is(200, []byte(query+viewer))
			}
		})
	}
	viewers.Wait()
	grown := heap() - before
	items, _ := n.copied()
	t.Logf("%d copies, and the heap grew by %d bytes", items, grown)
	if items != copystore.MaxVariants || grown > bound {
		t.Errorf("want %d copies and at most %d bytes", copystore.MaxVariants, bound)
	}
}
