package fill_test

import (
	"testing"

	"cacheadvisor/internal/appliance/fill"
	"cacheadvisor/internal/shared/catalog"
	"cacheadvisor/internal/shared/event"
	"cacheadvisor/internal/shared/purge"
	"cacheadvisor/internal/shared/window"
	"cacheadvisor/internal/testenv"
)

func takedown(target purge.Target) purge.Directive {
	return purge.Directive{ID: "p1", Seq: 1, Target: target, Reason: purge.Takedown}
}

func TestAPurgeStopsAFillInFlightAndOutlastsLaterPlans(t *testing.T) {
	r := newRig(t, "a", "b")
	hanging := r.stall("/a/")
	r.start(fill.Settings{})
	r.engine.SetPlan(r.planOf("a"))
	hanging()
	r.purge(takedown(purge.Target{TitleID: "a"}))
	if n := r.holder.Bytes(); n > 0 {
		t.Errorf("%d bytes are left when Purge returns", n)
	}

	r.origin.Misbehave(nil)
	r.engine.SetPlan(r.planOf("a", "b"))
	r.await("b", event.Completed)
	if status := r.await("a", event.Pending); status.Cause != "blocked by purge p1" || r.holder.Bytes() != titleBytes {
		t.Errorf("%+v, with %d bytes held", status, r.holder.Bytes())
	}

	r.purge()
	r.await("a", event.Completed)
}

func TestPurgedContentIsReportedAsDropped(t *testing.T) {
	r := newRig(t, "a", "b")
	r.start(fill.Settings{})
	r.fill("a", "b")
	r.fill("a")
	r.purge(takedown(purge.Target{TitleID: "a"}), takedown(purge.Target{Path: "/b/1.m4s"}))
	if r.count("a", event.Dropped) != 1 || r.count("b", event.Dropped) != 1 {
		t.Errorf("%+v and %+v", r.history("a"), r.history("b"))
	}
}

func TestAPartlyPurgedRenditionIsCompleteWithoutItsPurgedFiles(t *testing.T) {
	r := newRig(t, "a")
	r.state.FillWindow = window.Window{Start: 0, End: 60}
	files, oneFile := content("a", "v1"), takedown(purge.Target{Path: "/a/0.m4s"})
	r.start(fill.Settings{})
	r.purge(oneFile)
	r.fill("a")
	if r.origin.Requests("/a/0") > 0 || !r.holds(files[1:]) {
		t.Fatal("it should hold the other files, and only those")
	}

	// It stays so over a restart, also while the window is closed.
	r.stop()
	r.hour.Store(12)
	r.reports = nil
	r.start(fill.Settings{})
	r.purge(oneFile)
	plan := r.planOf("a")
	plan.Wanted[0].Queued, plan.Inventory = "", map[catalog.RenditionID]string{idOf("a"): r.listing("a").Version}
	r.engine.SetPlan(plan)
	if r.await("a", event.Completed); len(r.history("a")) != 1 {
		t.Errorf("%+v", r.history("a"))
	}

	r.purge()
	r.await("a", event.Pending)
	r.hour.Store(0)
	r.await("a", event.Completed)
	if !r.holds(files) || r.origin.Requests("/a/") != titleFiles {
		t.Errorf("%d requests; only the missing file should have been fetched", r.origin.Requests("/a/"))
	}
}

func TestTheNewVersionFillsAfterAReencode(t *testing.T) {
	r := newRig(t, "a")
	r.start(fill.Settings{})
	r.fill("a")
	old := r.listing("a")
	reencode := purge.Directive{ID: "p1", Target: purge.Target{TitleID: "a"}, Reason: purge.Reencode}
	r.purge(reencode)
	r.expectHeld("a") // The advisor has yet to say which versions are meant.

	reencode.Seq, reencode.FileCount = 1, titleFiles
	for _, f := range old.Files {
		reencode.Files = append(reencode.Files, purge.File{Path: f.Path, Tag: f.Tag()})
	}
	r.purge(reencode)
	r.expectHeld("")

	r.publish(content("a", "v2"))
	r.fill("a")
	r.purge(reencode)
	if !r.holds(content("a", "v2")) {
		t.Error("the new version is not held")
	}
}

func TestAReplacedVersionIsReportedAsDropped(t *testing.T) {
	r := newRig(t, "a")
	r.state.CapacityBytes = titleBytes
	r.start(fill.Settings{})
	r.fill("a")
	old := r.listing("a").Version
	r.publish(content("a", "v2"))
	r.fill("a")
	testenv.Eventually(t, "the new version", func() bool { return r.holds(content("a", "v2")) })
	for _, status := range r.history("a") {
		if status.State == event.Dropped && status.Version == old {
			return
		}
	}
	t.Errorf("%+v", r.history("a"))
}
