package fill_test

import (
	"net/http"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"cacheadvisor/internal/appliance/fill"
	"cacheadvisor/internal/shared/catalog"
	"cacheadvisor/internal/shared/event"
	"cacheadvisor/internal/shared/origin"
	"cacheadvisor/internal/shared/protocol"
	"cacheadvisor/internal/testenv/harness"
)

func answer(status int) harness.Fault {
	return func(w http.ResponseWriter, _ *http.Request, _ []byte) bool { w.WriteHeader(status); return true }
}

func send(change func([]byte) []byte) harness.Fault {
	return func(w http.ResponseWriter, _ *http.Request, content []byte) bool {
		w.Write(change(content))
		return true
	}
}

func cutShort(w http.ResponseWriter, _ *http.Request, content []byte) bool {
	sendPart(w, content)
	panic(http.ErrAbortHandler)
}

// faults are named by what the cause of a failure must mention.
var faults = map[string]harness.Fault{
	"404": answer(http.StatusNotFound), "429": answer(http.StatusTooManyRequests), "503": answer(http.StatusServiceUnavailable),
	"checksum":        send(func(content []byte) []byte { return make([]byte, len(content)) }),
	"size":            send(func(content []byte) []byte { return content[1:] }),
	"unexpected EOF":  cutShort,
	"no byte arrived": func(_ http.ResponseWriter, req *http.Request, _ []byte) bool { <-req.Context().Done(); return true },
}

func faultyRig(t *testing.T, name string) *rig {
	r := newRig(t, "a", "b")
	fault := faults[name]
	if name == "no byte arrived" {
		impatient, err := origin.New(r.origin.URL, origin.Config{StallTimeout: 100 * time.Millisecond})
		r.must(err)
		r.holder.Origins[0] = impatient
	}
	r.origin.Misbehave(func(w http.ResponseWriter, req *http.Request, content []byte) bool {
		return req.URL.Path == "/a/1.m4s" && fault(w, req, content)
	})
	return r
}

func TestAFaultyOriginEndsAsFailedWithTheCause(t *testing.T) {
	for name := range faults {
		t.Run(name, func(t *testing.T) {
			r := faultyRig(t, name)
			r.start(fill.Settings{})
			r.engine.SetPlan(r.planOf("a", "b"))
			if cause := r.await("a", event.Failed).Cause; !strings.Contains(cause, name) || !strings.Contains(cause, "/a/1.m4s") {
				t.Errorf("cause %q", cause)
			}
			r.await("b", event.Completed)
			r.expectHeld("b")

			r.origin.Misbehave(nil)
			r.await("a", event.Completed)
			r.expectHeld("ab")
		})
	}
}

func TestTheFallbackOriginMakesUpForAFaultyOne(t *testing.T) {
	for name := range faults {
		t.Run(name, func(t *testing.T) {
			r := faultyRig(t, name)
			fallback := harness.NewOrigin(t, content("a", "v1"))
			r.holder.Origins = append(r.holder.Origins, r.client(fallback))
			r.start(fill.Settings{})
			r.fill("a")
			if r.expectHeld("a"); r.count("a", event.Failed) > 0 || fallback.Requests("/a/1") != 1 {
				t.Errorf("%d requests to the fallback; %+v", fallback.Requests("/a/1"), r.history("a"))
			}
		})
	}
}

func TestRetryAfterHoldsBackEveryFile(t *testing.T) {
	r := newRig(t, "a")
	var throttled atomic.Pointer[time.Time]
	r.origin.Misbehave(func(w http.ResponseWriter, _ *http.Request, _ []byte) bool {
		if throttled.CompareAndSwap(nil, new(time.Now())) {
			w.Header().Set("Retry-After", "1")
			w.WriteHeader(http.StatusTooManyRequests)
			return true
		}
		if waited := time.Since(*throttled.Load()); waited < time.Second {
			t.Errorf("asked again after %v", waited)
		}
		return false
	})
	// With a fallback the files need not wait, and must still leave the origin alone.
	r.holder.Origins = append(r.holder.Origins, r.client(harness.NewOrigin(t, content("a", "v1")[:1])))
	r.start(fill.Settings{Streams: 1})
	if r.fill("a"); r.count("a", event.Failed) > 0 {
		t.Errorf("%+v", r.history("a"))
	}
}

func TestACutBodyResumes(t *testing.T) {
	for name, edit := range map[string]func(*catalog.File){"hash": func(*catalog.File) {}, "no hash": func(f *catalog.File) { f.SHA256 = "" }} {
		t.Run(name, func(t *testing.T) {
			r, files := newRig(t), harness.Title("a", "v1", 1, 1<<20)
			r.publish(files, edit)
			var mu sync.Mutex
			var ranges []string
			r.origin.Misbehave(func(w http.ResponseWriter, req *http.Request, content []byte) bool {
				mu.Lock()
				defer mu.Unlock()
				ranges = append(ranges, req.Header.Get("Range"))
				return len(ranges) == 1 && cutShort(w, req, content)
			})
			r.start(fill.Settings{})
			if r.fill("a"); !r.holds(files) || !slices.Equal(ranges, []string{"", "bytes=524288-"}) {
				t.Errorf("ranges %q", ranges)
			}
		})
	}
}

func TestPeersAreAskedBeforeTheOrigin(t *testing.T) {
	r, files := newRig(t, "a"), content("a", "v1")
	// The sibling has one file, and an old version of the next.
	sibling := harness.NewOrigin(t, []harness.File{files[0], content("a", "v0")[1]})
	shield := harness.NewOrigin(t, files[:2])
	peers := []origin.Origin{r.client(sibling), r.client(shield)}
	r.holder.Peers = func(protocol.Listing) []origin.Origin { return peers }
	r.start(fill.Settings{})
	r.fill("a")
	if r.expectHeld("a"); shield.Requests("/a/0") != 0 || r.origin.Requests("/a/") != 1 {
		t.Errorf("the shield had %d requests and the origin %d", shield.Requests("/"), r.origin.Requests("/"))
	}
}

func TestASourceThatIsDownIsSoonPassedOver(t *testing.T) {
	r, files := newRig(t), harness.Title("a", "v1", 4*fill.FailuresToDemote, 10)
	r.publish(files)
	down := harness.NewOrigin(t, nil)
	down.Misbehave(answer(http.StatusBadGateway))
	r.holder.Origins = slices.Insert(r.holder.Origins, 0, r.client(down))
	r.start(fill.Settings{Streams: 1})
	if r.fill("a"); down.Requests("/") != fill.FailuresToDemote {
		t.Errorf("%d requests", down.Requests("/"))
	}
}
