// Package bench sets each figure beside a peer's from the same run.
// docs/performance.md has the results.
package bench

import (
	"fmt"
	"os"
	"os/exec"
	"slices"
	"strings"
	"testing"
	"time"
)

// cost is what a command took. Times are in seconds.
type cost struct {
	wall, cpu, peakMiB float64
	stdout             string
}

// measure runs a command that must succeed. Its memory is watched in /proc, since
// the peak that wait4 gives is never less than that of the process that started it.
func measure(b *testing.B, cmd *exec.Cmd) (c cost) {
	b.Helper()
	var stdout, stderr strings.Builder
	cmd.Stdout, cmd.Stderr = &stdout, &stderr
	started, ended := time.Now(), make(chan error, 1)
	if err := cmd.Start(); err != nil {
		b.Fatal(err)
	}
	pid := cmd.Process.Pid
	go func() { ended <- cmd.Wait() }()
	for {
		select {
		case <-time.After(20 * time.Millisecond):
			c.peakMiB = max(c.peakMiB, peakMiB(pid))
		case err := <-ended:
			if err != nil {
				b.Fatalf("%s: %v\n%s", cmd, err, &stderr)
			}
			c.wall, c.stdout = time.Since(started).Seconds(), stdout.String()
			c.cpu = (cmd.ProcessState.UserTime() + cmd.ProcessState.SystemTime()).Seconds()
			return c
		}
	}
}

// peakMiB returns the most memory that a running process has had resident, or 0 where there is no /proc.
func peakMiB(pid int) (mebibytes float64) {
	status, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", pid))
	_, peak, _ := strings.Cut(string(status), "VmHWM:")
	fmt.Sscan(peak, &mebibytes)
	return mebibytes / 1024
}

func quantile(values []float64, q float64) float64 {
	slices.Sort(values)
	return values[int(q*float64(len(values)))]
}

func median(values []float64) float64 { return quantile(values, 0.5) }
