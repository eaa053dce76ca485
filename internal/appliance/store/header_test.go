package store

import (
	"errors"
	"net/http"
	"os"
	"testing"
	"time"
)

func TestTheOriginsHeaderOutlivesRestartsAndRewrites(t *testing.T) {
	s := open(t, t.TempDir())
	modified := time.Date(2025, 3, 4, 10, 0, 0, 0, time.UTC)
	w := begin(t, s, fileOf(`/t1/a "b".ts`, "body"), "body")
	w.Describe(http.Header{
		"Content-Disposition": {`inline; filename="a b"`}, "Last-Modified": {modified.Format(http.TimeFormat)}, "Set-Cookie": {"a=1"},
	})
	must(t, errors.Join(w.Finish(), s.Commit()))
	for _, change := range []func(){
		func() {},
		func() { must(t, os.Chmod(locate(t, s, `/t1/a "b".ts`), 0o600)) }, // The file is checked, and recorded again.
		func() {},
		func() { must(t, s.journal.rewrite(s.index.records)) },
	} {
		change()
		s = reopen(t, s)
		file, info, err := s.OpenFile(`/t1/a "b".ts`)
		must(t, errors.Join(err, file.Close()))
		if info.Fields.Get("Content-Disposition") != `inline; filename="a b"` || info.Fields.Get("Set-Cookie") != "" ||
			!info.Fields.LastModified().Equal(modified) {
			t.Fatalf("got %q", info.Fields)
		}
	}
}

func TestASharedFileIsStillCheckedOnEveryUse(t *testing.T) {
	for name, damage := range map[string]func(string) error{
		"deleted":   os.Remove,
		"cut short": func(file string) error { return os.Truncate(file, 1) },
	} {
		s := open(t, t.TempDir())
		put(t, s, "t1", map[string]string{"/t1/a.ts": "body"})
		first, err := s.OpenShared("/t1/a.ts")
		must(t, err)
		second, err := s.OpenShared("/t1/a.ts")
		must(t, errors.Join(err, second.Close(), s.Mend()))
		if _, err := first.ReadAt(make([]byte, 4), 0); err != nil || first != second {
			t.Errorf("two readers do not share one open file: %v", err)
		}
		third, err := s.OpenShared("/t1/a.ts")
		must(t, errors.Join(err, first.Close(), third.Close(), damage(locate(t, s, "/t1/a.ts"))))
		if _, err := s.OpenShared("/t1/a.ts"); !errors.Is(err, ErrNotFound) {
			t.Errorf("a file that was %s gives %v", name, err)
		}
	}
}
