package test

import (
	"errors"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"cacheadvisor/internal/testenv"
	"cacheadvisor/internal/testenv/harness"
)

// spoil deletes one file, shortens another, and changes a byte of a third.
func spoil(paths []string) error {
	content, err := os.ReadFile(paths[2])
	if err != nil {
		return err
	}
	content[len(content)/2] ^= 1
	return errors.Join(os.Remove(paths[0]), os.Chmod(paths[1], 0o644), os.Truncate(paths[1], 10),
		os.Chmod(paths[2], 0o644), os.WriteFile(paths[2], content, 0o644))
}

func TestDamagedStoreIsFilledAgain(t *testing.T) {
	t.Parallel()
	for name, damage := range map[string]func(r *rig) error{
		"files spoiled": func(r *rig) error { return spoil(r.stored(rigPoP, r.files("t1"))) },
		"wiped": func(r *rig) error {
			return os.Rename(r.stores[rigPoP], filepath.Join(r.t.TempDir(), "gone"))
		},
		"index overwritten": func(r *rig) error {
			return os.WriteFile(filepath.Join(r.stores[rigPoP], "index"), r.files("t2")[0].Content[:500], 0o644)
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			r := newRig(t, harness.New(t), 3, 3)
			r.startServe()
			filler := r.startFiller(rigPoP)
			r.plan("t1", "t2", "t3")
			r.settle("t1", "t2", "t3")
			r.Advisor(awaited(takedown("t3"))...)

			for _, running := range []bool{true, false} {
				if !running {
					filler.Kill()
				}
				if err := damage(r); err != nil {
					t.Fatal(err)
				}
				if !running {
					filler.Restart()
				}
				// settle fails the test on any answer with wrong bytes.
				r.settle("t1", "t2")
				r.expectPurged("t3")
				filler.Until("the files to be back", func() bool { return len(r.stored(rigPoP, r.files("t1"))) == rigFiles })
			}
		})
	}
}

func TestDamageIsFoundWithoutAViewer(t *testing.T) {
	t.Parallel()
	r := newRig(t, harness.New(t), 1, 1)
	r.startServe()
	filler := r.startFiller(rigPoP)
	r.plan("t1")
	r.settle("t1")
	if err := spoil(r.stored(rigPoP, r.files("t1"))); err != nil {
		t.Fatal(err)
	}
	filler.Until("the files to be back", func() bool { return len(r.stored(rigPoP, r.files("t1"))) == rigFiles })
	r.settle("t1")
	if got := r.origin.Requests("/"); got != rigFiles+3 {
		t.Errorf("%d files were fetched, want %d and the three spoiled ones", got, rigFiles)
	}
}

func TestSecondFillerOnAStoreIsRefused(t *testing.T) {
	t.Parallel()
	r := newRig(t, harness.New(t), 1, 1)
	r.startServe()
	r.startFiller(rigPoP)
	release := r.stall("t1", func() { r.plan("t1") })
	second := r.StartFiller(harness.Filler{Appliance: rigPoP, Origin: r.origin.URL, Store: r.stores[rigPoP]})
	if code := second.Wait(); code == 0 || !strings.Contains(second.Log(), "another filler") {
		t.Errorf("the second filler exited with %d", code)
	}
	release()
	r.settle("t1")
}

// The disk is a small tmpfs that only the filler's own mount namespace has.
func TestFullDiskFailsFillsButNotPurges(t *testing.T) {
	t.Parallel()
	const diskBytes = 8 << 20
	disk := t.TempDir()
	onDisk := func(args ...string) []string {
		script := fmt.Sprintf(`mount -t tmpfs -o size=%d tmpfs "$0" && exec "$@"`, diskBytes)
		return slices.Concat([]string{"unshare", "--map-root-user", "--mount", "sh", "-c", script, disk}, args)
	}
	if output, err := exec.Command("unshare", onDisk("true")[1:]...).CombinedOutput(); err != nil {
		t.Skipf("cannot make a small disk here: %v %s", err, output)
	}
	r := newRig(t, harness.New(t), 3, 3)
	r.startServe()
	address := testenv.FreeAddress(t)
	cmd := r.Command("filler", "run", "--appliance", rigPoP, "--store", disk+"/store", "--origin", r.origin.URL,
		"--listen", address, "--ignore-window", "--misses", "off")
	cmd.Path, cmd.Args = testenv.Tool(t, "unshare"), onDisk(cmd.Args...)
	filler := harness.Start(t, cmd)
	filler.URL, r.fillers[rigPoP] = "http://"+address, filler
	r.plan("t1", "t2")
	r.settle("t1", "t2")

	ballast := fmt.Sprintf("/proc/%d/root%s/ballast", filler.PID(), disk)
	if err := os.WriteFile(ballast, make([]byte, diskBytes), 0o644); !errors.Is(err, syscall.ENOSPC) {
		t.Fatalf("fill the disk: %v", err)
	}
	r.plan("t1", "t2", "t3")
	r.await("the fill to fail", `status = 'failed' AND cause ~ 'space|full' FROM pop_fill_queue WHERE title_id = 't3'`)
	r.expect("t1", http.StatusOK)
	r.Advisor(awaited(takedown("t1"))...)
	r.expect("t1", http.StatusGone)

	if err := os.Remove(ballast); err != nil {
		t.Fatal(err)
	}
	r.settle("t2", "t3")
}
