package fill_test

import (
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"testing"
	"time"

	"cacheadvisor/internal/appliance/disk"
	"cacheadvisor/internal/appliance/fill"
	"cacheadvisor/internal/shared/catalog"
	"cacheadvisor/internal/shared/event"
	"cacheadvisor/internal/shared/protocol"
	"cacheadvisor/internal/shared/score"
	"cacheadvisor/internal/testenv"
)

// expecting gives a plan's titles, in order, the plays that they expect a day.
func expecting(plan protocol.Plan, plays ...float32) protocol.Plan {
	for i, w := range plan.Wanted {
		plan.Forecast.Renditions = append(plan.Forecast.Renditions, catalog.Expected{RenditionID: w.ID, Plays: plays[i], Planned: true})
	}
	return plan
}

// keepMiss has some viewers start a title outside the plan, and reports whether its file is kept.
func (r *rig) keepMiss(name string, viewers int) bool {
	item := score.ItemID(idOf(name))
	for range viewers {
		r.disk.Played(item, r.now())
	}
	return r.disk.Keep(disk.Copy("/"+name), score.File{Item: item, Part: score.WholeItem, Size: fileBytes})
}

func TestOnlyThePlannedStartIsFilled(t *testing.T) {
	r := newRig(t, "a")
	r.start(fill.Settings{})
	for files := range int64(titleFiles) {
		plan := r.planOf("a")
		plan.Wanted[0].StartBytes = (files + 1) * fileBytes
		r.engine.SetPlan(plan)
		testenv.Eventually(t, "the start to be reported", func() bool {
			last := r.await("a", event.Completed)
			return last.BytesDone == plan.Wanted[0].StartBytes
		})
		if got := r.origin.Requests("/a/"); int64(got) != files+1 {
			t.Errorf("%d requests for a start of %d files", got, files+1)
		}
	}
}

func TestAnApplianceThatFetchesNoMissesFillsWholeRenditions(t *testing.T) {
	r := newRig(t, "a", "b")
	r.start(fill.Settings{WholeRenditions: true, Streams: 1})
	plan := r.planOf("b", "a")
	plan.Wanted[1].StartBytes = fileBytes
	plan.More, plan.Wanted = plan.Wanted[:1], plan.Wanted[1:]
	r.engine.SetPlan(plan)
	r.await("a", event.Completed)
	r.expectHeld("a")
}

func TestAStartSurvivesARestartWithoutItsListing(t *testing.T) {
	r := newRig(t, "a")
	r.start(fill.Settings{})
	plan := r.planOf("a")
	plan.Wanted[0].StartBytes = fileBytes
	r.engine.SetPlan(plan)
	r.await("a", event.Completed)
	r.stop()
	r.reports = nil

	r.start(fill.Settings{})
	plan.Wanted[0].Queued = ""
	plan.Inventory = map[catalog.RenditionID]string{idOf("a"): r.listing("a").Version}
	plan.InventoryStarts = map[catalog.RenditionID]int64{idOf("a"): fileBytes}
	r.engine.SetPlan(plan)
	if history := r.history("a"); len(history) > 0 {
		t.Errorf("reported %+v", history)
	}
}

func TestMissesAndPlannedFilesShareTheDiskByScore(t *testing.T) {
	r := newRig(t, "a", "b")
	r.state.CapacityBytes = 2 * titleBytes
	r.start(fill.Settings{})
	r.engine.SetPlan(expecting(r.planOf("a", "b"), 500, 50))
	r.await("a", event.Completed)
	r.await("b", event.Completed)

	if r.keepMiss("obscure", 1) {
		t.Error("one viewer pushed out a title that expects 50 plays")
	}
	if !r.keepMiss("news", 30) {
		t.Fatal("30 viewers at once did not earn a place")
	}
	r.awaitCause("b", "evicted to make room")
	r.expectHeld("a")
	if fetched := r.origin.Requests("/b/"); fetched != titleFiles {
		t.Errorf("%d requests for the evicted title: it was filled again", fetched)
	}
}

func TestATitleEvictedInMidFillDoesNotStayInProgress(t *testing.T) {
	r := newRig(t, "a")
	r.state.CapacityBytes = titleBytes
	second := r.listing("a").Files[1].Path
	asked, evicted := make(chan struct{}, 1), make(chan struct{})
	r.origin.Misbehave(func(_ http.ResponseWriter, request *http.Request, _ []byte) bool {
		if request.URL.Path == second {
			asked <- struct{}{}
			<-evicted
		}
		return false
	})
	r.start(fill.Settings{Streams: 1})
	opening := expecting(r.planOf("a"), 50)
	opening.Wanted[0].StartBytes = fileBytes
	r.engine.SetPlan(opening)
	r.await("a", event.Completed)
	r.engine.SetPlan(expecting(r.planOf("a"), 50))
	<-asked
	for i := range titleFiles {
		r.keepMiss(fmt.Sprint("news", i), 1000)
	}
	r.awaitCause("a", "evicted to make room")
	reportsBefore := len(r.history("a"))
	close(evicted)

	testenv.Eventually(t, "the fill to end", func() bool { return len(r.history("a")) > reportsBefore })
	for _, status := range r.history("a")[reportsBefore:] {
		if status.State == event.InProgress || status.Cause == "" {
			t.Errorf("after the eviction it reported %+v", status)
		}
	}
}

func TestAPinHoldsAgainstAnyDemand(t *testing.T) {
	r := newRig(t, "a")
	r.state.CapacityBytes = titleBytes
	r.start(fill.Settings{})
	plan := expecting(r.planOf("a"), 0)
	plan.Forecast.Renditions[0].Required = true
	r.engine.SetPlan(plan)
	r.await("a", event.Completed)
	if r.keepMiss("news", 1000) {
		t.Error("a miss pushed out a pinned title")
	}
}

func TestWhatIsPlannedOnASiblingGoesFirst(t *testing.T) {
	r := newRig(t, "a", "b")
	r.state.CapacityBytes = titleBytes
	r.start(fill.Settings{})
	r.fill("a")
	r.disk.PlayedInFleet([]catalog.RenditionPlays{{RenditionID: idOf("a"), Plays: 1000}})
	plan := expecting(r.planOf("b"), 1)
	plan.Forecast.Renditions = append(plan.Forecast.Renditions, catalog.Expected{RenditionID: idOf("a"), Plays: 1000, Planned: true})
	r.engine.SetPlan(plan)
	r.await("b", event.Completed)
}

func TestAKeptMissThatEntersThePlanIsNotFetchedAgain(t *testing.T) {
	r := newRig(t, "a")
	r.state.CapacityBytes = titleBytes
	kept := content("a", "v1")[1]
	copied := filepath.Join(t.TempDir(), "copy")
	r.must(os.WriteFile(copied, append(kept.Content[:fileBytes:fileBytes], "its description"...), 0o600))
	r.holder.Kept = func(f catalog.File) (*os.File, http.Header) {
		if f.Path != kept.Path {
			return nil, nil
		}
		file, _ := os.Open(copied)
		return file, nil
	}
	r.disk.OnEvictCopies(func([]string) { os.Remove(copied) })
	r.start(fill.Settings{})
	r.disk.Insert(disk.Copy(kept.Path), score.File{Item: score.ItemID(idOf("a")), Size: fileBytes})
	r.fill("a")
	r.expectHeld("a")
	r.disk.DeleteEvicted()
	if _, err := os.Stat(copied); r.origin.Requests(kept.Path) > 0 || err == nil || r.disk.Used() != titleBytes {
		t.Errorf("%d requests for the kept file; its copy: %v; %d bytes used", r.origin.Requests(kept.Path), err, r.disk.Used())
	}
}

func TestFillsStayUnderTheBilledLevel(t *testing.T) {
	r := newRig(t, "a", "b")
	r.start(fill.Settings{})
	plan := r.planOf("a", "b!")
	// The hot title takes 3,000 bytes. By the sample's end, there is room for two more files.
	plan.Upstream = catalog.Upstream{P95BytesPerSecond: 6500 / score.Sample.Seconds(), MeanBytesPerSecond: 10}
	r.engine.SetPlan(plan)
	r.await("b", event.Completed)
	if n := r.origin.Requests("/a/"); n > 0 {
		t.Fatalf("%d nightly requests at the start of a sample", n)
	}

	r.second.Store(int64(score.Sample/time.Second) - 1)
	testenv.Eventually(t, "two files", func() bool { return r.origin.Requests("/a/") >= 2 })
	if n := r.origin.Requests("/a/"); n > 2 {
		t.Errorf("%d files in a sample with room for 2", n)
	}
	r.second.Add(int64(score.Sample / time.Second))
	r.await("a", event.Completed)
}
