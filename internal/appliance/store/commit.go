package store

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
)

// Files are made durable in batches, because a sync costs much the same for one
// as for many. A batch is due when it reaches any of these limits.
const (
	batchFiles   = 256
	batchBytes   = 64 << 20
	batchSeconds = 2
)

// stage queues a checked file, and reports whether the caller should commit.
func (s *Store) stage(w *Writer) bool {
	w.entry.stored = s.options.Now().Unix()
	s.mu.Lock()
	defer s.mu.Unlock()
	w.partial.open = false
	w.partial.staged = true
	s.count(w.partial, w.offset)
	s.staged = append(s.staged, w)
	var bytes int64
	for _, w := range s.staged {
		bytes += w.offset
	}
	secondsWaited := w.entry.stored - s.staged[0].entry.stored
	return len(s.staged) >= batchFiles || bytes >= batchBytes || secondsWaited >= batchSeconds
}

// Commit makes every finished file durable, and then visible. If it fails, the
// files of its batch are missing, whoever wrote them.
func (s *Store) Commit() error {
	s.changing.Lock()
	defer s.changing.Unlock()
	s.mu.Lock()
	batch := s.staged
	s.staged = nil
	s.mu.Unlock()
	if len(batch) == 0 {
		return nil
	}
	err := s.persist(batch)
	for _, w := range batch {
		_ = w.file.Close() // It is synced, or about to be deleted.
		if err != nil {
			// What cannot be deleted now is a stray, which Watch clears away.
			_ = removeFile(w.file.Name())
			_ = removeFile(s.location(w.entry.info()))
		}
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, w := range batch {
		if err == nil {
			s.index.add(w.entry)
		}
		s.forget(w.partial)
	}
	if err != nil {
		return fmt.Errorf("commit files to the store: %w", err)
	}
	return nil
}

// persist syncs the data, then the names, then the records, so that no crash
// leaves a record of a file that is not all there.
func (s *Store) persist(batch []*Writer) error {
	if err := syncBatch(batch); err != nil {
		return err
	}
	var records [][]byte
	var folders []string
	for _, w := range batch {
		touched, err := s.place(w)
		if err != nil {
			return err
		}
		folders = append(folders, touched...)
		records = append(records, fileRecords(w.entry)...)
	}
	slices.Sort(folders)
	for _, folder := range slices.Compact(folders) {
		if err := syncDir(folder); err != nil {
			return err
		}
	}
	if err := s.journal.append(records...); err != nil {
		return err
	}
	return s.journal.sync()
}

func syncEach(batch []*Writer) error {
	for _, w := range batch {
		if err := w.file.Sync(); err != nil {
			return err
		}
	}
	return nil
}

// place gives a file its final name, and returns the folders that changed.
func (s *Store) place(w *Writer) (folders []string, err error) {
	e := w.entry
	if old := s.index.byPath[e.path]; old != nil {
		if err := s.unlink([]*entry{old}); err != nil {
			return nil, err
		}
		s.noteLoss(old, fmt.Sprint(e.path, " now belongs to ", e.rendition.RenditionKey))
	}
	location := s.location(e.info())
	folder := filepath.Dir(location)
	folders = []string{folder}
	err = os.Rename(w.file.Name(), location)
	if errors.Is(err, fs.ErrNotExist) {
		// This is the rendition's first file.
		if err := os.MkdirAll(folder, dirMode); err != nil {
			return nil, err
		}
		folders = append(folders, filepath.Dir(folder))
		err = os.Rename(w.file.Name(), location)
	}
	if err != nil {
		return nil, err
	}
	_, e.changed, err = stamp(w.file)
	return folders, err
}
