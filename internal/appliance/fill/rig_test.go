package fill_test

import (
	"bytes"
	"context"
	"crypto/sha256"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"cacheadvisor/internal/appliance/disk"
	"cacheadvisor/internal/appliance/fill"
	"cacheadvisor/internal/appliance/store"
	"cacheadvisor/internal/shared/catalog"
	"cacheadvisor/internal/shared/event"
	"cacheadvisor/internal/shared/origin"
	"cacheadvisor/internal/shared/protocol"
	"cacheadvisor/internal/shared/purge"
	"cacheadvisor/internal/shared/retry"
	"cacheadvisor/internal/shared/score"
	"cacheadvisor/internal/testenv"
	"cacheadvisor/internal/testenv/harness"
)

const (
	fileBytes  = 1000
	titleFiles = 3
	titleBytes = titleFiles * fileBytes
)

var brisk = retry.Backoff{Min: time.Millisecond, Max: 10 * time.Millisecond}

// rig is an Engine on a real store and a real HTTP origin. It stands in for the advisor.
type rig struct {
	*testing.T
	engine *fill.Engine
	disk   *disk.Disk
	holder *fill.StoreHolder
	origin *harness.Origin
	state  protocol.State
	stop   func()

	hour     atomic.Int64 // of the day, in UTC
	second   atomic.Int64
	diskSize atomic.Int64
	noLists  atomic.Bool
	lists    atomic.Int64 // asked for

	mu       sync.Mutex
	listings map[catalog.RenditionID]protocol.Listing
	reports  []event.RenditionStatus
	revision int64
}

// newRig has an origin with the given titles. Change its holder and state, then start it.
func newRig(t *testing.T, titles ...string) *rig {
	t.Parallel()
	r := &rig{
		T: t, origin: harness.NewOrigin(t, nil), listings: map[catalog.RenditionID]protocol.Listing{},
		state: protocol.State{CapacityBytes: 1 << 30, Timezone: "UTC"},
	}
	r.diskSize.Store(1 << 40)
	var s *store.Store
	s, err := store.Open(t.TempDir(), store.Options{Space: func(string) (int64, int64, error) {
		return r.diskSize.Load() - s.Bytes(), 0, nil
	}})
	r.must(err)
	t.Cleanup(func() { s.Close() })
	r.disk = disk.New(score.NewModel(), r.now)
	r.holder = fill.NewStoreHolder(s, r.disk)
	r.holder.Origins = []origin.Origin{r.client(r.origin)}
	r.holder.Backoff = brisk
	r.holder.Scrub = store.Scrub{CheckInterval: 10 * time.Millisecond}
	for _, title := range titles {
		r.publish(content(title, "v1"))
	}
	return r
}

func (r *rig) now() time.Time {
	return time.Date(2026, 3, 19, int(r.hour.Load()), 0, int(r.second.Load()), 0, time.UTC)
}

func (r *rig) must(err error) {
	r.Helper()
	if err != nil {
		r.Fatal(err)
	}
}

func (r *rig) client(o *harness.Origin) origin.Origin {
	client, err := origin.New(o.URL, origin.Config{})
	r.must(err)
	return client
}

func content(title, encoding string) []harness.File {
	return harness.Title(title, encoding, titleFiles, fileBytes)
}

func idOf(title string) catalog.RenditionID {
	return catalog.RenditionKey{TitleID: title, Kind: catalog.Video}.ID()
}

// publish puts one title's files on the origin and in the catalogue.
func (r *rig) publish(files []harness.File, edits ...func(*catalog.File)) {
	r.origin.Put(files)
	var l protocol.Listing
	l.ID, l.TitleID, l.Kind, l.FileCount = idOf(files[0].TitleID), files[0].TitleID, catalog.Video, len(files)
	for _, f := range files {
		file := catalog.File{Path: f.Path, SizeBytes: int64(len(f.Content)), SHA256: fmt.Sprintf("%x", sha256.Sum256(f.Content))}
		for _, edit := range edits {
			edit(&file)
		}
		l.Files, l.SizeBytes = append(l.Files, file), l.SizeBytes+file.SizeBytes
	}
	l.Version = catalog.VersionOf(l.Files)
	r.mu.Lock()
	defer r.mu.Unlock()
	r.listings[l.ID] = l
}

func (r *rig) list(_ context.Context, id catalog.RenditionID) (protocol.Listing, error) {
	if r.lists.Add(1); r.noLists.Load() {
		return protocol.Listing{}, io.ErrUnexpectedEOF
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.listings[id], nil
}

func (r *rig) listing(title string) protocol.Listing {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.listings[idOf(title)]
}

// start runs a new Engine, as a restart would.
func (r *rig) start(settings fill.Settings) {
	settings.Tick, settings.Backoff = 5*time.Millisecond, brisk
	engine := fill.New(fill.Config{
		Settings: settings, Holder: r.holder, Disk: r.disk, List: r.list, Outdated: func() {},
		Report: func(status event.RenditionStatus) {
			r.mu.Lock()
			defer r.mu.Unlock()
			r.reports = append(r.reports, status)
		},
		Now:    r.now,
		Logger: slog.New(slog.DiscardHandler), Metrics: prometheus.NewRegistry(),
	})
	r.must(engine.SetState(r.state))
	ctx, cancel := context.WithCancel(context.Background())
	var running sync.WaitGroup
	running.Go(func() { engine.Run(ctx) })
	r.engine, r.stop = engine, func() { cancel(); running.Wait() }
	r.Cleanup(r.stop)
}

// planOf wants the given titles, queued. One that ends in "!" is hot.
func (r *rig) planOf(titles ...string) protocol.Plan {
	r.revision++
	plan := protocol.Plan{Revision: r.revision}
	for _, title := range titles {
		title, hot := strings.CutSuffix(title, "!")
		plan.Wanted = append(plan.Wanted, protocol.Wanted{Rendition: r.listing(title).Rendition, Hot: hot, Queued: event.Pending})
	}
	return plan
}

// fill sets a plan and waits until it is held.
func (r *rig) fill(titles ...string) {
	r.Helper()
	r.engine.SetPlan(r.planOf(titles...))
	for _, title := range titles {
		r.await(strings.TrimSuffix(title, "!"), event.Completed)
	}
}

func (r *rig) purge(directives ...purge.Directive) {
	r.engine.SetPurges(directives, true)
	for _, err := range r.engine.Purge(r.Context(), directives) {
		r.must(err)
	}
}

// history returns what was reported of a title, of any version.
func (r *rig) history(title string) (found []event.RenditionStatus) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, status := range r.reports {
		if status.RenditionID == idOf(title) {
			found = append(found, status)
		}
	}
	return found
}

func (r *rig) count(title string, state event.FillState) (n int) {
	for _, status := range r.history(title) {
		if status.State == state {
			n++
		}
	}
	return n
}

// await waits until the last word on a title is the given state of its current version.
func (r *rig) await(title string, state event.FillState) (last event.RenditionStatus) {
	r.Helper()
	testenv.EventuallyNil(r, func() error {
		history := r.history(title)
		if len(history) > 0 {
			last = history[len(history)-1]
		}
		if last.State != state || last.Version != r.listing(title).Version {
			return fmt.Errorf("%s is not %s: %+v", title, state, history)
		}
		return nil
	})
	return last
}

// awaitCause waits until a title is reported as not held, for the given cause.
func (r *rig) awaitCause(title, cause string) {
	r.Helper()
	testenv.EventuallyNil(r, func() error {
		history := r.history(title)
		if len(history) == 0 || !strings.Contains(history[len(history)-1].Cause, cause) {
			return fmt.Errorf("%s is not reported as %q: %+v", title, cause, history)
		}
		return nil
	})
}

func (r *rig) holds(files []harness.File) bool {
	for _, f := range files {
		file, _, err := r.holder.OpenFile(f.Path)
		if err != nil {
			return false
		}
		got, _ := io.ReadAll(file)
		if file.Close(); !bytes.Equal(got, f.Content) {
			r.Fatalf("%s has the wrong bytes", f.Path)
		}
	}
	return true
}

// expectHeld checks which of the first versions of the titles a, b, c and d are there.
func (r *rig) expectHeld(want string) {
	r.Helper()
	got := ""
	for _, title := range strings.Split("abcd", "") {
		if r.holds(content(title, "v1")) {
			got += title
		}
	}
	if got != want {
		r.Fatalf("holding %q, want %q", got, want)
	}
}

// stall makes the origin send half of each file under a prefix and then hang.
// It returns a function that waits until a request is hanging.
func (r *rig) stall(prefix string) (await func()) {
	var hanging atomic.Bool
	r.origin.Misbehave(func(w http.ResponseWriter, req *http.Request, content []byte) bool {
		if !strings.HasPrefix(req.URL.Path, prefix) {
			return false
		}
		sendPart(w, content)
		hanging.Store(true)
		<-req.Context().Done()
		return true
	})
	return func() { testenv.Eventually(r, "a request to hang", hanging.Load) }
}

func sendPart(w http.ResponseWriter, content []byte) {
	w.Header().Set("ETag", fmt.Sprintf(`"%.8x"`, sha256.Sum256(content)))
	w.Header().Set("Content-Length", fmt.Sprint(len(content)))
	w.Write(content[:len(content)/2])
	w.(http.Flusher).Flush()
}
