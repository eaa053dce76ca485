package harness

import (
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"runtime/debug"
	"slices"
	"strings"
	"sync"
	"testing"
)

// build puts the programs beside the test binary, where 'go test' deletes them.
// They have the race detector if the tests do.
var build = sync.OnceValues(func() (string, error) {
	self, err := os.Executable()
	if err != nil {
		return "", err
	}
	dir := filepath.Join(filepath.Dir(self), "programs") + "/"
	args := []string{"build", "-ldflags=-s -w", "-o", dir}
	if info, ok := debug.ReadBuildInfo(); ok && slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"}) {
		args = append(args, "-race")
	}
	if output, err := exec.Command("go", append(args, "cacheadvisor/cmd/...")...).CombinedOutput(); err != nil {
		return "", fmt.Errorf("%w\n%s", err, output)
	}
	return dir, touchSources()
})

// touchSources lists the module's folders. That shows 'go test' what the result
// depends on; it would otherwise repeat a cached pass after the programs changed.
func touchSources() error {
	root, err := exec.Command("go", "list", "-m", "-f", "{{.Dir}}").Output()
	if err != nil {
		return err
	}
	return filepath.WalkDir(strings.TrimSpace(string(root)), func(_ string, entry fs.DirEntry, err error) error {
		if err != nil || entry.IsDir() && strings.HasPrefix(entry.Name(), ".") {
			return fs.SkipDir
		}
		return nil
	})
}

// Command prepares "advisor" or "filler", built from this checkout. It inherits
// no setting that could lead it to an operator's services.
func Command(t testing.TB, program string, args ...string) *exec.Cmd {
	t.Helper()
	dir, err := build()
	if err != nil {
		t.Fatalf("build the programs: %v", err)
	}
	cmd := exec.Command(filepath.Join(dir, program), args...)
	cmd.Env = slices.DeleteFunc(os.Environ(), func(v string) bool {
		name, _, _ := strings.Cut(v, "=")
		return (strings.HasPrefix(name, "ADVISOR_") || strings.HasPrefix(name, "FILLER_")) &&
			name != "ADVISOR_POSTGRES_BIN" && name != "ADVISOR_MAVEN_REPOSITORY"
	})
	cmd.Env = append(cmd.Env, "ADVISOR_CONFIG="+os.DevNull, "FILLER_CONFIG="+os.DevNull)
	// The race detector would sleep for a second at every exit.
	cmd.Env = append(cmd.Env, "GORACE=atexit_sleep_ms=0")
	cmd.SysProcAttr = endWithParent()
	return cmd
}

func commandLine(cmd *exec.Cmd) string {
	return strings.Join(append([]string{filepath.Base(cmd.Path)}, cmd.Args[1:]...), " ")
}

func checkForCrash(t testing.TB, cmd *exec.Cmd, log string) {
	t.Helper()
	for _, sign := range []string{"WARNING: DATA RACE", "\npanic: ", "\nfatal error: "} {
		if at := strings.Index("\n"+log, sign); at >= 0 {
			t.Errorf("%s crashed or raced:\n%.6000s", commandLine(cmd), ("\n" + log)[at:])
		}
	}
}
