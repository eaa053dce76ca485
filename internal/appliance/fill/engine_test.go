package fill_test

import (
	"fmt"
	"net/http"
	"os"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"cacheadvisor/internal/appliance/fill"
	"cacheadvisor/internal/shared/catalog"
	"cacheadvisor/internal/shared/event"
	"cacheadvisor/internal/shared/window"
	"cacheadvisor/internal/testenv"
)

func TestFillsInTheOrderOfThePlan(t *testing.T) {
	r := newRig(t, "a", "b", "c")
	var mu sync.Mutex
	var order string
	r.origin.Misbehave(func(_ http.ResponseWriter, req *http.Request, _ []byte) bool {
		mu.Lock()
		defer mu.Unlock()
		order += req.URL.Path[1:2]
		if req.UserAgent() != "cacheadvisor-filler/1" {
			t.Errorf("User-Agent %q", req.UserAgent())
		}
		return false
	})
	r.start(fill.Settings{Streams: 1})
	r.fill("c", "a", "b")
	r.expectHeld("abc")
	if history := r.history("a"); order != "cccaaabbb" || history[0].State != event.InProgress || history[len(history)-1].BytesDone != titleBytes {
		t.Errorf("fetched %s, and reported %+v", order, history)
	}
}

func TestStreamsAreUsedAndBounded(t *testing.T) {
	r := newRig(t, "a", "b", "c")
	var open, most atomic.Int64
	release := make(chan struct{})
	r.origin.Misbehave(func(http.ResponseWriter, *http.Request, []byte) bool {
		defer open.Add(-1)
		if n := open.Add(1); n > most.Load() {
			most.Store(n)
		}
		<-release
		return false
	})
	r.start(fill.Settings{Streams: 4})
	r.engine.SetPlan(r.planOf("a", "b", "c"))
	testenv.Eventually(t, "four requests", func() bool { return open.Load() >= 4 })
	close(release)
	if r.await("c", event.Completed); most.Load() > 4 {
		t.Errorf("%d requests at once", most.Load())
	}
}

func TestRatesAreKept(t *testing.T) {
	const rate = 5 * titleBytes
	for name, c := range map[string]struct {
		title    string
		nightly  int64
		settings fill.Settings
	}{
		"the PoP's":                {"a", rate, fill.Settings{IgnoreWindow: true, BytesPerSecond: 100 * rate}},
		"a lower one of its own":   {"a", 100 * rate, fill.Settings{IgnoreWindow: true, BytesPerSecond: rate}},
		"hot, outside the window":  {"a!", fill.HotShare * rate, fill.Settings{}},
		"hot, with one of its own": {"a!", 0, fill.Settings{HotBytesPerSecond: rate}},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, "a")
			r.state.FillBytesPerSecond, r.state.FillWindow = c.nightly, window.Window{Start: 120, End: 360}
			r.start(c.settings)
			began := time.Now()
			r.fill(c.title)
			// A busy machine can only make it slower.
			if took, least := time.Since(began), time.Second/5-time.Second/fill.BurstsPerSecond-time.Millisecond; took < least {
				t.Errorf("took %v, less than %v", took, least)
			}
		})
	}
}

func TestOnlyHotFillsRunOutsideAWindowThatCrossesMidnight(t *testing.T) {
	r := newRig(t, "a", "b")
	r.state.Timezone, r.state.FillWindow = "Asia/Tokyo", window.Window{Start: 23 * 60, End: 5 * 60}
	r.start(fill.Settings{}) // at 09:00 there
	r.engine.SetPlan(r.planOf("a", "b!"))
	r.await("b", event.Completed)
	if n := r.origin.Requests("/a/"); n > 0 {
		t.Fatalf("%d requests outside the window", n)
	}

	hanging := r.stall("/a/")
	r.hour.Store(16) // 01:00
	hanging()
	r.hour.Store(20) // 05:00
	r.await("a", event.Pending)

	r.origin.Misbehave(nil)
	r.hour.Store(14) // 23:00
	r.await("a", event.Completed)
	if r.expectHeld("ab"); r.count("a", event.Failed) > 0 {
		t.Errorf("the window's closing counted as a failure: %+v", r.history("a"))
	}
}

func TestAHotFillDoesNotWaitForTheNightlyOnes(t *testing.T) {
	r := newRig(t, "a", "b")
	hanging := r.stall("/a/")
	r.start(fill.Settings{Streams: 1})
	r.engine.SetPlan(r.planOf("a"))
	hanging()
	r.engine.SetPlan(r.planOf("a", "b!"))
	r.await("b", event.Completed)
}

func TestANewerPlanSupersedesAnUnfinishedOne(t *testing.T) {
	r := newRig(t, "a", "b")
	r.state.CapacityBytes = titleBytes
	hanging := r.stall("/a/")
	r.start(fill.Settings{})
	r.engine.SetPlan(r.planOf("a"))
	hanging()
	r.fill("b")
	if r.holder.Bytes() != titleBytes || r.count("b", event.Failed) > 0 {
		t.Errorf("%d bytes held; %+v", r.holder.Bytes(), r.history("b"))
	}
}

func TestContentGoesOnlyWhenItsRoomIsNeeded(t *testing.T) {
	r := newRig(t, "a", "b", "c", "d")
	r.state.CapacityBytes = 3 * titleBytes
	r.start(fill.Settings{})
	r.fill("a", "b")
	r.fill("c")
	r.expectHeld("abc")

	for _, keep := range []string{"a", "b"} {
		plan := r.planOf("c", "d")
		plan.Keep = []catalog.RenditionID{idOf(keep)}
		r.engine.SetPlan(plan)
		r.await("d", event.Completed)
		r.expectHeld(keep + "cd")
		r.fill("a", "b", "c")
		r.await("d", event.Dropped)
	}
}

func TestCapacityIsNeverExceeded(t *testing.T) {
	r := newRig(t, "a", "b", "c")
	r.state.CapacityBytes = 2 * titleBytes
	r.start(fill.Settings{Streams: 1})
	r.engine.SetPlan(r.planOf("a", "b", "c"))
	r.awaitCause("c", "not worth what it would push off the disk")
	r.await("a", event.Completed)
	r.await("b", event.Completed)
	r.expectHeld("ab")

	r.engine.SetPlan(r.planOf("a", "b", "c!"))
	r.await("c", event.Completed)
	r.expectHeld("ac")

	r.state.CapacityBytes = titleBytes
	r.must(r.engine.SetState(r.state))
	r.awaitCause("a", "evicted to make room")
	r.expectHeld("c")
}

func TestAPlanThatFillsTheCapacityExactlyNeverFails(t *testing.T) {
	var titles []string
	for i := range 40 {
		titles = append(titles, fmt.Sprint("t", i))
	}
	r := newRig(t, titles...)
	r.state.CapacityBytes = 20 * titleBytes
	r.start(fill.Settings{})
	r.fill(titles[:20]...)
	r.fill(titles[20:]...)
	for _, title := range titles[20:] {
		if r.count(title, event.Failed)+r.count(title, event.Dropped) > 0 {
			t.Errorf("%s: %+v", title, r.history(title))
		}
	}
}

func TestAFullDisk(t *testing.T) {
	r := newRig(t, "a", "b", "c")
	r.diskSize.Store(titleBytes)
	r.start(fill.Settings{Streams: 1})
	r.fill("a")
	r.engine.SetPlan(r.planOf("b", "c"))
	if cause := r.await("c", event.Failed).Cause; !strings.Contains(cause, "no space left") {
		t.Errorf("cause %q", cause)
	}
	r.await("b", event.Completed)
	var health event.Health
	if r.engine.Health(&health); health.Problem != "the disk is full" {
		t.Errorf("health %+v", health)
	}
	r.expectHeld("b")

	r.diskSize.Store(2 * titleBytes)
	r.await("c", event.Completed)
	if r.engine.Health(&health); health.Problem != "" {
		t.Errorf("health %+v", health)
	}
}

func TestAWipedStoreIsFilledAgain(t *testing.T) {
	r := newRig(t, "a", "b")
	r.start(fill.Settings{})
	r.fill("a", "b")
	r.must(os.Rename(r.holder.Dir(), t.TempDir()+"/gone"))
	testenv.Eventually(t, "the refill", func() bool { return r.count("a", event.Completed) > 1 && r.count("b", event.Completed) > 1 })
	r.await("a", event.Completed)
	r.await("b", event.Completed)
	if r.expectHeld("ab"); r.count("a", event.Dropped) == 0 {
		t.Errorf("the loss was not reported: %+v", r.history("a"))
	}
}

func TestEveryDifferenceFromTheAdvisorsBeliefsIsReported(t *testing.T) {
	r := newRig(t, "agreed", "unrecorded", "unwanted", "lost", "stuck")
	r.state.FillWindow = window.Window{Start: 120, End: 360}
	r.start(fill.Settings{})
	r.fill("agreed!", "unrecorded!", "unwanted!")
	r.stop()
	r.reports = nil

	r.start(fill.Settings{})
	plan := r.planOf("agreed", "unrecorded", "lost", "stuck")
	plan.Wanted[0].Queued, plan.Wanted[2].Queued, plan.Wanted[3].Queued = "", "", event.InProgress
	plan.Inventory = map[catalog.RenditionID]string{idOf("agreed"): r.listing("agreed").Version, idOf("lost"): r.listing("lost").Version}
	r.engine.SetPlan(plan)
	for title, want := range map[string][]event.FillState{
		"agreed": nil, "unrecorded": {event.Completed}, "unwanted": {event.Completed},
		"lost": {event.Dropped, event.Pending}, "stuck": {event.Pending},
	} {
		var got []event.FillState
		for _, status := range r.history(title) {
			got = append(got, status.State)
		}
		if !slices.Equal(slices.Compact(got), want) {
			t.Errorf("%s: reported %v, want %v", title, got, want)
		}
	}
}

func TestAnAbsentAdvisorFailsNothing(t *testing.T) {
	r := newRig(t, "a")
	r.noLists.Store(true)
	r.start(fill.Settings{})
	r.engine.SetPlan(r.planOf("a"))
	testenv.Eventually(t, "a second attempt", func() bool { return r.lists.Load() > 1 })
	r.noLists.Store(false)
	if r.await("a", event.Completed); r.count("a", event.Failed) > 0 {
		t.Errorf("%+v", r.history("a"))
	}
}
