package store

import (
	"os"
	"sync"
	"sync/atomic"

	"golang.org/x/sys/unix"
)

// Opening and closing a small file takes a fifth of the time of serving it, so
// some small files stay open between requests.
const (
	maxSharedFiles = 1024
	maxSharedBytes = 256 << 10 // the size of each
)

// SharedFile is an open file that other readers may be using, so its position means nothing.
type SharedFile struct {
	*os.File
	Info  Info
	users atomic.Int32
}

// newSharedFile returns a file whose one user is the caller.
func newSharedFile(file *os.File, info Info) *SharedFile {
	f := &SharedFile{File: file, Info: info}
	f.users.Store(1)
	return f
}

// Close ends one reader's use of the file.
func (f *SharedFile) Close() error {
	if f.users.Add(-1) > 0 {
		return nil
	}
	return f.File.Close()
}

// OpenShared is OpenFile for a reader that reads at offsets. It is faster for a file that is in demand.
func (s *Store) OpenShared(path string) (*SharedFile, error) {
	e := s.find(path)
	if e == nil {
		return nil, ErrNotFound
	}
	if f := s.shared.get(e); f != nil {
		if isUntouched(f.File, e) {
			return f, nil
		}
		_ = f.Close() // It was only read.
		s.shared.clear()
	}
	file, info, err := s.OpenFile(path)
	if err != nil {
		return nil, err
	}
	f := newSharedFile(file, info)
	if e.size <= maxSharedBytes && s.find(path) == e {
		s.shared.put(e, f)
	}
	return f, nil
}

// isUntouched reports whether an open file has been neither changed nor deleted since it was checked.
func isUntouched(file *os.File, e *entry) bool {
	var stat unix.Stat_t
	err := unix.Fstat(int(file.Fd()), &stat)
	return err == nil && stat.Nlink > 0 && stat.Size == e.size && stat.Ctim.Nano() == e.changed
}

// sharedFiles holds the files that stay open. Mend clears it every few seconds,
// which frees the space of deleted files and makes room for those now in demand.
type sharedFiles struct {
	mu    sync.RWMutex
	files map[*entry]*SharedFile
}

func (s *sharedFiles) get(e *entry) *SharedFile {
	s.mu.RLock()
	defer s.mu.RUnlock()
	f := s.files[e]
	if f != nil {
		f.users.Add(1)
	}
	return f
}

// put keeps a file open, unless it is already. It returns false if there is no room.
func (s *sharedFiles) put(e *entry, f *SharedFile) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.files[e] != nil {
		return true
	}
	if len(s.files) >= maxSharedFiles {
		return false
	}
	if s.files == nil {
		s.files = map[*entry]*SharedFile{}
	}
	f.users.Add(1)
	s.files[e] = f
	return true
}

func (s *sharedFiles) clear() {
	s.mu.Lock()
	files := s.files
	s.files = nil
	s.mu.Unlock()
	for _, f := range files {
		_ = f.Close() // It was only read.
	}
}
