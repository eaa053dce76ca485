package test

import (
	"fmt"
	"net"
	"net/http"
	"os"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"cacheadvisor/internal/shared/bus"
	"cacheadvisor/internal/testenv"
	"cacheadvisor/internal/testenv/harness"
)

// publishPurge sends a message to the purge topic, as any Kafka client could.
func (r *rig) publishPurge(format string, args ...any) {
	r.t.Helper()
	events := r.Bus()
	publish(r.t, events, bus.Message{Topic: events.PurgeTopic(), Value: fmt.Appendf(nil, format, args...)})
}

func (r *rig) kafkaAdmin() *kgo.Client {
	admin, err := kgo.NewClient(kgo.SeedBrokers(r.Brokers...))
	if err != nil {
		r.t.Fatal(err)
	}
	r.t.Cleanup(admin.Close)
	return admin
}

// backUp copies every table, and returns a function that puts the copies back. As
// a real restore does, that ends every other connection to the database.
func (r *rig) backUp() (restore func()) {
	const eachTable = `DO $$ DECLARE t text; BEGIN
		FOR t IN SELECT relname FROM pg_class WHERE relnamespace = 'public'::regnamespace AND relkind IN ('r', 'p') AND NOT relispartition
		LOOP EXECUTE format('%s', t); END LOOP; END $$;`
	run := func(statements string) {
		testenv.EventuallyNil(r.t, func() error {
			_, err := r.Pool().Exec(r.t.Context(), statements)
			return err
		})
	}
	run(`SET TRANSACTION ISOLATION LEVEL REPEATABLE READ; DROP SCHEMA IF EXISTS backup CASCADE; CREATE SCHEMA backup;` +
		fmt.Sprintf(eachTable, `CREATE TABLE backup.%1$I AS TABLE %1$I`))
	return func() {
		run(`SET LOCAL session_replication_role = replica; SET LOCAL lock_timeout = '500ms';
			SELECT pg_terminate_backend(pid) FROM pg_stat_activity
			WHERE datname = current_database() AND pid <> pg_backend_pid() AND backend_type = 'client backend';` +
			fmt.Sprintf(eachTable, `LOCK TABLE %1$I IN EXCLUSIVE MODE`) +
			fmt.Sprintf(eachTable, `DELETE FROM %1$I; INSERT INTO %1$I OVERRIDING SYSTEM VALUE TABLE backup.%1$I`))
		r.Pool().Reset()
	}
}

// wipe restarts a filler with an empty store.
func (r *rig) wipe(appliance string) {
	r.fillers[appliance].Kill()
	if err := os.RemoveAll(r.stores[appliance]); err != nil {
		r.t.Fatal(err)
	}
	r.fillers[appliance].Restart()
}

// neverServes fails if a filler serves a title before it refuses it as purged.
func (r *rig) neverServes(appliance, title string) {
	r.t.Helper()
	filler := r.fillers[appliance]
	filler.Until("it to refuse "+title, func() bool {
		status, _ := harness.Get(filler.URL + r.files(title)[0].Path)
		if status == http.StatusOK {
			r.t.Fatalf("%s served %s", appliance, title)
		}
		return status == http.StatusGone
	})
}

func TestATitleSentToKafkaIsBlockedWithTheControlPlaneDown(t *testing.T) {
	t.Parallel()
	for _, down := range []string{"Postgres", "the advisor"} {
		t.Run(down, func(t *testing.T) {
			t.Parallel()
			site := harness.New(t)
			link := harness.NewProxy(t, site.DatabaseURL)
			site.DatabaseURL = link.URL
			r := newRig(t, site, 3, 3)
			r.startServe()
			filler := r.startFiller(rigPoP, "--misses", "all")
			r.plan("t1", "t2")
			r.settle("t1", "t2")
			if down == "Postgres" {
				link.Cut()
			} else {
				r.serve.Kill()
			}

			// The appliance holds t1, and has never heard of t3.
			r.publishPurge(`{"title_id":"t3","reason":"takedown"}`)
			r.publishPurge(`{"title_id":"t1","reason":"takedown"}`)
			filler.Until("t1 to be deleted", func() bool { return len(r.stored(rigPoP, r.files("t1"))) == 0 })
			fetched := r.origin.Requests("/")
			for _, f := range append(r.files("t1"), r.files("t3")...) {
				if status, _ := harness.Get(filler.URL + f.Path); status != http.StatusGone && status != http.StatusServiceUnavailable {
					t.Errorf("%s gives %d", f.Path, status)
				}
			}
			if r.origin.Requests("/") > fetched {
				t.Error("a purged file was fetched again")
			}
			r.expect("t2", http.StatusOK)
		})
	}
}

func TestAScheduledPurgeStartsWithTheAdvisorDown(t *testing.T) {
	t.Parallel()
	r := newRig(t, harness.New(t), 2, 2)
	r.startServe()
	filler := r.startFiller(rigPoP)
	r.plan("t1", "t2")
	r.settle("t1", "t2")
	r.serve.Kill()
	const scheduled = `{"version":2,"prefix":"/%s/","reason":"takedown","starts_at":%q}`
	r.publishPurge(scheduled, "t2", time.Now().Add(time.Hour).Format(time.RFC3339))
	r.publishPurge(`{"version":2,"prefix":"/t2/","reason":"takedown","region":"elsewhere"}`)
	start := time.Now().Add(2 * time.Second)
	r.publishPurge(scheduled, "t1", start.Format(time.RFC3339Nano))

	filler.Until("t1 to be deleted", func() bool { return len(r.stored(rigPoP, r.files("t1"))) == 0 })
	if time.Now().Before(start) {
		t.Error("t1 was deleted before its purge started")
	}
	r.expect("t1", http.StatusGone)
	r.serve.Restart()
	r.await("the started purge alone to be acknowledged", `count(*) = 2 AND count(acknowledged_at) = 1 FROM purge_ack`)
	r.expect("t2", http.StatusOK)
}

func TestNoPurgeIsSkippedInATopicRecreatedWhileTheAdvisorWasOff(t *testing.T) {
	t.Parallel()
	r := newRig(t, harness.New(t), 4, 4)
	r.startServe()
	r.serve.Await("/readyz")
	r.publishPurge(`{"title_id":"t1","reason":"takedown"}`)
	events := r.Bus()
	r.await("the purge and its acceptance to be read", `EXISTS (SELECT FROM topic_offset WHERE topic = $1 AND next_offset = 2)`, events.PurgeTopic())
	r.serve.Kill()

	dropTopics(t, r.kafkaAdmin(), []string{events.PurgeTopic()})
	testenv.EventuallyNil(t, func() error {
		fresh := events.Only(events.PurgeTopic())
		defer fresh.Close()
		if _, err := fresh.Partitions(t.Context(), events.PurgeTopic()); err == nil {
			return fmt.Errorf("%s still exists", events.PurgeTopic())
		}
		return fresh.EnsureTopics(t.Context(), events.PurgeTopic())
	})
	for _, title := range []string{"t2", "t3", "t4"} {
		r.publishPurge(`{"title_id":%q,"reason":"takedown"}`, title)
	}
	r.serve.Restart()
	r.await("all four purges", `count(DISTINCT title_id) = 4 FROM cache_purge_directive`)
}

func TestAPurgeOutlivesARestoredDatabaseAndAWipedDisk(t *testing.T) {
	t.Parallel()
	for _, advisor := range []string{"running", "restarted"} {
		t.Run(advisor, func(t *testing.T) {
			t.Parallel()
			r := newRig(t, harness.New(t), 3, 3)
			r.startServe()
			filler := r.startFiller(rigPoP, "--misses", "all")
			r.plan("t1", "t2")
			r.settle("t1", "t2")
			r.Advisor(awaited(takedown("t3"))...)
			restore := r.backUp()
			r.Advisor(awaited(takedown("t1"))...)
			r.Advisor("purge", "revoke", harness.Value[string](r.Site, `SELECT purge_id FROM cache_purge_directive WHERE title_id = 't3'`))
			r.await("the outbox to empty", `NOT EXISTS (SELECT FROM outbox)`)
			fetched := r.origin.Requests("/t1/")

			filler.Kill()
			if advisor == "restarted" {
				r.serve.Kill()
			}
			restore()
			if advisor == "restarted" {
				r.serve.Restart()
			}
			r.wipe(rigPoP)
			r.neverServes(rigPoP, "t1")
			r.settle("t2")
			r.expectPurged("t1")
			r.expect("t3", http.StatusOK)
			if r.origin.Requests("/t1/") > fetched {
				t.Error("the purged title was fetched again")
			}
		})
	}
}

func TestForgedEventsNeitherAcknowledgeNorLiftAPurge(t *testing.T) {
	t.Parallel()
	r := newRig(t, harness.New(t), 2, 2, "up", "down")
	r.startServe()
	up := r.startFiller("up", "--misses", "all")
	down := r.startFiller("down")
	r.await("both to have signed", `count(*) = 2 FROM signing_appliance`)
	down.Kill()
	r.publishPurge(`{"id":"p","title_id":"t1","reason":"takedown"}`)
	r.await("one acknowledgement", `count(acknowledged_at) = 1 FROM purge_ack`)

	events := r.Bus()
	const ack = `{"appliance_id":"down","at":"2026-01-01T00:00:00Z","seq":1,"acks":[{"purge_id":"p","seq":1}]%s}`
	for _, signature := range []string{"", `,"signature":"AAAA"`} {
		publish(t, events, bus.Message{Topic: events.StatusTopic(), Value: fmt.Appendf(nil, ack, signature)})
	}
	r.publishPurge(`{"id":"p","seq":9,"title_id":"t1","reason":"takedown","revoked":true}`)
	r.publishPurge(`{"id":"p","seq":9,"title_id":"t1","reason":"takedown","expires_at":"2000-01-01T00:00:00Z"}`)
	r.await("all four to be rejected", `count(*) = 4 FROM rejected_event`)
	up.Until("the filler to read them", func() bool {
		_, metrics := harness.Get(up.URL + "/metrics")
		return strings.Contains(string(metrics), "\nfiller_forged_events_total 2\n")
	})
	if err := r.answers("up", "t1", http.StatusGone); err != nil {
		t.Error(err)
	}
	if r.count(`purge_ack JOIN purges_in_force(now()) USING (purge_id) WHERE appliance_id = 'down' AND acknowledged_at IS NULL`) != 1 {
		t.Error("the purge is no longer awaited of the appliance that is down")
	}
}

func TestWaitBoundsTheWholeCommand(t *testing.T) {
	t.Parallel()
	// A listener that never accepts is what a frozen server looks like.
	frozen, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { frozen.Close() })
	r := newRig(t, harness.New(t), 1, 1)
	for flag, want := range map[string]string{
		"--database-url=postgres://" + frozen.Addr().String() + "/x?connect_timeout=3600": "may not be recorded",
		"--kafka-brokers=" + frozen.Addr().String():                                       "purge",
	} {
		command := harness.Start(t, r.Command("advisor", append(takedown("t1"), "--wait", "1s", flag)...))
		testenv.Eventually(t, "the command to end", func() bool { return !command.Running() })
		if command.Wait() == 0 || !strings.Contains(command.Log(), want) {
			t.Errorf("with %s it said: %s", flag, command.Log())
		}
	}
}

func TestARunFrozenInItsCommitHoldsUpNoPurge(t *testing.T) {
	t.Parallel()
	r := newRig(t, harness.New(t), 2, 2)
	r.startServe()
	r.startFiller(rigPoP)
	r.plan("t1")
	r.settle("t1")

	// The trigger holds the run where it writes the queue, until it has been frozen.
	r.Exec(`
		CREATE TABLE gate ();
		CREATE FUNCTION pass_gate() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
			WHILE NEW.title_id = 't2' AND NOT EXISTS (SELECT FROM gate) LOOP PERFORM pg_sleep(0.05); END LOOP;
			RETURN NULL;
		END $$;
		CREATE TRIGGER pass_gate AFTER INSERT ON pop_fill_queue FOR EACH ROW EXECUTE FUNCTION pass_gate()`)
	run := harness.Start(t, r.Command("advisor", r.watched("t1", "t2")...))
	r.await("the run to reach its commit", `EXISTS (SELECT FROM pg_stat_activity WHERE datname = current_database() AND wait_event = 'PgSleep')`)
	run.Signal(syscall.SIGSTOP)
	r.Exec(`INSERT INTO gate DEFAULT VALUES`)

	r.Advisor(awaited(takedown("t1"))...)
	r.fillers[rigPoP].Stop()
	r.await("its last report of health", `NOT serving FROM appliance_health`)
	run.Signal(syscall.SIGCONT)
	r.fillers[rigPoP].Restart()
	r.settle("t2")
	r.expectPurged("t1")
}
