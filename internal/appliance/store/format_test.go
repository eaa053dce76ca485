package store

import (
	"errors"
	"io"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"cacheadvisor/internal/shared/catalog"
	"cacheadvisor/internal/shared/purge"
)

// goldenStore was written by format 1, and must open for good. Never regenerate it.
const goldenStore = "testdata/v1"

func writeSample(t *testing.T, dir string) {
	now := time.Date(2026, 3, 19, 2, 0, 0, 0, time.UTC)
	s, err := Open(dir, Options{Now: func() time.Time { return now }})
	must(t, err)
	defer s.Close()
	files := []catalog.File{fileOf("/t1/seg 1.ts", "one\n"), {Path: "/t1/seg2.ts", SizeBytes: 4}, fileOf("/t1/seg3.ts", "six\n")}
	r := summarize("t1", files...)
	_, err = s.Prepare(r, files)
	must(t, err)
	for i, content := range []string{"one\n", "two\n", "six\n"} {
		w, err := s.Create(r.ID, files[i])
		must(t, err)
		io.WriteString(w, content)
		must(t, w.Finish())
	}
	must(t, s.Commit())
	takedown := purge.Directive{ID: "p1", Seq: 7, Target: purge.Target{Path: "/t1/seg3.ts"}, Reason: purge.Takedown, IssuedAt: now}
	revoked := purge.Directive{ID: "p2", Seq: 8, Target: purge.Target{TitleID: "t9"}, Reason: purge.Abuse}
	must(t, errors.Join(
		s.SavePurges([]purge.Directive{takedown, revoked}, nil), s.SavePurges(nil, []string{"p2"}), s.Remove(takedown),
		s.Drop(put(t, s, "t2", map[string]string{"/t2/a": ""}).ID)))
}

func TestFormat1StillOpens(t *testing.T) {
	dir := t.TempDir()
	must(t, os.CopyFS(dir, os.DirFS(goldenStore)))
	s := open(t, dir)
	for path, want := range map[string]string{"/t1/seg 1.ts": "one\n", "/t1/seg2.ts": "two\n", "/t1/seg3.ts": absent, "/t2/a": absent} {
		expect(t, s, path, want)
	}
	if p := s.Purges(); len(p) != 1 || p[0].Seq != 7 || p[0].Path != "/t1/seg3.ts" || len(s.Holdings()) != 1 {
		t.Errorf("purges %+v, holdings %+v", p, s.Holdings())
	}
}

func TestFormat1IsWhatIsWritten(t *testing.T) {
	dir := t.TempDir()
	writeSample(t, dir)
	// The time of the inode, and so the line's checksum, differs from run to run.
	varying := regexp.MustCompile(`(?m)^\w{8} (file(?: \d+){4}) \d+`)
	for _, name := range []string{formatName, indexName, purgesName} {
		got, _ := os.ReadFile(filepath.Join(dir, name))
		want, err := os.ReadFile(filepath.Join(goldenStore, name))
		must(t, err)
		if varying.ReplaceAllString(string(got), "$1") != varying.ReplaceAllString(string(want), "$1") {
			t.Errorf("%s is\n%s\nwant\n%s", name, got, want)
		}
	}
}

func TestALaterFormatIsRefused(t *testing.T) {
	dir := t.TempDir()
	must(t, os.WriteFile(filepath.Join(dir, formatName), []byte("cacheadvisor-store 2\n"), fileMode))
	if _, err := Open(dir, Options{}); err == nil || !strings.Contains(err.Error(), "version 2") {
		t.Errorf("got %v", err)
	}
}
