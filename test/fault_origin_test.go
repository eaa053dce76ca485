package test

import (
	"fmt"
	"maps"
	"net/http"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"cacheadvisor/internal/testenv/harness"
)

// originFaults is what an origin does to the titles t1, t2 and so on, with what
// the queue should then give as the cause.
var originFaults = []struct {
	cause  string
	answer func(w http.ResponseWriter, r *http.Request, content []byte)
}{
	{"404", func(w http.ResponseWriter, r *http.Request, _ []byte) { http.NotFound(w, r) }},
	{"503", func(w http.ResponseWriter, _ *http.Request, _ []byte) { w.WriteHeader(http.StatusServiceUnavailable) }},
	{"does not match", func(w http.ResponseWriter, _ *http.Request, content []byte) { w.Write(content[:1000]) }},
	{"does not match", func(w http.ResponseWriter, _ *http.Request, content []byte) { w.Write(make([]byte, len(content))) }},
	{"EOF", func(w http.ResponseWriter, _ *http.Request, content []byte) { sendHalf(w, content) }},
	{"no byte arrived", func(w http.ResponseWriter, r *http.Request, content []byte) {
		sendHalf(w, content)
		<-r.Context().Done()
	}},
}

func TestBrokenOriginEndsAsFailedWithTheCause(t *testing.T) {
	t.Parallel()
	r := newRig(t, harness.New(t), len(originFaults)+1, len(originFaults)+1)
	var faulty []string
	for i := range originFaults {
		faulty = append(faulty, fmt.Sprint("t", i+1))
	}
	sound := fmt.Sprint("t", len(faulty)+1)
	r.origin.Misbehave(func(w http.ResponseWriter, req *http.Request, content []byte) bool {
		i := slices.Index(faulty, strings.Split(req.URL.Path, "/")[1])
		if i >= 0 {
			originFaults[i].answer(w, req, content)
		}
		return i >= 0
	})
	r.startServe()
	r.startFiller(rigPoP, "--origin-timeout", "300ms", "--streams", "32")
	r.watch()
	r.plan(append(faulty, sound)...)
	for i, title := range faulty {
		r.await(title+" to fail with "+originFaults[i].cause,
			`status = 'failed' AND strpos(cause, $2) > 0 FROM pop_fill_queue WHERE title_id = $1`, title, originFaults[i].cause)
		r.expect(title, http.StatusNotFound)
	}
	r.await("the sound title", `status = 'completed' FROM pop_fill_queue WHERE title_id = $1`, sound)

	r.origin.Misbehave(nil)
	r.settle(faulty...)
}

func TestFallbackOriginStandsInForABrokenOne(t *testing.T) {
	t.Parallel()
	r := newRig(t, harness.New(t), len(originFaults), 1)
	fallback := harness.NewOrigin(t, slices.Concat(slices.Collect(maps.Values(r.titles))...))
	r.startServe()
	filler := r.startFiller(rigPoP, "--origin-timeout", "300ms", "--fallback-origin", fallback.URL)
	r.watch()
	for i, fault := range originFaults {
		// A filler that remembered the last fault would not ask the origin at all.
		filler.Restart()
		r.origin.Misbehave(func(w http.ResponseWriter, req *http.Request, content []byte) bool {
			fault.answer(w, req, content)
			return true
		})
		title := fmt.Sprint("t", i+1)
		r.plan(title)
		r.settle(title)
		if r.origin.Requests("/"+title+"/") == 0 {
			t.Errorf("the origin was not asked for %s", title)
		}
	}
}

func TestRetryAfterIsHonoured(t *testing.T) {
	t.Parallel()
	r := newRig(t, harness.New(t), 1, 1)
	var mu sync.Mutex
	var refusedAt time.Time
	r.origin.Misbehave(func(w http.ResponseWriter, _ *http.Request, _ []byte) bool {
		mu.Lock()
		defer mu.Unlock()
		if !refusedAt.IsZero() {
			if waited := time.Since(refusedAt); waited < time.Second {
				t.Errorf("asked again after %v", waited)
			}
			return false
		}
		refusedAt = time.Now()
		w.Header().Set("Retry-After", "1")
		w.WriteHeader(http.StatusTooManyRequests)
		return true
	})
	r.startServe()
	r.startFiller(rigPoP, "--streams", "1")
	r.plan("t1")
	r.settle("t1")
}

func TestLargeFileResumesAfterACutAndAKill(t *testing.T) {
	t.Parallel()
	const size = 32 << 20
	r := newRig(t, harness.New(t), 1, 1+size/(rigFiles*rigFileBytes))
	r.titles["t1"] = harness.Title("t1", "large", 1, size)
	r.origin.Put(r.titles["t1"])
	r.Import("segments", harness.SegmentsCSV(r.titles["t1"]))
	offsets := make(chan int, 100)
	r.origin.Misbehave(func(w http.ResponseWriter, req *http.Request, content []byte) bool {
		offset := 0
		fmt.Sscanf(req.Header.Get("Range"), "bytes=%d-", &offset)
		offsets <- offset
		switch len(offsets) {
		case 1:
			sendHalf(w, content)
		case 2:
			<-req.Context().Done()
		default:
			return false
		}
		return true
	})
	r.startServe()
	filler := r.startFiller(rigPoP)
	r.plan("t1")
	filler.Until("a second request", func() bool { return len(offsets) == 2 })
	filler.Restart()
	r.settle("t1")
	if first, cut, killed := <-offsets, <-offsets, <-offsets; first != 0 || cut != size/2 || killed != size/2 {
		t.Errorf("the file was asked for from bytes %d, %d and %d, want 0 and then twice %d", first, cut, killed, size/2)
	}
}
