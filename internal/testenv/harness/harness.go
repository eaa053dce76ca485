// Package harness runs the real advisor and filler programs for tests and
// benchmarks, against the Postgres and Kafka of package testenv.
package harness

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"cacheadvisor/internal/shared/bus"
	"cacheadvisor/internal/testenv"
)

// A Site is one installation: a database, a set of topics, and an address for
// its control plane. Change its fields before starting anything.
type Site struct {
	DatabaseURL string
	Brokers     []string
	TopicPrefix string
	// AdvisorURL is where Serve listens and fillers call.
	AdvisorURL string
	// Env is further variables for every program, each as NAME=value.
	Env []string

	t    testing.TB
	pool *pgxpool.Pool
}

// New returns a site with a migrated database and topics of its own.
func New(t testing.TB) *Site {
	t.Helper()
	brokers, prefix := testenv.Kafka(t)
	return Attach(t, testenv.Database(t), brokers, prefix)
}

// Attach returns a site on services that the caller provides.
func Attach(t testing.TB, databaseURL string, brokers []string, topicPrefix string) *Site {
	t.Helper()
	pool, err := pgxpool.New(context.Background(), databaseURL)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(pool.Close)
	return &Site{
		DatabaseURL: databaseURL, Brokers: brokers, TopicPrefix: topicPrefix,
		AdvisorURL: "http://" + testenv.FreeAddress(t), t: t, pool: pool,
	}
}

// Command prepares "advisor" or "filler" with the site's settings. A filler is
// not told of the database.
func (s *Site) Command(program string, args ...string) *exec.Cmd {
	s.t.Helper()
	cmd := Command(s.t, program, args...)
	cmd.Env = append(cmd.Env, "ADVISOR_URL="+s.AdvisorURL,
		"ADVISOR_KAFKA_BROKERS="+strings.Join(s.Brokers, ","), "ADVISOR_KAFKA_TOPIC_PREFIX="+s.TopicPrefix)
	if program == "advisor" {
		cmd.Env = append(cmd.Env, "ADVISOR_DATABASE_URL="+s.DatabaseURL)
	}
	cmd.Env = append(cmd.Env, s.Env...)
	return cmd
}

// Result is how a program ended.
type Result struct {
	Stdout, Stderr string
	ExitCode       int
}

// Run runs a command to its end, which may be a failure.
func Run(t testing.TB, cmd *exec.Cmd) Result {
	t.Helper()
	var stdout, stderr bytes.Buffer
	cmd.Stdout = &stdout
	cmd.Stderr = &stderr
	if err := cmd.Run(); err != nil && !errors.As(err, new(*exec.ExitError)) {
		t.Fatalf("run %s: %v", commandLine(cmd), err)
	}
	checkForCrash(t, cmd, stderr.String())
	return Result{stdout.String(), stderr.String(), cmd.ProcessState.ExitCode()}
}

// Output runs a command that must succeed, and returns its standard output.
func Output(t testing.TB, cmd *exec.Cmd) string {
	t.Helper()
	result := Run(t, cmd)
	if result.ExitCode != 0 {
		t.Fatalf("%s exited with %d:\n%s%s", commandLine(cmd), result.ExitCode, result.Stdout, result.Stderr)
	}
	return result.Stdout
}

// Advisor runs an advisor command that must succeed, and returns its standard output.
func (s *Site) Advisor(args ...string) string {
	s.t.Helper()
	return Output(s.t, s.Command("advisor", args...))
}

// Import runs 'advisor import' on the text of a CSV file.
func (s *Site) Import(kind, csv string) {
	s.t.Helper()
	path := filepath.Join(s.t.TempDir(), kind+".csv")
	if err := os.WriteFile(path, []byte(csv), 0o644); err != nil {
		s.t.Fatal(err)
	}
	s.Advisor("import", kind, path)
}

// Serve starts 'advisor serve --no-schedule' and waits until it answers.
// Later flags win, so args may hold --no-schedule=false.
func (s *Site) Serve(args ...string) *Process {
	s.t.Helper()
	args = slices.Concat([]string{"serve", "--no-schedule", "--listen", strings.TrimPrefix(s.AdvisorURL, "http://")}, args)
	p := Start(s.t, s.Command("advisor", args...))
	p.URL = s.AdvisorURL
	p.Await("/healthz")
	return p
}

// Filler describes a 'filler run --ignore-window'.
type Filler struct {
	Appliance, Origin string
	// Store and Address are made up if empty.
	Store, Address string
	Args           []string
}

// StartFiller returns at once. Await("/readyz") waits until it serves.
func (s *Site) StartFiller(f Filler) *Process {
	s.t.Helper()
	store := cmp.Or(f.Store, s.t.TempDir())
	address := cmp.Or(f.Address, testenv.FreeAddress(s.t))
	p := Start(s.t, s.Command("filler", slices.Concat([]string{
		"run", "--appliance", f.Appliance, "--store", store, "--origin", f.Origin, "--listen", address, "--ignore-window",
	}, f.Args)...))
	p.URL = "http://" + address
	return p
}

// Bus connects to the site's topics.
func (s *Site) Bus() *bus.Bus {
	s.t.Helper()
	b, err := bus.Open(bus.Config{Brokers: s.Brokers, TopicPrefix: s.TopicPrefix})
	if err != nil {
		s.t.Fatal(err)
	}
	s.t.Cleanup(b.Close)
	return b
}

// Pool is connected to the database that the site was made with, whatever
// DatabaseURL has been changed to.
func (s *Site) Pool() *pgxpool.Pool { return s.pool }

// Exec runs a statement that must succeed.
func (s *Site) Exec(sql string, args ...any) {
	s.t.Helper()
	if _, err := s.pool.Exec(context.Background(), sql, args...); err != nil {
		s.t.Fatalf("%s: %v", sql, err)
	}
}

// Column returns the rows of a query with one column.
func Column[T any](s *Site, sql string, args ...any) []T {
	s.t.Helper()
	rows, _ := s.pool.Query(context.Background(), sql, args...) // CollectRows reports the error
	values, err := pgx.CollectRows(rows, pgx.RowTo[T])
	if err != nil {
		s.t.Fatalf("%s: %v", sql, err)
	}
	return values
}

// Value returns the one value of a query.
func Value[T any](s *Site, sql string, args ...any) T {
	s.t.Helper()
	values := Column[T](s, sql, args...)
	if len(values) != 1 {
		s.t.Fatalf("%s: got %d rows, want 1", sql, len(values))
	}
	return values[0]
}
