package store

import (
	"errors"
	"fmt"

	"cacheadvisor/internal/shared/catalog"
)

// Placed says where a file lies in its rendition.
type Placed struct {
	Path      string
	Rendition *catalog.Rendition // which is never changed
	// Offset is exact for a file that this run has filled. For an older one it is
	// estimated from the order in which the files were filled.
	Offset, Size int64
}

func (e *entry) placed() Placed {
	return Placed{Path: e.path, Rendition: e.summary, Offset: e.offset, Size: e.size}
}

// Observer is told what takes up room in the store. Its methods are called with
// the store's lock held, so they must not call the store.
type Observer interface {
	Added(Placed)
	// Removed is called for a file that was held, or was being filled.
	Removed(path string)
}

// Observe tells an observer of every file that is held, and from then on of each change.
func (s *Store) Observe(o Observer) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.index.observer = o
	for _, r := range s.index.renditions {
		for _, e := range r.entries {
			if !e.removed {
				o.Added(e.placed())
			}
		}
	}
}

// SetOffset says where the file starts in its rendition.
func (w *Writer) SetOffset(offset int64) { w.entry.offset = offset }

// Evict deletes the files at the given paths, finished or not, and returns the
// finished ones. A file that is being written stays.
func (s *Store) Evict(paths []string) (evicted []Placed, err error) {
	s.changing.Lock()
	defer s.changing.Unlock()
	var entries []*entry
	unfinished := map[string]bool{}
	for _, path := range paths {
		if e := s.index.byPath[path]; e != nil {
			entries = append(entries, e)
			evicted = append(evicted, e.placed())
		} else {
			unfinished[path] = true
		}
	}
	waitsToResume := func(p *partial) bool { return !p.staged && unfinished[p.object.Path] }
	if err := errors.Join(s.unlink(entries), s.discardPartials(waitsToResume)); err != nil {
		return evicted, fmt.Errorf("evict files: %w", err)
	}
	return evicted, nil
}
