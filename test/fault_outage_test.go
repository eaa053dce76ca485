package test

import (
	"context"
	"fmt"
	"net/http"
	"strings"
	"syscall"
	"testing"

	"cacheadvisor/internal/testenv"
	"cacheadvisor/internal/testenv/harness"
)

// A stack of its own, because the others' tests must not feel it die.
func TestPostgresAndKafkaDieInTheMiddleOfAFill(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	stack := startStack(t, dir, stackCommand(t, dir))
	r := newRig(t, stack.site(), 4, 4)
	r.startServe()
	r.startFiller(rigPoP)
	r.plan("t1", "t2")
	r.settle("t1", "t2")
	r.watch()

	release := r.stall("t3", func() { r.plan("t1", "t2", "t3") })
	stack.Kill()
	stack.awaitGone()
	release()
	// The fill ends with no one to tell, and viewers notice nothing.
	testenv.EventuallyNil(t, func() error { return r.answers(rigPoP, "t3", http.StatusOK) })
	r.expect("t1", http.StatusOK)
	stack.Restart()
	stack.awaitReady()
	r.Pool().Reset()
	r.settle("t1", "t2", "t3")

	// The broker is part of the stack's own process, so this cuts off Kafka alone.
	stack.Signal(syscall.SIGSTOP)
	harness.Start(t, r.Command("advisor", takedown("t1")...))
	testenv.EventuallyNil(t, func() error { return r.answers(rigPoP, "t1", http.StatusGone) })
	harness.Start(t, r.Command("advisor", r.watched("t2", "t3", "t4")...))
	testenv.EventuallyNil(t, func() error { return r.answers(rigPoP, "t4", http.StatusOK) })
	stack.Signal(syscall.SIGCONT)
	r.settle("t2", "t3", "t4")
	r.expectPurged("t1")
}

func TestPostgresIsCutOffInTheMiddleOfARun(t *testing.T) {
	t.Parallel()
	site := harness.New(t)
	link := harness.NewProxy(t, site.DatabaseURL)
	site.DatabaseURL = link.URL
	r := newRig(t, site, 3, 3)
	r.startServe()
	r.startFiller(rigPoP)
	r.plan("t1")
	r.settle("t1")

	// The lock stops the run with its plan and queue written, but not its event.
	blocker, err := r.Pool().Begin(t.Context())
	if err != nil {
		t.Fatal(err)
	}
	defer blocker.Rollback(context.Background())
	if _, err := blocker.Exec(t.Context(), `LOCK outbox IN SHARE MODE`); err != nil {
		t.Fatal(err)
	}
	args := r.watched("t1", "t2", "t3")
	run := harness.Start(t, r.Command("advisor", args...))
	r.await("the run to reach the outbox", `EXISTS (
		SELECT FROM pg_stat_activity
		WHERE datname = current_database() AND wait_event_type = 'Lock' AND query LIKE '%INSERT INTO outbox%')`)
	link.Cut()
	blocker.Rollback(t.Context())
	if code := run.Wait(); code == 0 {
		t.Error("a run that could not commit exited with 0")
	}
	if plans, rows := r.count("plan"), r.count("pop_fill_queue"); plans != 1 || rows != 1 {
		t.Errorf("the broken run left %d plans and %d queue rows, want the one of each from before", plans, rows)
	}
	if status, _ := harness.Get(r.serve.URL + "/readyz"); status != http.StatusServiceUnavailable {
		t.Errorf("without Postgres, /readyz answers %d", status)
	}
	r.expect("t1", http.StatusOK)

	link.Restore()
	r.Advisor(args...)
	r.settle("t1", "t2", "t3")
}

func TestApplianceOutlastsTheAdvisorForAWhile(t *testing.T) {
	t.Parallel()
	r := newRig(t, harness.New(t), 1, 1, "patient", "strict")
	r.startServe()
	r.startFiller("patient")
	strict := r.startFiller("strict", "--offline-limit", "2s")
	r.Advisor(append(r.watched("t1"), "--replicas", "2")...)
	r.settle("t1")

	r.serve.Kill()
	strict.Until("the limit to pass", func() bool { return r.answers("strict", "t1", http.StatusServiceUnavailable) == nil })
	if err := r.answers("patient", "t1", http.StatusOK); err != nil {
		t.Error(err)
	}
	r.serve.Restart()
	r.settle("t1")
}

func TestTwoAdvisorsPlanEachPoPOnce(t *testing.T) {
	t.Parallel()
	const pops = 24
	r := newRig(t, harness.New(t), 3, 2)
	var csv strings.Builder
	for i := 1; i < pops; i++ {
		fmt.Fprintf(&csv, "p%d,UTC,%d\n", i, 2*rigFiles*rigFileBytes)
	}
	r.Import("pops", "pop_id,timezone,capacity_bytes\n"+csv.String())

	args := r.watched("t1", "t2")
	runs := []*harness.Process{harness.Start(t, r.Command("advisor", args...)), harness.Start(t, r.Command("advisor", args...))}
	for _, run := range runs {
		if code := run.Wait(); code != 0 {
			t.Errorf("a run exited with %d", code)
		}
	}
	if plans, rows := r.count("plan"), r.count("pop_fill_queue"); plans != pops || rows != 2*pops {
		t.Fatalf("%d PoPs have %d plans and %d queue rows", pops, plans, rows)
	}

	// Both schedules find that last night was missed, and make it up.
	r.Exec(`UPDATE plan SET created_at = created_at - interval '2 days'`)
	r.Exec(`
		INSERT INTO view_event (viewed_at, pop_id, title_id, views)
		SELECT now() - make_interval(days => ago), pop_id, 't3', 1000 FROM pop, generate_series(0, 3) ago`)
	var servers []*harness.Process
	for range 2 {
		serve := r.Command("advisor", "serve", "--listen", testenv.FreeAddress(t), "--policy", "classic", "--no-hot-fill")
		servers = append(servers, harness.Start(t, serve))
	}
	r.await("the missed night", `count(DISTINCT pop_id) = $1 FROM plan WHERE day > $2 AND state = 'active'`, pops, r.day.Time())
	for _, server := range servers {
		server.Until("it to listen", func() bool { return strings.Contains(server.Log(), "serving") })
		server.Stop()
	}
	if plans := r.count("plan"); plans != 2*pops {
		t.Errorf("two nights of %d PoPs have %d plans", pops, plans)
	}
}

func TestOnePoPsFailureLeavesTheOthersPlanned(t *testing.T) {
	t.Parallel()
	r := newRig(t, harness.New(t), 1, 1)
	r.Exec(`INSERT INTO pop (pop_id, timezone, capacity_bytes) VALUES ('aaa', 'Nowhere/Else', 1000000)`)
	result := harness.Run(t, r.Command("advisor", r.watched("t1")...))
	if result.ExitCode == 0 || !strings.Contains(result.Stderr, "aaa failed") {
		t.Errorf("got %+v", result)
	}
	if queued := harness.Value[string](r.Site, `SELECT pop_id FROM pop_fill_queue`); queued != rigPoP {
		t.Errorf("%s has the queue row", queued)
	}
}
