// Package copystore keeps copies of responses on disk. Its caller decides what is kept and
// for how long. Start at [Open].
//
// A copy is one file: the body, its description as JSON, the JSON's length as a big-endian
// uint32, and the eight bytes "cacopy02". What follows the body is the trailer. [Persist]
// writes it only after the body is synced, so a file with a trailer is whole, and Open
// deletes any other.
package copystore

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
	// selfNamingPrefix starts the name of a file whose trailer must repeat that name; see description.
	selfNamingPrefix = "n"
	// MaxVariants bounds the copies that queries and Vary fields can make of one path.
	MaxVariants = 1024
)

type entry struct {
	Item
	file string
}

// Store is a folder of copies, at most one for each Item.Key. It is safe for concurrent use.
type Store struct {
	dir     string
	mu      sync.RWMutex
	entries map[string]*entry // by key
	// variants holds, by path and oldest first, the entries whose key is more than their path.
	variants map[string][]*entry
}

// Open creates the folder, or loads the copies that are in it. Of two copies with one key,
// it keeps the newer.
func Open(dir string) (*Store, error) {
	if err := os.MkdirAll(dir, 0o750); err != nil {
		return nil, fmt.Errorf("create the cache: %w", err)
	}
	files, err := os.ReadDir(dir)
	if err != nil {
		return nil, fmt.Errorf("read the cache: %w", err)
	}
	s := &Store{dir: dir, entries: map[string]*entry{}, variants: map[string][]*entry{}}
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
			err = s.put(&entry{Item: item, file: file})
		}
		if err != nil {
			return nil, err
		}
	}
	return s, nil
}

// Create returns an empty file for a body. It must go to Put or to Discard.
func (s *Store) Create() (*os.File, error) {
	file, err := os.CreateTemp(s.dir, selfNamingPrefix+"*"+suffix)
	if err != nil {
		return nil, fmt.Errorf("write to the cache: %w", err)
	}
	return file, nil
}

// Discard deletes a file from Create. It stays readable until it is closed.
func Discard(file *os.File) error { return unlink(file.Name()) }

// Put makes a file from Create the copy of its key. The copy survives a restart only after Persist.
func (s *Store) Put(item Item, file *os.File) error {
	return s.put(&entry{Item: item, file: file.Name()})
}

func (s *Store) put(e *entry) error {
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
func (s *Store) forget(e *entry) {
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
func (s *Store) Displaced(item *Item) string {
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
func (s *Store) Renew(item Item, file string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if e := s.entries[item.Key()]; e != nil && e.file == file {
		e.Response = item.Response
	}
}

// Find describes a key's copy.
func (s *Store) Find(key string) (Item, bool) {
	s.mu.RLock()
	defer s.mu.RUnlock()
	if e := s.entries[key]; e != nil {
		return e.Item, true
	}
	return Item{}, false
}

func (s *Store) choose(path string, selects func(*Item) bool) (entry, bool) {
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
func (s *Store) Get(path string, selects func(*Item) bool) (Item, *os.File) {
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
func (s *Store) Items(match func(*Item) bool) (items []Item) {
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
func (s *Store) Remove(key string) error {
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
func (s *Store) Sync() error {
	dir, err := os.Open(s.dir)
	if err == nil {
		err = errors.Join(dir.Sync(), dir.Close())
	}
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return fmt.Errorf("sync the cache: %w", err)
	}
	return nil
}

// FreeBytes returns the space left on the folder's disk, or 0 if that is unknown. It
// creates the folder again if an operator has deleted it.
func (s *Store) FreeBytes() int64 {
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
