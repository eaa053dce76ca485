package store

import (
	"crypto/md5"
	"errors"
	"flag"
	"fmt"
	"io"
	"maps"
	"os"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"cacheadvisor/internal/shared/catalog"
	"cacheadvisor/internal/shared/purge"
)

func TestAnyCataloguePathCanBeStored(t *testing.T) {
	contents := map[string]string{
		"/a": "file", "/a/b": "below a file", "/A": "other case", "/index": "not the index", "/empty": "",
		"/" + strings.Repeat("long", 255): "long", "/with spaces": "spaces", "/é/%2e%2e/-": "odd",
	}
	s := open(t, t.TempDir())
	r := put(t, s, "t1", contents)
	s = reopen(t, s)
	for path, content := range contents {
		expect(t, s, path, content)
	}
	if h := s.Holding(r.ID); !h.Whole() || h.Bytes != r.SizeBytes || h.Rendition != r {
		t.Errorf("holding %+v, want all of %+v", h, r)
	}
	if info := s.find("/a").info(); info.TitleID != "t1" || info.Tag != fileOf("/a", "file").Tag() || info.SizeBytes != 4 {
		t.Errorf("info %+v", info)
	}
	if _, err := s.Create(r.ID, fileOf("/../out", "x")); err == nil {
		t.Error("a path that climbs was accepted")
	}
}

func TestOnlyRightContentBecomesVisible(t *testing.T) {
	for name, f := range map[string]catalog.File{
		"sha256": fileOf("/f", "right"),
		"md5":    {Path: "/f", SizeBytes: 5, MD5: fmt.Sprintf("%x", md5.Sum([]byte("right")))},
		"size":   {Path: "/f", SizeBytes: 5},
	} {
		t.Run(name, func(t *testing.T) {
			s := open(t, t.TempDir())
			w := begin(t, s, f, "")
			defer w.Close()
			wrong := []string{"righ", "right!", "wrong"}
			if name == "size" {
				wrong = wrong[:2]
			}
			for _, content := range wrong {
				_, err := io.WriteString(w, content)
				if err == nil {
					err = w.Finish()
				}
				if !errors.Is(err, ErrMismatch) {
					t.Fatalf("%q gave %v", content, err)
				}
			}
			io.WriteString(w, "right")
			must(t, w.Finish())
			expect(t, s, "/f", absent)
			must(t, s.Commit())
			expect(t, s, "/f", "right")
			if info := s.find("/f").info(); info.Tag != f.Tag() {
				t.Errorf("tag %s, want %s", info.Tag, f.Tag())
			}
		})
	}
}

func TestAPartialResumesAfterARestart(t *testing.T) {
	s, f := open(t, t.TempDir()), fileOf("/f", "first second")
	begin(t, s, f, "first ").Close()
	if s = reopen(t, s); s.Bytes() != 6 {
		t.Errorf("the partial counts as %d bytes", s.Bytes())
	}
	w := begin(t, s, f, "second")
	must(t, errors.Join(w.Finish(), s.Commit()))
	s.Suspect("/f")
	expect(t, s, "/f", "first second")
}

func TestAPartialWithoutAHashIsNotTrusted(t *testing.T) {
	s, f := open(t, t.TempDir()), catalog.File{Path: "/f", SizeBytes: 9}
	crashed := begin(t, s, f, "first")
	defer crashed.file.Close()
	w := begin(t, reopen(t, s), f, "")
	defer w.Close()
	if w.Offset() != 0 {
		t.Errorf("resumed at %d", w.Offset())
	}
}

func TestANewVersionKeepsUnchangedFiles(t *testing.T) {
	s := open(t, t.TempDir())
	put(t, s, "t1", map[string]string{"/same": "1", "/changed": "2", "/gone": "3"})
	files := []catalog.File{fileOf("/same", "1"), fileOf("/changed", "two"), fileOf("/new", "4")}
	missing, err := s.Prepare(summarize("t1", files...), files)
	if err != nil || !slices.Equal(missing, files[1:]) || contentFiles(s) != 1 {
		t.Errorf("missing %v, %d files on disk, error %v", missing, contentFiles(s), err)
	}
}

func TestRemoveDeletesWhatAPurgeCovers(t *testing.T) {
	for name, c := range map[string]struct {
		directive purge.Directive
		gone      []string
	}{
		"title":  {purge.Directive{Target: purge.Target{TitleID: "t1"}}, []string{"/t1/a", "/t1/b"}},
		"prefix": {purge.Directive{Target: purge.Target{Prefix: "/t1/"}}, []string{"/t1/a", "/t1/b"}},
		"path":   {purge.Directive{Target: purge.Target{Path: "/t1/b"}}, []string{"/t1/b"}},
		"re-encode": {purge.Directive{
			Seq: 1, Reason: purge.Reencode, Target: purge.Target{TitleID: "t1"},
			Files: []purge.File{{Path: "/t1/a", Tag: fileOf("", "x").Tag()}, {Path: "/t1/b", Tag: "size:7"}},
		}, []string{"/t1/a"}},
	} {
		t.Run(name, func(t *testing.T) {
			s := open(t, t.TempDir())
			put(t, s, "t1", map[string]string{"/t1/a": "x", "/t1/b": "x"})
			put(t, s, "t10", map[string]string{"/t10/a": "x"})
			must(t, s.Remove(c.directive))
			s = reopen(t, s)
			for _, path := range []string{"/t1/a", "/t1/b", "/t10/a"} {
				if held := s.find(path) != nil; held == slices.Contains(c.gone, path) {
					t.Errorf("%s: held is %v", path, held)
				}
			}
			if n := contentFiles(s); n != 3-len(c.gone) {
				t.Errorf("%d files on disk", n)
			}
		})
	}
}

func TestRemoveDeletesUnfinishedFiles(t *testing.T) {
	f := fileOf("/t1/f", "content")
	for name, leave := range map[string]func(*testing.T, *Store) *Store{
		"staged":      func(t *testing.T, s *Store) *Store { must(t, begin(t, s, f, "content").Finish()); return s },
		"partial":     func(t *testing.T, s *Store) *Store { begin(t, s, f, "con").Close(); return s },
		"earlier run": func(t *testing.T, s *Store) *Store { begin(t, s, f, "con").Close(); return reopen(t, s) },
	} {
		t.Run(name, func(t *testing.T) {
			s := leave(t, open(t, t.TempDir()))
			must(t, s.Remove(purge.Directive{ID: "p", Target: purge.Target{Prefix: "/t1/"}}))
			must(t, s.Commit())
			if contentFiles(s) != 0 || s.Bytes() != 0 {
				t.Errorf("%d files and %d bytes are left", contentFiles(s), s.Bytes())
			}
		})
	}
}

func TestFillsLeaveRoomForPurges(t *testing.T) {
	s, err := Open(t.TempDir(), Options{Space: func(string) (int64, int64, error) { return 14, 1000, nil }})
	must(t, err)
	defer s.Close()
	r := put(t, s, "t1", map[string]string{"/fits": "1234"})
	if _, err := s.Create(r.ID, fileOf("/more", "12345")); !IsFull(err) || contentFiles(s) != 1 {
		t.Errorf("error %v, %d files", err, contentFiles(s))
	}
}

func TestFillsUnderWayCountAgainstTheRoom(t *testing.T) {
	s, err := Open(t.TempDir(), Options{Space: func(string) (int64, int64, error) { return 14, 1000, nil }})
	must(t, err)
	defer s.Close()
	r := put(t, s, "t1", map[string]string{"/fits": "1234"})
	expectRoomFor := func(content string, want bool) {
		t.Helper()
		w, err := s.Create(r.ID, fileOf("/second", content))
		if err == nil {
			w.Close()
		}
		if (err == nil) != want || IsFull(err) == want {
			t.Fatalf("for %d bytes, got %v", len(content), err)
		}
	}
	first, err := s.Create(r.ID, fileOf("/first", "123"))
	must(t, err)
	expectRoomFor("12", false)
	// What is written is for the disk to count, and this one never shrinks.
	_, err = first.Write([]byte("1"))
	must(t, err)
	expectRoomFor("12", true)
	must(t, first.Reset())
	expectRoomFor("12", false)
	first.Close()
	expectRoomFor("1234", true)
}

func TestASecondFillerIsRefused(t *testing.T) {
	s := open(t, t.TempDir())
	if _, err := Open(s.Dir(), Options{}); !errors.Is(err, ErrLocked) {
		t.Errorf("got %v", err)
	}
}

// The store is compared with a map through any mix of fills, drops, purges and restarts.
func TestStoreAgreesWithAModel(t *testing.T) {
	type held struct{ title, content string }
	paths, titles := []string{"/a/1", "/a/2", "/b/1", "/b/2"}, rapid.SampledFrom([]string{"x", "y"})
	root := t.TempDir()
	flag.Set("rapid.seed", "1")
	flag.Set("rapid.checks", "15")
	rapid.Check(t, func(t *rapid.T) {
		dir, _ := os.MkdirTemp(root, "")
		s, err := Open(dir, Options{})
		must(t, err)
		defer func() { s.Close() }()
		model := map[string]held{}
		forget := func(title string) { maps.DeleteFunc(model, func(_ string, h held) bool { return h.title == title }) }
		t.Repeat(map[string]func(*rapid.T){
			"fill": func(t *rapid.T) {
				title := titles.Draw(t, "title")
				contents := rapid.MapOf(rapid.SampledFrom(paths), rapid.SampledFrom([]string{"", "1", "22"})).Draw(t, "files")
				put(t, s, title, contents)
				forget(title)
				for path, content := range contents {
					model[path] = held{title, content}
				}
			},
			"drop": func(t *rapid.T) {
				title := titles.Draw(t, "title")
				must(t, s.Drop(summarize(title).ID))
				forget(title)
			},
			"purge": func(t *rapid.T) {
				path := rapid.SampledFrom(paths).Draw(t, "path")
				must(t, s.Remove(purge.Directive{Target: purge.Target{Path: path}}))
				delete(model, path)
			},
			"compact": func(t *rapid.T) { must(t, s.journal.rewrite(s.index.records)) },
			"restart": func(t *rapid.T) {
				must(t, s.Close())
				s, err = Open(dir, Options{})
				must(t, err)
			},
			"": func(t *rapid.T) {
				var bytes int64
				for _, path := range paths {
					want, ok := model[path]
					if bytes += int64(len(want.content)); !ok {
						want.content = absent
					}
					expect(t, s, path, want.content)
				}
				if s.Bytes() != bytes || contentFiles(s) != len(model) {
					t.Fatalf("%d bytes in %d files, want %d in %d", s.Bytes(), contentFiles(s), bytes, len(model))
				}
			},
		})
	})
}

// A purged file may stay open for a while. Its room must not be lacking for a fill.
func TestAFillGetsTheRoomOfPurgedFiles(t *testing.T) {
	var s *Store
	space := func(string) (free, total int64, err error) {
		if len(s.shared.files) > 0 {
			return 0, 0, nil
		}
		return 100, 0, nil
	}
	s, err := Open(t.TempDir(), Options{Space: space})
	must(t, err)
	defer s.Close()
	put(t, s, "t1", map[string]string{"/t1/a": "old"})

	must(t, s.Remove(purge.Directive{Target: purge.Target{TitleID: "t1"}, Reason: purge.Takedown}))
	expect(t, s, "/t1/a", absent)
	if contentFiles(s) != 0 || len(s.shared.files) != 1 {
		t.Fatalf("%d files have a name and %d are open, want 0 and 1", contentFiles(s), len(s.shared.files))
	}

	put(t, s, "t2", map[string]string{"/t2/a": "new"})
	expect(t, s, "/t2/a", "new")
}

func TestAFileThatIsAboutToBePurgedStillSaysWhoseItIs(t *testing.T) {
	s := open(t, t.TempDir())
	put(t, s, "t1", map[string]string{"/t1/a": "old"})
	s.deferFreeing([]*entry{s.find("/t1/a")})
	f, err := s.OpenShared("/t1/a")
	must(t, err)
	defer f.Close()
	if f.Info.Path != "/t1/a" || f.Info.TitleID != "t1" || f.Info.SizeBytes != 3 {
		t.Errorf("got %+v", f.Info)
	}
}
