// Package testenv gives tests a real Postgres and a real Kafka protocol, with
// no set-up and without ever skipping; see docs/testing.md. Each comes from the
// environment if it names one, else from a container if Docker answers, else
// from the embedded stack.
//
// It imports neither db nor internal/shared, so that their tests can use it.
package testenv

import (
	"crypto/rand"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"
)

// Patience is how long a test waits for something that should happen at once.
// It is sized for an overloaded machine.
const Patience = 90 * time.Second

// A service is a server that all the tests of a process share.
type service struct {
	address string
	source  string // for the log
}

// shared returns a function that finds or starts a service on its first call.
// Nothing has to stop it: each kind ends with the tests, even if they are killed.
func shared(name, variable string, container, embedded func() (service, error)) func(testing.TB) service {
	start := sync.OnceValues(func() (service, error) {
		if address := os.Getenv(variable); address != "" {
			return service{address, "$" + variable}, nil
		}
		choice := os.Getenv("ADVISOR_TEST_SERVICES")
		switch {
		case useContainers():
			return container()
		case choice == "embedded", choice == "":
			return embedded()
		default:
			return service{}, fmt.Errorf("$ADVISOR_TEST_SERVICES is %q, and not containers or embedded", choice)
		}
	})
	var announce sync.Once
	return func(t testing.TB) service {
		t.Helper()
		s, err := start()
		if err != nil {
			t.Fatalf("start %s: %v", name, err)
		}
		announce.Do(func() { fmt.Fprintf(os.Stderr, "testenv: %s from %s\n", name, s.source) })
		return s
	}
}

// uniqueName is fit for a database and for the start of a topic.
func uniqueName() string { return "test" + strings.ToLower(rand.Text()[:12]) }

// Tool returns the path of an outside program. Without it the test is skipped,
// except in CI, which has to install what the tests use.
func Tool(t testing.TB, name string) string {
	t.Helper()
	// Debian keeps servers in sbin, which is not on an ordinary user's PATH.
	for _, candidate := range []string{name, filepath.Join("/usr/sbin", name)} {
		if path, err := exec.LookPath(candidate); err == nil {
			return path
		}
	}
	if os.Getenv("CI") != "" {
		t.Fatalf("%s is not installed: add its package to .ci/run", name)
	}
	t.Skipf("%s is not installed", name)
	return ""
}

// RealData returns a path in the folder of real data sets. Without that folder the
// test is skipped, except in CI, where a skip would hide that nothing was measured.
// With -short the test is always skipped.
func RealData(t testing.TB, elem ...string) string {
	t.Helper()
	if testing.Short() {
		t.Skip("-short leaves out the real data sets")
	}
	dir := os.Getenv("ADVISOR_REAL_DATA")
	if dir == "" && os.Getenv("CI") != "" {
		t.Fatal("CI is set and ADVISOR_REAL_DATA is not: name the folder of real data sets, or run with -short")
	}
	if dir == "" {
		t.Skip("ADVISOR_REAL_DATA is not set")
	}
	path := filepath.Join(dir, filepath.Join(elem...))
	if _, err := os.Stat(path); err != nil {
		t.Fatalf("a real data set is missing: %v", err)
	}
	return path
}

// Eventually polls until done returns true, and fails the test after Patience.
func Eventually(t testing.TB, what string, done func() bool) {
	t.Helper()
	if !poll(done) {
		t.Fatalf("waited %v in vain for %s", Patience, what)
	}
}

// EventuallyNil polls until check returns nil, and fails the test with its last error after Patience.
func EventuallyNil(t testing.TB, check func() error) {
	t.Helper()
	var err error
	if !poll(func() bool { err = check(); return err == nil }) {
		t.Fatalf("after %v: %v", Patience, err)
	}
}

func poll(done func() bool) bool {
	deadline := time.Now().Add(Patience)
	for pause := 2 * time.Millisecond; !done(); pause = min(2*pause, 100*time.Millisecond) {
		if time.Now().After(deadline) {
			return false
		}
		time.Sleep(pause)
	}
	return true
}
