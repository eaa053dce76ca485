package shelf

import (
	"fmt"
	"os"
	"path/filepath"
	"testing"
	"time"

	"cacheadvisor/internal/shared/httpcache"
)

const (
	golden = `body{"path":"/t1/1.ts","size":4,"status":200,"fields":"Etag: \"1\"\n","fetched":"2026-01-02T03:04:05Z","tag":"size:4"}` +
		"\x00\x00\x00\x72cacopy02"
)

var goldenItem = Item{Path: "/t1/1.ts", Size: 4, Tag: "size:4", Response: httpcache.Response{
	Status: 200, Fields: "Etag: \"1\"\n", Fetched: time.Date(2026, 1, 2, 3, 4, 5, 0, time.UTC),
}}

func anyItem(*Item) bool { return true }

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestTheFormatIsPinned(t *testing.T) {
	s, err := Open(t.TempDir())
	must(t, err)
	file, err := s.Create()
	must(t, err)
	defer file.Close()
	_, err = file.WriteString("body")
	must(t, err)
	must(t, Seal(goldenItem, file))
	if got, _ := os.ReadFile(file.Name()); string(got) != golden {
		t.Errorf("got %q, want %q", got, golden)
	}
}

func TestOnlyWholeCopiesSurviveACrash(t *testing.T) {
	dir := t.TempDir()
	files := map[string]string{"whole.copy": golden, "shifted.copy": "x" + golden, "notes.txt": "not ours"}
	for cut := range len(golden) {
		files[fmt.Sprint(cut, suffix)] = golden[:cut]
	}
	for name, content := range files {
		must(t, os.WriteFile(filepath.Join(dir, name), []byte(content), 0o600))
	}
	s, err := Open(dir)
	must(t, err)
	item, file := s.Get(goldenItem.Path, anyItem)
	if left, _ := os.ReadDir(dir); file == nil || item != goldenItem || len(left) != 2 {
		t.Fatalf("got %+v, and the files %v", item, left)
	}
	must(t, file.Close())
	must(t, os.Truncate(filepath.Join(dir, "whole.copy"), 3))
	if _, file := s.Get(goldenItem.Path, anyItem); file != nil {
		t.Error("a copy that was cut short is still offered")
	}
}
