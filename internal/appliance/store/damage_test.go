package store

import (
	"bytes"
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"cacheadvisor/internal/shared/purge"
	"cacheadvisor/internal/testenv"
)

// touch changes a file until its inode's time has moved on, which a coarse clock can delay.
func touch(t *testing.T, s *Store, path string, change func(location string)) {
	location, before := locate(t, s, path), s.find(path).changed
	testenv.Eventually(t, "the file's time to change", func() bool {
		change(location)
		file, err := os.Open(location)
		if err != nil {
			return true
		}
		defer file.Close()
		_, changed, _ := stamp(file)
		return changed != before
	})
}

func TestDamageIsNeverServed(t *testing.T) {
	for name, damage := range map[string]func(string){
		"deleted":   func(location string) { os.Remove(location) },
		"cut short": func(location string) { os.Truncate(location, 2) },
		"altered, with its time put back": func(location string) {
			info, _ := os.Stat(location)
			os.WriteFile(location, []byte("wrong"), fileMode)
			os.Chtimes(location, info.ModTime(), info.ModTime())
		},
	} {
		t.Run(name, func(t *testing.T) {
			s := open(t, t.TempDir())
			r := put(t, s, "t1", map[string]string{"/f": "right", "/other": "fine"})
			touch(t, s, "/f", damage)
			expect(t, s, "/f", absent)
			expect(t, s, "/other", "fine")
			if cause := s.takeLosses()[r.ID]; !strings.Contains(cause, "/f") || s.Holding(r.ID).Whole() {
				t.Errorf("cause %q, holding %+v", cause, s.Holding(r.ID))
			}
		})
	}
}

func TestACopiedStoreIsStillGood(t *testing.T) {
	s := open(t, t.TempDir())
	r := put(t, s, "t1", map[string]string{"/f": "right"})
	copied := t.TempDir()
	must(t, os.CopyFS(copied, os.DirFS(s.Dir())))
	s = open(t, copied)
	touch(t, s, "/f", func(location string) { os.Chmod(location, 0o600) })
	expect(t, s, "/f", "right")
	if h := reopen(t, s).Holding(r.ID); h.Files != 1 || h.Bytes != 5 {
		t.Errorf("holding %+v", h)
	}
}

func TestWatchFindsWhatNobodyAsksFor(t *testing.T) {
	s := open(t, t.TempDir())
	deleted := put(t, s, "deleted", map[string]string{"/deleted": "right"})
	rotten := put(t, s, "rotten", map[string]string{"/rotten": "right"})
	sound := put(t, s, "sound", map[string]string{"/sound": "right"})
	must(t, os.Remove(locate(t, s, "/deleted")))
	s.find("/rotten").crc++ // as if the disk had changed a bit without anyone writing
	stray, foreign := filepath.Join(s.folder(sound.ID), fileName("/stray", "")), filepath.Join(s.folder(sound.ID), "notes.txt")
	must(t, errors.Join(os.WriteFile(stray, nil, fileMode), os.WriteFile(foreign, nil, fileMode)))

	losses, stop := watch(s)
	defer stop()
	testenv.Eventually(t, "both losses and the stray to be found", func() bool {
		_, first := losses.Load(deleted.ID)
		_, second := losses.Load(rotten.ID)
		_, err := os.Stat(stray)
		return first && second && err != nil
	})
	expect(t, s, "/sound", "right")
	if _, err := os.Stat(foreign); err != nil {
		t.Errorf("someone else's file: %v", err)
	}
}

func TestAWipeWhileRunningKeepsTheLockAndThePurges(t *testing.T) {
	s := open(t, filepath.Join(t.TempDir(), "store"))
	r := put(t, s, "t1", map[string]string{"/f": "right"})
	must(t, s.SavePurges([]purge.Directive{{ID: "p1"}}, nil))
	must(t, os.RemoveAll(s.Dir()))
	must(t, s.Mend())
	if s.takeLosses()[r.ID] == "" || s.Bytes() != 0 {
		t.Errorf("the loss went unnoticed: %d bytes", s.Bytes())
	}
	if _, err := Open(s.Dir(), Options{}); !errors.Is(err, ErrLocked) {
		t.Errorf("a second filler got %v", err)
	}
	put(t, s, "t1", map[string]string{"/f": "right"})
	s = reopen(t, s)
	if expect(t, s, "/f", "right"); len(s.Purges()) != 1 {
		t.Errorf("purges %v", s.Purges())
	}
}

func TestDamageToTheIndexCostsOnlyItsLines(t *testing.T) {
	s := open(t, t.TempDir())
	put(t, s, "t1", map[string]string{"/before": "1", "/hit": "2"})
	put(t, s, "t2", map[string]string{"/after": "3"})
	path := filepath.Join(s.Dir(), indexName)
	text, _ := os.ReadFile(path)
	text = append(bytes.Replace(text, []byte("/hit"), []byte("/hot"), 1), "00000000 file 12 cut sho"...)
	must(t, os.WriteFile(path, text, fileMode))

	s = reopen(t, s)
	put(t, s, "t3", map[string]string{"/later": "4"})
	s = reopen(t, s)
	for path, want := range map[string]string{"/before": "1", "/hit": absent, "/hot": absent, "/after": "3", "/later": "4"} {
		expect(t, s, path, want)
	}
}

func TestJournalsDoNotGrowForEver(t *testing.T) {
	s := open(t, t.TempDir())
	long := purge.Directive{ID: "long", Files: make([]purge.File, ioBufferBytes/4)}
	must(t, s.SavePurges(append(make([]purge.Directive, 2*spareLines), long), []string{""}))
	must(t, s.Mend())
	s = reopen(t, s)
	if got := s.Purges(); s.purges.journal.lines != 1 || len(got) != 1 || len(got[0].Files) != len(long.Files) {
		t.Errorf("%d lines for %d purges", s.purges.journal.lines, len(got))
	}
}
