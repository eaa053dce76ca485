package store

import (
	"context"
	"crypto/sha256"
	"fmt"
	"io"
	"io/fs"
	"path/filepath"
	"sync"
	"testing"
	"time"

	"cacheadvisor/internal/shared/catalog"
)

// fataler is what testing.T and rapid.T have in common.
type fataler interface {
	Helper()
	Fatalf(format string, args ...any)
}

func must(t fataler, err error) {
	t.Helper()
	if err != nil {
		t.Fatalf("%v", err)
	}
}

func open(t *testing.T, dir string) *Store {
	t.Helper()
	s, err := Open(dir, Options{})
	must(t, err)
	t.Cleanup(func() { s.Close() })
	return s
}

func reopen(t *testing.T, s *Store) *Store {
	t.Helper()
	must(t, s.Close())
	return open(t, s.Dir())
}

func fileOf(path, content string) catalog.File {
	return catalog.File{Path: path, SizeBytes: int64(len(content)), SHA256: fmt.Sprintf("%x", sha256.Sum256([]byte(content)))}
}

func summarize(title string, files ...catalog.File) catalog.Rendition {
	key := catalog.RenditionKey{TitleID: title, Kind: catalog.Video}
	r := catalog.Rendition{ID: key.ID(), RenditionKey: key, FileCount: len(files), Version: catalog.VersionOf(files)}
	for _, f := range files {
		r.SizeBytes += f.SizeBytes
	}
	return r
}

// begin prepares a rendition of one file, and writes the start of it.
func begin(t *testing.T, s *Store, f catalog.File, start string) *Writer {
	t.Helper()
	r := summarize("t1", f)
	_, err := s.Prepare(r, []catalog.File{f})
	must(t, err)
	w, err := s.Create(r.ID, f)
	must(t, err)
	_, err = io.WriteString(w, start)
	must(t, err)
	return w
}

// put makes the given paths and contents a title's one rendition.
func put(t fataler, s *Store, title string, contents map[string]string) catalog.Rendition {
	t.Helper()
	var files []catalog.File
	for path, content := range contents {
		files = append(files, fileOf(path, content))
	}
	r := summarize(title, files...)
	missing, err := s.Prepare(r, files)
	must(t, err)
	for _, f := range missing {
		w, err := s.Create(r.ID, f)
		must(t, err)
		_, err = io.WriteString(w, contents[f.Path])
		must(t, err)
		must(t, w.Finish())
		w.Close()
	}
	must(t, s.Commit())
	return r
}

const absent = "(absent)"

func expect(t fataler, s *Store, path, want string) {
	t.Helper()
	got := absent
	if file, _, err := s.OpenFile(path); err == nil {
		defer file.Close()
		content, err := io.ReadAll(file)
		must(t, err)
		got = string(content)
	} else if err != ErrNotFound { //nolint:errorlint // the sentinel itself is the contract
		t.Fatalf("open %s: %v", path, err)
	}
	if got != want {
		t.Fatalf("%s holds %q, want %q", path, got, want)
	}
}

func locate(t *testing.T, s *Store, path string) string {
	t.Helper()
	e := s.find(path)
	if e == nil {
		t.Fatalf("%s is not held", path)
	}
	return s.location(e.info())
}

// contentFiles counts the finished and unfinished files on disk.
func contentFiles(s *Store) (n int) {
	for _, folder := range []string{filesName, partialName} {
		filepath.WalkDir(filepath.Join(s.dir, folder), func(_ string, d fs.DirEntry, err error) error {
			if err == nil && !d.IsDir() {
				n++
			}
			return nil
		})
	}
	return n
}

// watch runs a brisk Watch until stop is called, and collects the losses.
func watch(s *Store) (losses *sync.Map, stop func()) {
	ctx, cancel := context.WithCancel(context.Background())
	losses = &sync.Map{}
	var running sync.WaitGroup
	running.Go(func() {
		scrub := Scrub{CheckInterval: 5 * time.Millisecond, RereadInterval: 5 * time.Millisecond}
		s.Watch(ctx, scrub, func(id catalog.RenditionID, cause string) { losses.Store(id, cause) })
	})
	return losses, func() { cancel(); running.Wait() }
}
