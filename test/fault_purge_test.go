package test

import (
	"errors"
	"fmt"
	"net/http"
	"testing"

	"cacheadvisor/internal/testenv"
	"cacheadvisor/internal/testenv/harness"
)

func TestPurgedBytesNeverComeBack(t *testing.T) {
	t.Parallel()
	r := newRig(t, harness.New(t), 10, 4)
	r.startServe()
	// This one would fetch a file that it lacks, and the origin keeps them all.
	filler := r.startFiller(rigPoP, "--misses", "all")
	r.plan("t1", "t10")
	r.settle("t1", "t10")
	r.watch()

	t.Log("by prefix, which leaves /t10/ alone")
	r.Advisor(awaited([]string{"purge", "--prefix", "/t1/", "--reason", "takedown"})...)
	r.expectPurged("t1")
	r.expect("t10", http.StatusOK)

	t.Log("a fill in flight")
	release := r.stall("t2", func() {
		r.plan("t2", "t10")
		r.await("the fill to start", `EXISTS (SELECT FROM pop_fill_queue WHERE title_id = 't2' AND status = 'in_progress')`)
	})
	r.Advisor(awaited(takedown("t2"))...)
	release()

	check := func() {
		t.Helper()
		r.settle("t10")
		r.expectPurged("t1")
		r.expectPurged("t2")
	}
	check()
	fetched := r.origin.Requests("/t1/") + r.origin.Requests("/t2/")

	t.Log("a later plan")
	r.plan("t1", "t2", "t3", "t10")
	r.settle("t3")
	check()

	t.Log("a restart")
	filler.Restart()
	filler.Await("/readyz")
	check()

	if again := r.origin.Requests("/t1/") + r.origin.Requests("/t2/") - fetched; again > 0 {
		t.Errorf("%d purged files were fetched again", again)
	}
}

func TestNewVersionFillsAfterAReencode(t *testing.T) {
	t.Parallel()
	r := newRig(t, harness.New(t), 1, 1)
	r.startServe()
	r.startFiller(rigPoP)
	r.plan("t1")
	r.settle("t1")
	r.Advisor(awaited([]string{"purge", "--title", "t1", "--reason", "reencode"})...)
	r.expectPurged("t1")

	old, reencoded := r.files("t1"), harness.Title("t1", "second", rigFiles, rigFileBytes)
	r.titles["t1"] = reencoded
	r.origin.Put(reencoded)
	r.Import("segments", harness.SegmentsCSV(reencoded))
	r.plan("t1")
	r.settle("t1")
	if left := r.stored(rigPoP, old); len(left) > 0 {
		t.Errorf("the old version is still in %v", left)
	}
}

func TestShieldThatLagsDoesNotBringAPurgedTitleBack(t *testing.T) {
	t.Parallel()
	r := newRig(t, harness.New(t), 2, 2)
	address, capacity := testenv.FreeAddress(t), 2*rigFiles*rigFileBytes
	r.Import("pops", fmt.Sprintf("pop_id,timezone,capacity_bytes,region,role\n%s,UTC,%d,eu,edge\nhub,UTC,%[2]d,eu,shield\n", rigPoP, capacity))
	r.Import("appliances", fmt.Sprintf("appliance_id,pop_id,capacity_bytes,url\nshield,hub,%d,http://%s\n", capacity, address))
	r.startServe()
	// With no Kafka and its link cut, the shield hears of no purge, and goes on serving.
	link := harness.NewProxy(t, r.AdvisorURL)
	r.stores["shield"] = t.TempDir()
	shield := harness.Filler{Appliance: "shield", Origin: r.origin.URL, Address: address, Store: r.stores["shield"]}
	r.fillers["shield"] = r.StartFiller(shield)
	r.startFiller(rigPoP, "--misses", "all")
	r.plan("t1", "t2")
	r.settle("t1", "t2")
	r.fillers["shield"].Kill()
	shield.Args = []string{"--advisor-url", link.URL, "--kafka-topic-prefix", r.TopicPrefix + "-elsewhere"}
	r.fillers["shield"] = r.StartFiller(shield)
	r.fillers["shield"].Await("/readyz")
	link.Cut()

	r.Advisor(takedown("t1")...)
	r.await("the edge's acknowledgement", `count(acknowledged_at) = 1 FROM purge_ack`)
	r.plan("t1", "t2")
	if err := errors.Join(r.answers("shield", "t1", http.StatusOK), r.answers(rigPoP, "t1", http.StatusGone)); err != nil {
		t.Error(err)
	}
	if left := r.stored(rigPoP, r.files("t1")); len(left) > 0 {
		t.Errorf("the edge has t1 again, in %v", left)
	}
	link.Restore()
	testenv.EventuallyNil(t, func() error { return r.answers("shield", "t1", http.StatusGone) })
}

func TestAPurgeOutlivesADatabaseRestoredFromBeforeIt(t *testing.T) {
	t.Parallel()
	r := newRig(t, harness.New(t), 2, 2)
	r.startServe()
	link := harness.NewProxy(t, r.AdvisorURL)
	r.startFiller(rigPoP, "--misses", "all", "--advisor-url", link.URL)
	r.plan("t1", "t2")
	r.settle("t1", "t2")
	r.Advisor(awaited(takedown("t1"))...)
	r.watch()

	// Before the filler looks again, the purge is lost and another has taken its number.
	link.Cut()
	r.Exec(`
		UPDATE purge_counter SET seq = 0;
		DELETE FROM purge_ack; DELETE FROM purge_file; DELETE FROM purge_rendition; DELETE FROM cache_purge_directive`)
	r.Advisor(takedown("t2")...)
	link.Restore()

	r.await("both purges to be on record and acknowledged", `count(acknowledged_at) = 2 FROM purge_ack`)
	r.expectPurged("t1")
	r.expectPurged("t2")
}
