// Package shelf keeps fetched copies on disk. It decides nothing: what is kept,
// and for how long, is its caller's business.
//
// A copy is one file: the body, the Item as JSON, the JSON's length as a
// big-endian uint32, and the eight bytes "cacopy02". The part after the body is
// written only once the body is synced, so a file that has it is whole, and any
// other is deleted at start.
package shelf

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"sync"

	"golang.org/x/sys/unix"
)

const (
	suffix = ".copy"
	// MaxVariants bounds the copies that queries and Vary fields can make of one path.
	MaxVariants = 1024
)

type entry struct {
	Item
	file string
}

// Shelf is a folder of copies, at most one for each Item.Key. It is safe for concurrent use.
type Shelf struct {
	dir     string
	mu      sync.RWMutex
	entries map[string]*entry // by key
	// variants holds, by path and oldest first, the entries whose key is more than their path.
	variants map[string][]*entry
}

// Open creates the folder, or takes up the copies in it.
func Open(dir string) (*Shelf, error) {
	if err := os.MkdirAll(dir, 0o750); err != nil {
		return nil, fmt.Errorf("create the cache: %w", err)
	}
	files, err := os.ReadDir(dir)
	if err != nil {
		return nil, fmt.Errorf("read the cache: %w", err)
	}
	s := &Shelf{dir: dir, entries: map[string]*entry{}, variants: map[string][]*entry{}}
	for _, f := range files {
		if filepath.Ext(f.Name()) != suffix {
			continue
		}
		file := filepath.Join(dir, f.Name())
		item, err := readItem(file)
		other, _ := s.Find(item.Key())
		if err != nil || item.Fetched.Before(other.Fetched) {
			err = unlink(file)
		} else {
			err = s.put(&entry{item, file})
		}
		if err != nil {
			return nil, err
		}
	}
	return s, nil
}

// Create returns an empty file for a body. It must go to Put or to Discard.
func (s *Shelf) Create() (*os.File, error) {
	file, err := os.CreateTemp(s.dir, "*"+suffix)
	if err != nil {
		return nil, fmt.Errorf("write to the cache: %w", err)
	}
	return file, nil
}

// Discard deletes a file from Create. It stays readable until it is closed.
func Discard(file *os.File) error { return unlink(file.Name()) }

// Put makes a file from Create the copy of its key. It survives a restart only once sealed.
func (s *Shelf) Put(item Item, file *os.File) error { return s.put(&entry{item, file.Name()}) }

func (s *Shelf) put(e *entry) error {
	key := e.Key()
	s.mu.Lock()
	old := s.entries[key]
	s.forget(old)
	s.entries[key] = e
	if key != e.Path {
		s.variants[e.Path] = append(s.variants[e.Path], e)
	}
	s.mu.Unlock()
	if old != nil {
		return unlink(old.file)
	}
	return nil
}

// forget takes an entry off the lists, if it is on them. The caller holds the lock.
func (s *Shelf) forget(e *entry) {
	if e == nil || s.entries[e.Key()] != e {
		return
	}
	delete(s.entries, e.Key())
	rest := slices.DeleteFunc(s.variants[e.Path], func(other *entry) bool { return other == e })
	if len(rest) == 0 {
		delete(s.variants, e.Path)
	} else {
		s.variants[e.Path] = rest
	}
}

// Displaced returns the key of the copy that has to go before an item is put, so
// that its path stays within MaxVariants. It returns "" if there is room.
func (s *Shelf) Displaced(item *Item) string {
	s.mu.RLock()
	defer s.mu.RUnlock()
	variants := s.variants[item.Path]
	if len(variants) < MaxVariants || item.Key() == item.Path {
		return ""
	}
	return variants[0].Key()
}

// Renew replaces the response of the copy in the named file. The change
// is not written to the disk, so after a restart the copy is revalidated once more.
func (s *Shelf) Renew(item Item, file string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if e := s.entries[item.Key()]; e != nil && e.file == file {
		e.Response = item.Response
	}
}

// Find describes a key's copy.
func (s *Shelf) Find(key string) (Item, bool) {
	s.mu.RLock()
	defer s.mu.RUnlock()
	if e := s.entries[key]; e != nil {
		return e.Item, true
	}
	return Item{}, false
}

func (s *Shelf) choose(path string, selects func(*Item) bool) (entry, bool) {
	s.mu.RLock()
	defer s.mu.RUnlock()
	if e := s.entries[path]; e != nil && selects(&e.Item) {
		return *e, true
	}
	for _, e := range slices.Backward(s.variants[path]) {
		if selects(&e.Item) {
			return *e, true
		}
	}
	return entry{}, false
}

// Get opens the copy of a path that a request selects. Its body is the first
// Item.Size bytes of the file. The file is nil if there is no such copy, or if
// it was deleted or cut short from outside.
func (s *Shelf) Get(path string, selects func(*Item) bool) (Item, *os.File) {
	e, ok := s.choose(path, selects)
	if !ok {
		return Item{}, nil
	}
	// os.Open would spend five more system calls on trying to poll the file.
	fd, err := unix.Open(e.file, unix.O_RDONLY|unix.O_CLOEXEC, 0)
	if err != nil {
		return Item{}, nil
	}
	var stat unix.Stat_t
	if unix.Fstat(fd, &stat) != nil || stat.Size < e.Size {
		_ = unix.Close(fd)
		return Item{}, nil
	}
	return e.Item, os.NewFile(uintptr(fd), e.file)
}

// Items returns the copies that match, oldest first.
func (s *Shelf) Items(match func(*Item) bool) (items []Item) {
	s.mu.RLock()
	for _, e := range s.entries {
		if match(&e.Item) {
			items = append(items, e.Item)
		}
	}
	s.mu.RUnlock()
	slices.SortFunc(items, func(a, b Item) int { return a.Fetched.Compare(b.Fetched) })
	return items
}

// Remove deletes a key's copy, if there is one. A copy that cannot be deleted
// stays listed, so that the next attempt fails too.
func (s *Shelf) Remove(key string) error {
	s.mu.RLock()
	e := s.entries[key]
	s.mu.RUnlock()
	if e == nil {
		return nil
	}
	if err := unlink(e.file); err != nil {
		return err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.forget(e)
	return nil
}

// Sync makes removals survive a loss of power.
func (s *Shelf) Sync() error {
	dir, err := os.Open(s.dir)
	if err == nil {
		err = errors.Join(dir.Sync(), dir.Close())
	}
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return fmt.Errorf("sync the cache: %w", err)
	}
	return nil
}

// FreeBytes returns the room left on the folder's disk, or 0 if it cannot be told.
// It brings the folder back if that was deleted.
func (s *Shelf) FreeBytes() int64 {
	var disk unix.Statfs_t
	if os.MkdirAll(s.dir, 0o750) != nil || unix.Statfs(s.dir, &disk) != nil {
		return 0
	}
	return int64(disk.Bavail * uint64(disk.Bsize))
}

func unlink(file string) error {
	if err := os.Remove(file); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return fmt.Errorf("delete from the cache: %w", err)
	}
	return nil
}
