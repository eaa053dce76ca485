package copystore

import (
	"fmt"
	"os"
	"path/filepath"
	"testing"
	"time"

	"cacheadvisor/internal/appliance/httpcache"
)

const (
	golden = `body{"path":"/t1/1.ts","size":4,"status":200,"fields":"Etag: \"1\"\n","fetched":"2026-01-02T03:04:05Z","tag":"size:4"}` +
		"\x00\x00\x00\x72cacopy02"
	goldenWithName = `body{"path":"/t1/1.ts","size":4,"status":200,"fields":"Etag: \"1\"\n","fetched":"2026-01-02T03:04:05Z","tag":"size:4","file_name":"n1.copy"}` +
		"\x00\x00\x00\x88cacopy02"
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
	file, err := os.Create(filepath.Join(s.dir, "n1.copy"))
	must(t, err)
	defer file.Close()
	_, err = file.WriteString("body")
	must(t, err)
	must(t, Persist(goldenItem, file))
	if got, _ := os.ReadFile(file.Name()); string(got) != goldenWithName {
		t.Errorf("got %q, want %q", got, goldenWithName)
	}
}

func TestABodyThatEndsLikeATrailerIsNotTakenForACopy(t *testing.T) {
	dir := t.TempDir()
	s, err := Open(dir)
	must(t, err)
	write := func(body string) *os.File {
		file, err := s.Create()
		must(t, err)
		t.Cleanup(func() { file.Close() })
		_, err = file.WriteString(body)
		must(t, err)
		return file
	}
	write(golden)
	write(goldenWithName)
	must(t, Persist(Item{Path: "/persisted", Size: 4}, write("body")))

	s, err = Open(dir)
	must(t, err)
	if items := s.Items(anyItem); len(items) != 1 || items[0].Path != "/persisted" {
		t.Errorf("after a restart the copies are %+v, want only /persisted", items)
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
