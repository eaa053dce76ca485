// Package shelf keeps fetched copies on disk. It decides nothing: what is kept,
// and for how long, is its caller's business.
//
// A copy is one file: the body, the Item as JSON, the JSON's length as a
// big-endian uint32, and the eight bytes "cacopy01". The part after the body is
// written only once the body is synced, so a file that has it is whole, and any
// other is deleted at start.
package shelf

import (
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"cacheadvisor/internal/shared/catalog"
)

const (
	magic        = "cacopy01"
	footerBytes  = 4 + len(magic)
	maxItemBytes = 64 << 10
	suffix       = ".copy"
)

// Item describes a file.
type Item struct {
	Path        string              `json:"path"`
	Size        int64               `json:"size"`
	TitleID     string              `json:"title_id,omitempty"`
	RenditionID catalog.RenditionID `json:"rendition_id,omitempty"`
	Tag         string              `json:"tag,omitempty"` // catalog.File.Tag, if the body was checked against it

	ETag         string    `json:"etag,omitempty"`
	ContentType  string    `json:"content_type,omitempty"`
	CacheControl string    `json:"cache_control,omitempty"`
	Modified     time.Time `json:"modified,omitzero"`
	Fetched      time.Time `json:"fetched"`          // when it left the origin
	Expires      time.Time `json:"expires,omitzero"` // zero: never

	// Reencode is the number of the newest re-encode of it that was known when the fetch began.
	Reencode int64 `json:"reencode,omitempty"`
	// LiveEvent is the event that it is a segment of, and Owned whether this appliance owns it.
	LiveEvent string `json:"live_event,omitempty"`
	Owned     bool   `json:"owned,omitempty"`
}

type entry struct {
	Item
	file string
}

// Shelf is a folder of copies, at most one for each path. It is safe for concurrent use.
type Shelf struct {
	dir     string
	mu      sync.RWMutex
	entries map[string]entry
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
	s := &Shelf{dir: dir, entries: map[string]entry{}}
	for _, f := range files {
		if filepath.Ext(f.Name()) != suffix {
			continue
		}
		file := filepath.Join(dir, f.Name())
		item, err := readItem(file)
		if err != nil || item.Fetched.Before(s.entries[item.Path].Fetched) {
			err = unlink(file)
		} else {
			err = s.put(entry{item, file})
		}
		if err != nil {
			return nil, err
		}
	}
	return s, nil
}

func readItem(name string) (item Item, err error) {
	file, err := os.Open(name)
	if err != nil {
		return item, err
	}
	defer file.Close()
	info, err := file.Stat()
	if err != nil {
		return item, err
	}
	var footer [footerBytes]byte
	end := info.Size() - int64(footerBytes)
	if _, err := file.ReadAt(footer[:], end); err != nil {
		return item, err
	}
	length := int64(binary.BigEndian.Uint32(footer[:]))
	if string(footer[4:]) != magic || length > maxItemBytes {
		return item, errors.New("not sealed")
	}
	text := make([]byte, length)
	if _, err := file.ReadAt(text, end-length); err != nil {
		return item, err
	}
	if err := json.Unmarshal(text, &item); err != nil || item.Size != end-length {
		return item, errors.New("damaged")
	}
	return item, nil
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

// Put makes a file from Create the copy of its path. It survives a restart only once sealed.
func (s *Shelf) Put(item Item, file *os.File) error { return s.put(entry{item, file.Name()}) }

func (s *Shelf) put(e entry) error {
	s.mu.Lock()
	old, replaced := s.entries[e.Path]
	s.entries[e.Path] = e
	s.mu.Unlock()
	if replaced {
		return unlink(old.file)
	}
	return nil
}

// Seal makes a copy last. It waits for the disk, so call it after the readers are served.
func Seal(item Item, file *os.File) error {
	text, err := json.Marshal(item)
	if err == nil {
		err = file.Sync()
	}
	if err == nil {
		_, err = file.WriteAt(append(binary.BigEndian.AppendUint32(text, uint32(len(text))), magic...), item.Size)
	}
	if err != nil {
		return fmt.Errorf("seal the copy of %s: %w", item.Path, err)
	}
	return nil
}

// Find describes a path's copy.
func (s *Shelf) Find(path string) (Item, bool) {
	e, ok := s.find(path)
	return e.Item, ok
}

func (s *Shelf) find(path string) (entry, bool) {
	s.mu.RLock()
	defer s.mu.RUnlock()
	e, ok := s.entries[path]
	return e, ok
}

// Get opens a path's copy, whose body is the first Item.Size bytes of the file.
// A copy that was deleted or cut short from outside counts as absent.
func (s *Shelf) Get(path string) (Item, *os.File, bool) {
	e, ok := s.find(path)
	if !ok {
		return Item{}, nil, false
	}
	// os.Open would spend five more system calls on trying to poll the file.
	fd, err := unix.Open(e.file, unix.O_RDONLY|unix.O_CLOEXEC, 0)
	if err != nil {
		return Item{}, nil, false
	}
	var stat unix.Stat_t
	if unix.Fstat(fd, &stat) != nil || stat.Size < e.Size {
		_ = unix.Close(fd)
		return Item{}, nil, false
	}
	return e.Item, os.NewFile(uintptr(fd), e.file), true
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

// Remove deletes a path's copy, if there is one. A copy that cannot be deleted
// stays listed, so that the next attempt fails too.
func (s *Shelf) Remove(path string) error {
	e, ok := s.find(path)
	if !ok {
		return nil
	}
	if err := unlink(e.file); err != nil {
		return err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.entries[path].file == e.file {
		delete(s.entries, path)
	}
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
