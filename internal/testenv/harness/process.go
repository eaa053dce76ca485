package harness

import (
	"bytes"
	"fmt"
	"io"
	"net/http"
	"os/exec"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"cacheadvisor/internal/testenv"
)

// A Process is a program in the background, which can be ended and started
// again. It is killed when the test ends, and a failed test shows its log.
type Process struct {
	// URL is where it listens, if it does.
	URL string

	t      testing.TB
	cmd    *exec.Cmd
	exited chan struct{}
	log    logBuffer
}

// Start runs a command in the background.
func Start(t testing.TB, cmd *exec.Cmd) *Process {
	t.Helper()
	p := &Process{t: t}
	p.start(cmd)
	t.Cleanup(func() {
		const shown = 40
		p.Kill()
		checkForCrash(t, cmd, p.Log())
		if t.Failed() {
			lines := strings.Split(p.Log(), "\n")
			t.Logf("the log of %s ends:\n%s", commandLine(cmd), strings.Join(lines[max(0, len(lines)-shown):], "\n"))
		}
	})
	return p
}

func (p *Process) start(cmd *exec.Cmd) {
	p.t.Helper()
	cmd.Stdout = &p.log
	cmd.Stderr = &p.log
	if err := cmd.Start(); err != nil {
		p.t.Fatalf("start %s: %v", commandLine(cmd), err)
	}
	exited := make(chan struct{})
	p.cmd = cmd
	p.exited = exited
	go func() {
		_ = cmd.Wait() // ProcessState has the outcome
		close(exited)
	}()
}

// Restart kills the program, unless it has ended, and starts it with the same arguments.
func (p *Process) Restart() {
	p.t.Helper()
	p.Kill()
	fmt.Fprintln(&p.log, "--- restart")
	p.start(&exec.Cmd{Path: p.cmd.Path, Args: p.cmd.Args, Env: p.cmd.Env, Dir: p.cmd.Dir, SysProcAttr: p.cmd.SysProcAttr})
}

// PID returns the id of the current process.
func (p *Process) PID() int { return p.cmd.Process.Pid }

// Signal does nothing to a program that has ended.
func (p *Process) Signal(signal syscall.Signal) { _ = p.cmd.Process.Signal(signal) }

// Kill sends SIGKILL and waits for the end.
func (p *Process) Kill() {
	p.Signal(syscall.SIGKILL)
	<-p.exited
}

// Stop sends SIGTERM, and fails the test unless the program then exits with 0.
func (p *Process) Stop() {
	p.t.Helper()
	p.Signal(syscall.SIGTERM)
	if code := p.Wait(); code != 0 {
		p.t.Fatalf("%s exited with %d on SIGTERM", commandLine(p.cmd), code)
	}
}

// Wait returns the exit code, and fails the test if the program does not end.
func (p *Process) Wait() int {
	p.t.Helper()
	select {
	case <-p.exited:
	case <-time.After(testenv.Patience):
		p.t.Fatalf("%s has not ended after %v", commandLine(p.cmd), testenv.Patience)
	}
	return p.cmd.ProcessState.ExitCode()
}

// Running reports whether the program has yet to end.
func (p *Process) Running() bool {
	select {
	case <-p.exited:
		return false
	default:
		return true
	}
}

// Log returns both its outputs, over all its starts.
func (p *Process) Log() string { return p.log.String() }

// Until polls until done returns true, and fails the test at once if the program ends.
func (p *Process) Until(what string, done func() bool) {
	p.t.Helper()
	testenv.Eventually(p.t, what, func() bool {
		running := p.Running()
		if done() {
			return true
		}
		if !running {
			p.t.Fatalf("%s ended while the test waited for %s", commandLine(p.cmd), what)
		}
		return false
	})
}

// Await waits until a path answers 200.
func (p *Process) Await(path string) {
	p.t.Helper()
	p.Until(p.URL+path+" to answer 200", func() bool {
		status, _ := Get(p.URL + path)
		return status == http.StatusOK
	})
}

var client = &http.Client{Timeout: testenv.Patience, Transport: &http.Transport{}}

// Get returns the status and body of a URL. The status is 0 if no whole answer came.
func Get(url string) (status int, body []byte) {
	response, err := client.Get(url)
	if err != nil {
		return 0, nil
	}
	defer response.Body.Close()
	body, err = io.ReadAll(response.Body)
	if err != nil {
		return 0, body
	}
	return response.StatusCode, body
}

type logBuffer struct {
	mu   sync.Mutex
	text bytes.Buffer
}

func (l *logBuffer) Write(p []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.text.Write(p)
}

func (l *logBuffer) String() string {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.text.String()
}
