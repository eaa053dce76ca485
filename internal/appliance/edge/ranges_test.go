package edge

import (
	"bytes"
	"fmt"
	"net/http"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"cacheadvisor/internal/testenv"
)

const largeBytes = maxSmallFileBytes + 100

func tinyCache(c *Config) { c.CacheSize = 10_000 }

// isNotWhole accepts a response that was cut short, or an error if the fault was found before the header left.
func (a answer) isNotWhole() {
	a.t.Helper()
	if a.status != 0 && a.status != http.StatusBadGateway {
		a.t.Errorf("%s: got %d with %d bytes", a.path, a.status, len(a.body))
	}
}

func TestARangeOfAnUnkeptFileIsFetchedOnceAndAlone(t *testing.T) {
	r := newRig(t)
	r.start("shield", tinyCache)
	n, body := r.start("a", tinyCache), r.publish("/film.mp4", largeBytes)
	var asked []string
	r.misbehave(func(w http.ResponseWriter, req *http.Request, _ []byte) bool {
		r.locked(func() {
			asked = append(asked, req.Header.Get("Range"))
			setFields(w, "ETag", fmt.Sprintf(`"server-%d"`, len(asked)%2))
		})
		return false
	})
	n.get("/film.mp4", "Range", "bytes=0-99").is(206, body[:100]).has("ETag", `"server-1"`)
	n.get("/film.mp4", "Range", "bytes=-20").is(206, body[largeBytes-20:]).has("ETag", `"server-0"`)
	n.get("/film.mp4", "Range", "bytes=99999999-").is(416, nil)
	r.locked(func() {
		if want := []string{"bytes=0-99", "bytes=-20", "bytes=99999999-"}; !slices.Equal(asked, want) {
			t.Errorf("the origin was asked for %q, want %q", asked, want)
		}
	})
	n.get("/film.mp4", "Range", "bytes=5-9", "If-Range", `"older"`).is(200, body)
}

func TestARangeBringsAFileThatIsWorthKeeping(t *testing.T) {
	r := newRig(t)
	n, body := r.start("a"), r.publish("/film.mp4", 100_000)
	for first := 0; first < len(body); first += 10_000 {
		n.get("/film.mp4", "Range", fmt.Sprintf("bytes=%d-%d", first, first+9_999)).is(206, body[first:first+10_000])
	}
	r.wantFetches("/film.mp4", 2)
}

func TestUnverifiedBytesNeverCarryTheCataloguesETag(t *testing.T) {
	r := newRig(t)
	n := r.start("a", tinyCache)
	r.publish("/t1/film.mp4", largeBytes)
	r.list("/t1/film.mp4", nil, nil)
	replaced := r.publish("/t1/film.mp4", largeBytes)
	r.sendHeader("ETag", `"second cut"`)
	n.get("/t1/film.mp4", "Range", "bytes=10-19").is(206, replaced[10:20]).has("ETag", `"second cut"`)
	n.get("/t1/film.mp4", "Range", fmt.Sprint("bytes=0-", largeBytes)).isNotWhole()

	small := r.publish("/t2/1.ts", 100_000)
	etag := `"` + r.list("/t2/1.ts", nil, nil).Files[0].SHA256 + `"`
	if a := n.get("/t2/1.ts", "Range", "bytes=10-19").is(206, small[10:20]); !slices.Contains([]string{etag, `"second cut"`}, a.header.Get("ETag")) {
		t.Errorf("the ETag is %s", a.header.Get("ETag"))
	}
}

func TestARelayedFileIsVerifiedToo(t *testing.T) {
	r := newRig(t)
	n := r.start("a", func(c *Config) { c.DiskHeadroom = 1 << 60 })
	body := r.publish("/t1/1.ts", 500_000)
	r.list("/t1/1.ts", nil, nil)
	n.get("/t1/1.ts").is(200, body)
	r.publish("/t1/1.ts", 500_000)
	n.get("/t1/1.ts").isNotWhole()
}

func TestASeekDoesNotWaitForASlowFetch(t *testing.T) {
	inBothTiers(t, func(r *rig, n *node) {
		body := r.publish("/film.mp4", 4*nearBytes)
		resume := r.pause()
		finish, _ := n.begin("/film.mp4")
		n.get("/film.mp4", "Range", "bytes=-20").is(206, body[len(body)-20:])
		resume()
		if got, err := finish(); !bytes.Equal(got, body) {
			r.t.Errorf("the first viewer got %d bytes: %v", len(got), err)
		}
		r.wantFetches("/film.mp4", 2)
	})
}

func TestARangeOfAGrowingSegmentDoesNotWaitForItsEnd(t *testing.T) {
	inBothTiers(t, func(r *rig, n *node) {
		body := r.publish("/41.m4s", 1000)
		r.serve(func(w http.ResponseWriter, req *http.Request) {
			if req.Header.Get("Range") == "bytes=0-9" {
				setFields(w, "Content-Range", "bytes 0-9/*")
				w.WriteHeader(http.StatusPartialContent)
				w.Write(body[:10])
				return
			}
			w.Write(body)
			w.(http.Flusher).Flush()
			<-req.Context().Done()
		})
		n.get("/41.m4s", "Range", "bytes=0-9").is(206, body[:10]).has("Content-Range", "bytes 0-9/*")
		n.get("/41.m4s", "Range", "bytes=10-19").is(206, body[10:20]).has("Content-Range", "bytes 10-19/*")
		_, leave := n.begin("/41.m4s")
		n.get("/41.m4s", "Range", "bytes=20-29").is(206, body[20:30])
		leave()
	})
}

func TestAFetchThatNobodyWantsAnyMoreStops(t *testing.T) {
	r := newRig(t)
	n := r.start("a")
	var stopped atomic.Bool
	r.serve(func(w http.ResponseWriter, req *http.Request) {
		setFields(w, "Cache-Control", "no-cache")
		for req.Context().Err() == nil {
			fmt.Fprint(w, "radio")
			w.(http.Flusher).Flush()
			time.Sleep(time.Millisecond)
		}
		stopped.Store(true)
	})
	_, leave := n.begin("/radio.aac")
	leave()
	testenv.Eventually(t, "the origin's stream has ended", stopped.Load)
}
