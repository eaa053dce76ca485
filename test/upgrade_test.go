package test

import (
	"fmt"
	"net"
	"net/http"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"cacheadvisor/internal/shared/bus"
	"cacheadvisor/internal/testenv"
	"cacheadvisor/internal/testenv/harness"
)

const firstRelease = "ea4d4c5"

// buildReleasedFiller builds the filler of the first release from the repository's history.
func buildReleasedFiller(t *testing.T) string {
	git := testenv.Tool(t, "git")
	if exec.Command(git, "cat-file", "-e", firstRelease).Run() != nil {
		t.Skip("this copy of the repository lacks commit " + firstRelease)
	}
	dir := t.TempDir()
	for _, args := range [][]string{
		{git, "-C", "..", "archive", "-o", dir + "/source.tar", firstRelease},
		{"tar", "-C", dir, "-xf", dir + "/source.tar"},
		{"go", "build", "-C", dir, "-ldflags=-s -w", "-o", "filler", "./cmd/filler"},
	} {
		if output, err := exec.Command(args[0], args[1:]...).CombinedOutput(); err != nil {
			t.Fatalf("%s: %v\n%s", args, err, output)
		}
	}
	return filepath.Join(dir, "filler")
}

func TestAReleasedFillerWorksUntilItIsUpgraded(t *testing.T) {
	t.Parallel()
	released := buildReleasedFiller(t)
	r := newRig(t, harness.New(t), 5, 5)
	r.startServe()
	r.stores[rigPoP] = t.TempDir()
	address := testenv.FreeAddress(t)
	start := func(program string) {
		cmd := r.Command("filler", "run", "--appliance", rigPoP, "--store", r.stores[rigPoP], "--origin", r.origin.URL,
			"--listen", address, "--ignore-window", "--sync-interval", "250ms")
		if program != "" {
			cmd.Path = program
		}
		r.fillers[rigPoP] = harness.Start(t, cmd)
		r.fillers[rigPoP].URL = "http://" + address
		r.fillers[rigPoP].Await("/readyz")
	}
	start(released)
	r.plan("t1", "t2", "t3", "t4")
	r.settle("t1", "t2", "t3", "t4")
	r.expect("t5", http.StatusOK)

	t.Log("it obeys signed purges and revocations, and its unsigned acknowledgements count")
	r.Advisor(awaited(takedown("t1"))...)
	r.Advisor(awaited(takedown("t2"))...)
	r.expectPurged("t2")
	r.Advisor("purge", "revoke", harness.Value[string](r.Site, `SELECT purge_id FROM cache_purge_directive WHERE title_id = 't2'`))
	r.settle("t2")

	t.Log("it hears of a scheduled purge only at its start")
	const scheduled = `{"version":2,"title_id":%q,"reason":"takedown","starts_at":%q}`
	r.publishPurge(scheduled, "t3", time.Now().Add(time.Hour).Format(time.RFC3339))
	r.publishPurge(scheduled, "t4", time.Now().Add(2*time.Second).Format(time.RFC3339))
	r.await("t4's acknowledgement", `count(acknowledged_at) = 3 FROM purge_ack`)
	r.expectPurged("t4")
	r.expect("t3", http.StatusOK)

	t.Log("once upgraded, it is never again believed unsigned")
	r.fillers[rigPoP].Stop()
	start("")
	r.expectPurged("t1")
	r.await("a signed report", `EXISTS (SELECT FROM signing_appliance)`)
	events := r.Bus()
	unsigned := fmt.Appendf(nil, `{"appliance_id":%q,"at":"2026-01-01T00:00:00Z","seq":1}`, rigPoP)
	publish(t, events, bus.Message{Topic: events.StatusTopic(), Value: unsigned})
	r.await("its rejection", `EXISTS (SELECT FROM rejected_event WHERE cause LIKE '%unsigned%')`)
}

// behindPgBouncer returns the URL of a database through PgBouncer in transaction mode.
func behindPgBouncer(t *testing.T, databaseURL string) string {
	pgbouncer := testenv.Tool(t, "pgbouncer")
	database, err := url.Parse(databaseURL)
	if err != nil {
		t.Fatal(err)
	}
	address := testenv.FreeAddress(t)
	host, port, _ := net.SplitHostPort(address)
	target := fmt.Sprintf("host=%s port=%s user=%s", database.Hostname(), database.Port(), database.User.Username())
	if password, _ := database.User.Password(); password != "" {
		target += " password=" + password
	}
	// Taking the server connections in turn exposes any state that a session was meant to keep.
	settings := []string{
		"[databases]", "* = " + target, "[pgbouncer]", "listen_addr = " + host, "listen_port = " + port, "unix_socket_dir =",
		"auth_type = any", "pool_mode = transaction", "default_pool_size = 8", "server_round_robin = 1",
	}
	if os.Getuid() == 0 {
		settings = append(settings, "user = nobody")
	}
	path := filepath.Join(t.TempDir(), "pgbouncer.ini")
	if err := os.WriteFile(path, []byte(strings.Join(settings, "\n")+"\n"), 0o644); err != nil {
		t.Fatal(err)
	}
	harness.Start(t, exec.Command(pgbouncer, path)).Until("PgBouncer to listen", func() bool {
		conn, err := net.Dial("tcp", address)
		return err == nil && conn.Close() == nil
	})
	database.Host = address
	database.RawQuery = "sslmode=disable"
	return database.String()
}

func TestTheWholeJobWorksBehindPgBouncer(t *testing.T) {
	t.Parallel()
	brokers, prefix := testenv.Kafka(t)
	site := harness.Attach(t, testenv.EmptyDatabase(t), brokers, prefix)
	pooled := behindPgBouncer(t, site.DatabaseURL)
	site.DatabaseURL = pooled
	site.Advisor("migrate")
	site.Advisor("migrate")
	r := newRig(t, site, 3, 3)
	r.startServe()
	r.startFiller(rigPoP)
	r.plan("t1")
	r.settle("t1")
	for _, mode := range []string{"exec", "simple_protocol"} {
		site.DatabaseURL = pooled + "&default_query_exec_mode=" + mode
		r.plan("t1", "t2")
	}
	r.settle("t1", "t2")
	r.Advisor(awaited(takedown("t1"))...)
	r.publishPurge(`{"title_id":"t2","reason":"takedown"}`)
	r.await("both acknowledgements", `count(acknowledged_at) = 2 FROM purge_ack`)
	r.Advisor("status")
	if held := r.count(`pg_locks l JOIN pg_stat_activity a USING (pid) WHERE locktype = 'advisory' AND datname = current_database() AND state = 'idle'`); held > 0 {
		t.Errorf("%d locks were left on PgBouncer's connections", held)
	}
	if log := r.serve.Log(); strings.Contains(log, "SQLSTATE") {
		t.Errorf("Postgres refused something:\n%s", log)
	}
}
