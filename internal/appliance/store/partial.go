package store

import (
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"cacheadvisor/internal/shared/catalog"
	"cacheadvisor/internal/shared/purge"
)

// partial is an unfinished file, which viewers cannot see yet.
type partial struct {
	name      string
	rendition *rendition
	object    purge.Object // only the title, for one left by an earlier run
	counted   int64        // how much of its rendition's Bytes it accounts for
	open      bool         // a Writer is still being written to
	staged    bool         // its Writer has finished, and waits for Commit
}

// belongsTo matches the unfinished files of a rendition.
func belongsTo(r *rendition) func(*partial) bool {
	return func(p *partial) bool { return p.rendition == r }
}

func (s *Store) partialLocation(name string) string { return s.dir + "/" + partialName + "/" + name }

// parseFolderName is the reverse of folderName.
func parseFolderName(name string) (catalog.RenditionID, bool) {
	n, err := strconv.ParseUint(name, 16, 64)
	return catalog.RenditionID(n), err == nil && len(name) == folderChars
}

// loadPartials finds the files that were unfinished when the filler last stopped.
func (s *Store) loadPartials() error {
	files, err := os.ReadDir(filepath.Join(s.dir, partialName))
	if err != nil {
		return err
	}
	for _, file := range files {
		folder, name, _ := strings.Cut(file.Name(), "-")
		id, ours := parseFolderName(folder)
		info, infoErr := file.Info()
		if !ours || len(name) != nameChars || infoErr != nil {
			continue
		}
		if r := s.index.renditions[id]; r != nil {
			p := &partial{name: file.Name(), rendition: r, object: purge.Object{TitleID: r.TitleID}}
			s.partials[p.name] = p
			s.count(p, info.Size())
		} else {
			err = errors.Join(err, removeFile(s.partialLocation(file.Name())))
		}
	}
	return err
}

// count sets how many bytes a partial takes up. The caller holds mu.
func (s *Store) count(p *partial, bytes int64) {
	s.index.account(p.rendition, bytes-p.counted)
	p.counted = bytes
}

// forget removes a partial from the index. The caller holds mu.
func (s *Store) forget(p *partial) {
	s.count(p, 0)
	delete(s.partials, p.name)
	if s.index.observer != nil && s.index.byPath[p.object.Path] == nil {
		s.index.observer.Removed(p.object.Path)
	}
}

// discardPartials deletes the matching files that are staged or waiting to be
// resumed. The caller holds changing.
func (s *Store) discardPartials(match func(*partial) bool) (err error) {
	var names []string
	var unstaged []*Writer
	s.mu.Lock()
	s.staged = slices.DeleteFunc(s.staged, func(w *Writer) bool {
		if match(w.partial) {
			unstaged = append(unstaged, w)
			return true
		}
		return false
	})
	for name, p := range s.partials {
		if !p.open && match(p) {
			s.forget(p)
			names = append(names, name)
		}
	}
	s.mu.Unlock()
	for _, w := range unstaged {
		_ = w.file.Close() // Its content is not wanted.
	}
	for _, name := range names {
		err = errors.Join(err, removeFile(s.partialLocation(name)))
	}
	return err
}
