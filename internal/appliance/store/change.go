package store

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"slices"
	"strings"
	"time"

	"cacheadvisor/internal/shared/catalog"
	"cacheadvisor/internal/shared/purge"
)

// Prepare makes the given version of a rendition the one held, and returns the
// files that it lacks. Files of another version stay if they are unchanged.
func (s *Store) Prepare(summary catalog.Rendition, files []catalog.File) (missing []catalog.File, err error) {
	s.changing.Lock()
	defer s.changing.Unlock()
	r := s.index.renditions[summary.ID]
	if r == nil || r.Rendition != summary {
		r, err = s.declare(r, summary, files)
		if err != nil {
			return nil, fmt.Errorf("update the store: %w", err)
		}
	}
	for _, f := range files {
		if e := s.index.byPath[f.Path]; e == nil || e.rendition != r || e.tag() != f.Tag() {
			missing = append(missing, f)
		}
	}
	return missing, nil
}

func (s *Store) declare(old *rendition, summary catalog.Rendition, files []catalog.File) (*rendition, error) {
	if old != nil {
		tags := make(map[string]string, len(files))
		for _, f := range files {
			tags[f.Path] = f.Tag()
		}
		stale := slices.DeleteFunc(old.live(), func(e *entry) bool { return tags[e.path] == e.tag() })
		if err := errors.Join(s.unlink(stale), s.discardPartials(belongsTo(old))); err != nil {
			return nil, err
		}
	}
	if err := s.journal.append(renditionRecord(summary)); err != nil {
		return nil, err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.index.declare(summary), nil
}

// Drop deletes all that is held of a rendition. None of its Writers may be open.
func (s *Store) Drop(id catalog.RenditionID) error {
	s.changing.Lock()
	defer s.changing.Unlock()
	r := s.index.renditions[id]
	if r == nil {
		return nil
	}
	err := s.discardPartials(belongsTo(r))
	s.mu.Lock()
	s.index.drop(r)
	s.mu.Unlock()
	if err := errors.Join(err, os.RemoveAll(s.folder(id)), s.journal.append(dropRecord(id))); err != nil {
		return fmt.Errorf("drop %s: %w", r.RenditionKey, err)
	}
	return nil
}

// Remove deletes the files that a purge covers, finished or not. None of their
// Writers may be open. Their space may come free only at the next Mend.
func (s *Store) Remove(d purge.Directive) error {
	// The caller has decided that the purge is in force.
	d.ExpiresAt = time.Time{}
	d.Revoked = false
	list := purge.NewList([]purge.Directive{d})
	blocked := func(o purge.Object) bool { return list.Blocking(o, time.Time{}) != nil }

	s.changing.Lock()
	defer s.changing.Unlock()
	purged := slices.DeleteFunc(s.index.candidates(d), func(e *entry) bool { return !blocked(e.object()) })
	// Of an unfinished file from before a restart, only the title is known. A purge
	// that goes by path may cover any such file, unless the purge is from before the
	// restart too and so has already been applied to it.
	goesByPath := d.TitleID == "" || d.Reason == purge.Reencode
	mayCoverUnknownPaths := goesByPath && !s.purges.inherited[d.ID]
	covered := func(p *partial) bool {
		return blocked(p.object) || (p.object.Path == "" && mayCoverUnknownPaths)
	}
	s.deferFreeing(purged)
	if err := errors.Join(s.unlink(purged), s.discardPartials(covered)); err != nil {
		return fmt.Errorf("delete purged files: %w", err)
	}
	return nil
}

// deferFreeing keeps files open that are about to be deleted, as many as there is
// room for. Most of the time of a deletion goes to freeing the file's blocks, above
// all on a disk that is mounted with "discard". The kernel puts that off until an
// open file is closed, so the purge's acknowledgement need not wait for it.
func (s *Store) deferFreeing(entries []*entry) {
	for _, e := range entries {
		// Until the file is deleted, OpenShared may hand it out. Its caller needs the
		// Info to see that the file is purged.
		info := e.servedInfo()
		file, err := openForReading(s.location(info))
		if err != nil {
			continue // It is deleted all the same.
		}
		shared := newSharedFile(file, info)
		hadRoom := s.shared.put(e, shared)
		_ = shared.Close() // It was only read.
		if !hadRoom {
			return
		}
	}
}

// candidates returns every file that a purge might cover.
func (x *index) candidates(d purge.Directive) []*entry {
	found := map[*entry]bool{}
	for _, f := range append(slices.Clip(d.Files), purge.File{Path: d.Path}) {
		if e := x.byPath[f.Path]; e != nil {
			found[e] = true
		}
	}
	for _, r := range x.renditions {
		isOfTitle := d.TitleID != "" && d.TitleID == r.TitleID
		if d.Prefix == "" && !isOfTitle {
			continue
		}
		for _, e := range r.entries {
			if !e.removed && strings.HasPrefix(e.path, d.Prefix) {
				found[e] = true
			}
		}
	}
	return slices.Collect(maps.Keys(found))
}

// unlink hides files and then deletes them. The record of that is not synced:
// if a crash loses it, the files are found to be missing.
func (s *Store) unlink(entries []*entry) error {
	var records [][]byte
	var err error
	for _, e := range entries {
		if e.removed {
			continue
		}
		s.mu.Lock()
		s.index.remove(e)
		s.mu.Unlock()
		records = append(records, removeRecord(e))
		err = cmp.Or(err, removeFile(s.location(e.info())))
	}
	return errors.Join(err, s.journal.append(records...))
}

func removeFile(path string) error {
	if err := os.Remove(path); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}
