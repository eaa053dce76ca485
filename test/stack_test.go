package test

import (
	"fmt"
	"net"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"cacheadvisor/internal/shared/bus"
	"cacheadvisor/internal/testenv"
	"cacheadvisor/internal/testenv/harness"
)

// A localStack is a running 'advisor stack'.
type localStack struct {
	*harness.Process
	t                   *testing.T
	env                 string // the file
	databaseURL, broker string
}

// startStack runs cmd, an 'advisor stack' on dir, and waits until it is ready.
func startStack(t *testing.T, dir string, cmd *exec.Cmd) *localStack {
	s := &localStack{t: t, env: filepath.Join(dir, "env")}
	// Runs after the kill, and before the folder is deleted.
	t.Cleanup(s.awaitGone)
	s.Process = harness.Start(t, cmd)
	s.awaitReady()
	return s
}

func stackCommand(t *testing.T, dir string) *exec.Cmd {
	return harness.Command(t, "advisor", "stack", "--dir", dir, "--no-sync")
}

func (s *localStack) awaitReady() {
	s.t.Helper()
	s.Until("the env file", func() bool { return exists(s.env) })
	settings := harness.Output(s.t, exec.Command("sh", "-c", `. "$0" && printenv ADVISOR_DATABASE_URL ADVISOR_KAFKA_BROKERS`, s.env))
	s.databaseURL, s.broker, _ = strings.Cut(strings.TrimSpace(settings), "\n")
}

// awaitGone relies on the lock that every process of the stack's Postgres holds on its folder.
func (s *localStack) awaitGone() {
	s.t.Helper()
	folder, err := os.Open(filepath.Join(filepath.Dir(s.env), "postgres"))
	if err != nil {
		s.t.Fatal(err)
	}
	defer folder.Close()
	testenv.Eventually(s.t, "Postgres to end", func() bool {
		return syscall.Flock(int(folder.Fd()), syscall.LOCK_EX|syscall.LOCK_NB) == nil
	})
	// Closing alone would leave the lock with any child that is being forked just now.
	syscall.Flock(int(folder.Fd()), syscall.LOCK_UN)
	if exists(s.env) {
		s.t.Error("the env file has outlived the stack")
	}
}

func (s *localStack) site() *harness.Site {
	return harness.Attach(s.t, s.databaseURL, []string{s.broker}, bus.DefaultTopicPrefix)
}

func (s *localStack) postgresAddress() string {
	u, _ := url.Parse(s.databaseURL)
	return u.Host
}

func exists(path string) bool {
	_, err := os.Stat(path)
	return err == nil
}

func TestStackKeepsItsDataAndLeavesNothingRunning(t *testing.T) {
	t.Parallel()
	// Closed to the account that runs Postgres under root, and awkward for a shell and a socket.
	parent := filepath.Join(t.TempDir(), "it's $closed", strings.Repeat("long", 40))
	if err := os.MkdirAll(parent, 0o700); err != nil {
		t.Fatal(err)
	}
	dir := filepath.Join(parent, "stack")
	stack := startStack(t, dir, stackCommand(t, dir))
	// Nothing has been migrated or created by hand.
	stack.site().Advisor("purge", "--title", "t1", "--reason", "takedown")

	second := harness.Run(t, stackCommand(t, dir))
	if second.ExitCode == 0 || !strings.Contains(second.Stderr, "already running") || !exists(stack.env) {
		t.Fatalf("a second stack on the folder: %+v", second)
	}

	checkData := func(when string) {
		t.Helper()
		site := stack.site()
		events := site.Bus()
		end, err := events.End(t.Context(), events.PurgeTopic())
		purges := harness.Value[int](site, `SELECT count(*) FROM cache_purge_directive`)
		if err != nil || end[0] != 1 || purges != 1 {
			t.Fatalf("after %s: %d purges in Postgres and %v in Kafka (%v), want one in each", when, purges, end, err)
		}
	}

	// Postgres' port is taken while the stack is down.
	stack.Kill()
	stack.awaitGone()
	squatter, err := net.Listen("tcp", stack.postgresAddress())
	if err != nil {
		t.Fatalf("Postgres has outlived SIGKILL: %v", err)
	}
	defer squatter.Close()
	stack.Restart()
	stack.awaitReady()
	checkData("SIGKILL")

	before := fmt.Sprint(stack.databaseURL, stack.broker)
	stack.Stop()
	if exists(stack.env) || exists(filepath.Join(dir, "postgres/data/postmaster.pid")) {
		t.Fatal("the env file or Postgres has outlived SIGTERM")
	}
	stack.Restart()
	stack.awaitReady()
	checkData("SIGTERM")
	if after := fmt.Sprint(stack.databaseURL, stack.broker); after != before {
		t.Errorf("the addresses moved from %s to %s although they were free", before, after)
	}
}

func TestStackRunsAsAnOrdinaryUserAndEndsWithPostgres(t *testing.T) {
	t.Parallel()
	// The parents of t.TempDir are closed to other users.
	home, err := os.MkdirTemp("", "cacheadvisor-test-")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { os.RemoveAll(home) })
	dir := filepath.Join(home, "stack")
	cmd := stackCommand(t, dir)
	if os.Geteuid() == 0 {
		const nobody = 65534
		harness.Output(t, exec.Command("cp", cmd.Path, home))
		harness.Output(t, exec.Command("chown", "-R", fmt.Sprint(nobody), home))
		cmd.Path, cmd.Dir, cmd.Env = filepath.Join(home, "advisor"), home, append(cmd.Env, "HOME="+home)
		cmd.SysProcAttr.Credential = &syscall.Credential{Uid: nobody, Gid: nobody}
	}
	stack := startStack(t, dir, cmd)
	stack.site().Advisor("status")

	var postmaster int
	pidFile, _ := os.ReadFile(filepath.Join(dir, "postgres/data/postmaster.pid"))
	if _, err := fmt.Sscan(string(pidFile), &postmaster); err != nil {
		t.Fatal(err)
	}
	syscall.Kill(postmaster, syscall.SIGQUIT)
	if code := stack.Wait(); code == 0 || !strings.Contains(stack.Log(), "Postgres server has stopped") || exists(stack.env) {
		t.Errorf("without Postgres the stack exited with %d", code)
	}
}

func TestStackSparesAFolderThatIsNotItsOwn(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	precious := filepath.Join(dir, "env", "bin")
	if err := os.MkdirAll(precious, 0o755); err != nil {
		t.Fatal(err)
	}
	result := harness.Run(t, stackCommand(t, dir))
	if result.ExitCode == 0 || !strings.Contains(result.Stderr, "choose another folder") || !exists(precious) {
		t.Errorf("got %+v", result)
	}
}
