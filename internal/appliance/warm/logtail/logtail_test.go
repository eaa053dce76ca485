package logtail

import (
	"bytes"
	"compress/gzip"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"
)

// world is a log with its writer, and a follower that can be stopped.
type world struct {
	t        *testing.T
	path     string
	writer   *os.File
	follower *Follower
	rotated  int

	written  []string
	counting []string // read, but not yet taken
	taken    []string
}

func newWorld(t *testing.T) *world {
	w := &world{t: t, path: filepath.Join(t.TempDir(), "access.log")}
	w.reopen()
	w.write(3)
	w.written = nil // They are history.
	w.restart()
	// Files are dated back in what follows, so that the test need not wait for them to be quiet.
	w.follower.state.Since = time.Now().Add(-time.Hour)
	w.save()
	t.Cleanup(func() { w.follower.Close() })
	return w
}

func (w *world) must(err error) {
	w.t.Helper()
	if err != nil {
		w.t.Fatal(err)
	}
}

func (w *world) reopen() {
	var err error
	w.writer.Close()
	w.writer, err = os.OpenFile(w.path, os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o644)
	w.must(err)
}

func (w *world) write(count int) {
	for range count {
		line := fmt.Sprintf("request %d %x", len(w.written), rand.Uint64())
		w.written = append(w.written, line)
		fmt.Fprintln(w.writer, line)
	}
}

func (w *world) poll() {
	w.must(w.follower.Poll(w.t.Context(), func(line string) { w.counting = append(w.counting, line) }))
}

func (w *world) save() {
	w.must(w.follower.Save(func() {
		w.taken = append(w.taken, w.counting...)
		w.counting = nil
	}))
}

// restart is a kill: what was not taken is lost.
func (w *world) restart() {
	if w.follower != nil {
		w.follower.Close()
	}
	w.counting = nil
	var err error
	w.follower, err = Open(w.path, w.path+"-state")
	w.must(err)
}

func (w *world) nextName() string {
	w.rotated++
	return fmt.Sprint(w.path, ".", w.rotated)
}

func (w *world) dateBack(path string) {
	when := time.Now().Add(-time.Minute)
	w.must(os.Chtimes(path, when, when))
}

// rename has the writer add to the old file before it reopens the log, as nginx does.
func (w *world) rename() string {
	name := w.nextName()
	w.must(os.Rename(w.path, name))
	w.write(2)
	w.reopen()
	w.dateBack(name)
	return name
}

func (w *world) copyAndTruncate() {
	name := w.nextName()
	text, err := os.ReadFile(w.path)
	w.must(err)
	w.must(os.WriteFile(name, text, 0o644))
	w.dateBack(name)
	w.must(os.Truncate(w.path, 0))
}

func (w *world) renameAndCompress() {
	name := w.rename()
	text, err := os.ReadFile(name)
	w.must(err)
	var packed bytes.Buffer
	packer := gzip.NewWriter(&packed)
	packer.Write(text)
	packer.Close()
	w.must(os.WriteFile(name+".gz", packed.Bytes(), 0o644))
	w.dateBack(name + ".gz")
	w.must(os.Remove(name))
}

func (w *world) expectEachLineOnce(story []string) {
	w.t.Helper()
	w.poll()
	w.save()
	if got, want := slices.Sorted(slices.Values(w.taken)), slices.Sorted(slices.Values(w.written)); !slices.Equal(got, want) {
		w.t.Fatalf("after %v: read %d lines of %d", story, len(got), len(want))
	}
}

func TestEachLineIsReadOnceWhateverHappens(t *testing.T) {
	// A story mostly waits for its state file to be synced, so they all run at once.
	var stories sync.WaitGroup
	for seed := range uint64(60) {
		stories.Go(func() {
			t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) { playRandomStory(t, seed) })
		})
	}
	stories.Wait()
}

func playRandomStory(t *testing.T, seed uint64) {
	w := newWorld(t)
	steps := []struct {
		name string
		do   func()
	}{
		{"write", func() { w.write(1) }}, {"write many", func() { w.write(50) }},
		{"poll", w.poll}, {"poll", w.poll}, {"save", w.save}, {"restart", w.restart},
		{"rename", func() { w.rename() }}, {"copy and truncate", w.copyAndTruncate}, {"compress", w.renameAndCompress},
	}
	random := rand.New(rand.NewPCG(seed, 0))
	var story []string
	for range 25 {
		step := steps[random.IntN(len(steps))]
		story = append(story, step.name)
		step.do()
	}
	w.expectEachLineOnce(story)
}

func TestALogThatIsMovedAwayIsReadToItsEnd(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	w.must(os.Rename(w.path, filepath.Join(t.TempDir(), "old")))
	w.write(2)
	w.reopen()
	w.write(2)
	w.expectEachLineOnce(nil)
}

func TestOnlyWholeLinesOfBoundedLengthAreHandedOver(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	w.writer.WriteString(strings.Repeat("x", 3*maxLineBytes) + "\nfirst\r\nsec")
	w.poll()
	w.writer.WriteString("ond\n")
	w.poll()
	if want := []string{"", "first", "second"}; !slices.Equal(w.counting, want) {
		t.Errorf("got %.20q, want %q", w.counting, want)
	}
}

func TestCheckNamesTheCause(t *testing.T) {
	t.Parallel()
	folder := t.TempDir()
	os.WriteFile(folder+"/a.gz", nil, 0o644)
	for path, want := range map[string]string{folder: "not a regular file", folder + "/absent": "no such file", folder + "/a.gz": "compressed"} {
		if err := Check(path); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", path, err, want)
		}
	}
}
