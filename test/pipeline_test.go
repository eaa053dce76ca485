package test

import (
	"net/http"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"cacheadvisor/internal/shared/bus"
	"cacheadvisor/internal/testenv"
	"cacheadvisor/internal/testenv/harness"
)

func TestRealDemandGivesEachStateItsOwnQueue(t *testing.T) {
	t.Parallel()
	data := testenv.RealData(t, "india-cinema")
	site := harness.New(t)
	for _, kind := range []string{"pops", "catalog", "releases", "signals", "views"} {
		site.Advisor("import", kind, data+"/"+kind+".csv")
	}
	site.Advisor("run", "--date", "2026-03-19")

	const queued = `SELECT title_id FROM pop_fill_queue WHERE pop_id = $1 AND status = 'pending' ORDER BY 1`
	south, north := harness.Column[string](site, queued, "telangana"), harness.Column[string](site, queued, "punjab")
	if len(south) == 0 || len(north) == 0 || slices.Equal(south, north) {
		t.Errorf("telangana is to fill %v, and punjab %v", south, north)
	}
	overfull := harness.Column[string](site, `
		SELECT pop_id FROM pop JOIN pop_fill_queue USING (pop_id) GROUP BY pop_id HAVING sum(size_bytes) > capacity_bytes`)
	if len(overfull) > 0 {
		t.Errorf("over capacity: %v", overfull)
	}
}

func TestFillersEndWithExactlyThePlannedFiles(t *testing.T) {
	t.Parallel()
	r := newRig(t, harness.New(t), 8, 2, "a", "b")
	r.startServe()
	// With polling out of the way, only Kafka can bring the plan to this one.
	r.startFiller("a", "--sync-interval", "1h")
	run := r.watched("t3", "t1", "t7", "t5")
	r.Advisor(run...)
	r.startFiller("b")
	r.settle("t1", "t3", "t5", "t7")

	for appliance := range r.fillers {
		completed := harness.Column[string](r.Site,
			`SELECT title_id FROM pop_fill_queue WHERE appliance_id = $1 AND status = 'completed'`, appliance)
		if len(completed) != 2 {
			t.Errorf("%s has completed %v, want two titles", appliance, completed)
		}
		for title, files := range r.titles {
			want := 0
			if slices.Contains(completed, title) {
				want = len(files)
			}
			if got := len(r.stored(appliance, files)); got != want {
				t.Errorf("%s stores %d files of %s, want %d", appliance, got, title, want)
			}
		}
	}
	if got := r.origin.Requests("/"); got != 4*rigFiles {
		t.Errorf("the origin had %d requests for %d files", got, 4*rigFiles)
	}

	r.Advisor(run...)
	if plans, rows := r.count("plan"), r.count("pop_fill_queue"); plans != 1 || rows != 4 {
		t.Errorf("after a second run there are %d plans and %d queue rows, want 1 and 4", plans, rows)
	}

	// The appliances are full, so the next plan needs the room of the last.
	r.plan("t2", "t4", "t6", "t8")
	r.settle("t2", "t4", "t6", "t8")
	r.expect("t1", http.StatusNotFound)
	for _, filler := range r.fillers {
		filler.Stop()
	}
	r.serve.Stop()
}

func TestAFillEventThatOutrunsTheAdvisorsSnapshotIsNotLost(t *testing.T) {
	t.Parallel()
	r := newRig(t, harness.New(t), 1, 1)
	r.startServe()
	filler := r.startFiller(rigPoP, "--sync-interval", "1h")
	r.plan("t1")
	r.settle("t1")

	kafka := r.Bus()
	fill := bus.Message{Topic: kafka.FillTopic(rigPoP), Value: []byte(`{"appliance_id":"` + rigPoP + `","revision":2}`)}
	if err := kafka.Publish(t.Context(), fill); err != nil {
		t.Fatal(err)
	}
	// No notification follows this, so the advisor sees it only at its next regular reading.
	r.Exec(`UPDATE appliance_revision SET revision = 2`)
	filler.Until("the new revision", func() bool { return strings.Contains(filler.Log(), "revision=2") })
}

func TestPurgeFromTheCommandLineIsAcknowledged(t *testing.T) {
	t.Parallel()
	r := newRig(t, harness.New(t), 3, 3, "a", "b")
	r.startServe()
	r.startFiller("a")
	away := r.startFiller("b")
	r.plan("t1", "t2", "t3")
	r.settle("t1", "t2", "t3")

	r.Advisor(awaited(takedown("t1"))...)
	r.expectPurged("t1")
	if acks := r.count("purge_ack WHERE acknowledged_at IS NOT NULL"); acks != 2 {
		t.Errorf("%d acknowledgements are recorded, want 2", acks)
	}

	away.Stop()
	result := harness.Run(t, r.Command("advisor", append(takedown("t2"), "--wait", "300ms")...))
	if result.ExitCode == 0 || !strings.HasSuffix(result.Stderr, " b\n") {
		t.Errorf("with b away: %+v", result)
	}
}

func TestPurgeFromKcatIsAcknowledged(t *testing.T) {
	t.Parallel()
	kcat := testenv.Tool(t, "kcat")
	r := newRig(t, harness.New(t), 2, 2)
	r.startServe()
	r.serve.Await("/readyz")
	r.startFiller(rigPoP)
	r.plan("t1", "t2")
	r.settle("t1", "t2")

	publish := exec.Command(kcat, "-P", "-b", strings.Join(r.Brokers, ","), "-t", r.TopicPrefix+".purge")
	publish.Stdin = strings.NewReader(`{"title_id":"t1","reason":"takedown"}` + "\n")
	harness.Output(t, publish)
	r.await("the acknowledgement", `EXISTS (SELECT FROM purge_ack WHERE acknowledged_at IS NOT NULL)`)
	r.expectPurged("t1")
	r.expect("t2", http.StatusOK)
}

// These are the steps of "A night by hand" in docs/demo.md.
func TestTheNightByHandFillsAsTheManualSays(t *testing.T) {
	t.Parallel()
	example, err := filepath.Abs("../testdata/example")
	if err != nil {
		t.Fatal(err)
	}
	site := harness.New(t)
	site.Advisor("import", example)
	site.Advisor("run", "--date", "2026-03-19")
	site.Serve()
	for _, pop := range []string{"oslo", "lisbon"} {
		site.StartFiller(harness.Filler{Appliance: pop, Origin: filepath.Join(example, "origin")})
	}
	testenv.Eventually(t, "the fills", func() bool {
		return harness.Value[bool](site, `SELECT bool_and(status = 'completed') FROM pop_fill_queue`)
	})
	filled := harness.Column[string](site, `SELECT pop_id || ' ' || title_id FROM pop_fill_queue ORDER BY pop_id, fill_priority DESC`)
	if want := []string{"lisbon fado", "lisbon tram", "oslo winter", "oslo fjord"}; !slices.Equal(filled, want) {
		t.Errorf("filled %q, want %q", filled, want)
	}
}
