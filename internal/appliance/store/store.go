// Package store keeps an appliance's planned files and its purges on disk; see
// docs/stored-data.md. A file is visible only once it has been checked and is
// durable, and one that changes afterwards is checked again before it is served.
//
// The index lives in memory and is rebuilt at start from one journal, so neither
// a restart nor a lookup touches the files themselves. Files are named by a hash,
// which makes every catalogue path storable on any disk and lets none escape.
package store

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
	"time"

	"cacheadvisor/internal/shared/catalog"
)

// Errors that callers branch on.
var (
	ErrLocked   = errors.New("another filler is using it")
	ErrNotFound = errors.New("not in the store")
	ErrMismatch = errors.New("content does not match the catalogue")
)

// Options lets a test replace the clock and the disk's size. The zero value uses the real ones.
type Options struct {
	Now func() time.Time
	// Space returns the free and total bytes of the disk that holds dir.
	Space func(dir string) (free, total int64, err error)
}

// Store is an open store directory. It is safe for concurrent use.
type Store struct {
	dir     string
	options Options

	// changing orders all changes to the journal and the files, and may be held
	// across a sync. Its holder may read the index without mu.
	changing sync.Mutex
	lock     *os.File
	journal  *journal

	// mu is never held across I/O, so a slow disk does not delay lookups.
	mu       sync.RWMutex
	index    index
	partials map[string]*partial // by file name
	staged   []*Writer           // checked, and waiting for Commit
	losses   map[catalog.RenditionID]string
	lost     chan struct{}

	// reserved is what the open Writers have yet to write. The disk still counts it as free.
	reserved atomic.Int64

	shared sharedFiles
	purges purgeLog
}

// Open locks a store directory, creating it if need be, and reads its index.
func Open(dir string, options Options) (*Store, error) {
	if options.Now == nil {
		options.Now = time.Now
	}
	if options.Space == nil {
		options.Space = diskSpace
	}
	s := &Store{
		dir: filepath.Clean(dir), options: options,
		partials: map[string]*partial{}, losses: map[catalog.RenditionID]string{}, lost: make(chan struct{}, 1),
	}
	if err := s.load(); err != nil {
		return nil, errors.Join(fmt.Errorf("open the store %s: %w", dir, err), s.closeFiles())
	}
	return s, nil
}

func (s *Store) load() (err error) {
	if err := s.claim(); err != nil {
		return err
	}
	path := filepath.Join(s.dir, indexName)
	s.index = newIndex(expectedFiles(path))
	s.journal, err = openJournal(path, (&replayer{index: &s.index}).replay)
	if err != nil {
		return err
	}
	if err := s.purges.open(filepath.Join(s.dir, purgesName)); err != nil {
		return err
	}
	return s.loadPartials()
}

// Close commits what is staged and releases the directory.
func (s *Store) Close() error { return errors.Join(s.Commit(), s.closeFiles()) }

func (s *Store) closeFiles() error {
	s.shared.clear()
	err := errors.Join(s.journal.close(), s.purges.journal.close())
	if s.lock != nil {
		err = errors.Join(err, s.lock.Close())
	}
	return err
}

// Dir returns the store's directory. The store leaves alone whatever it did not
// put there, so other packages may keep a subfolder in it.
func (s *Store) Dir() string { return s.dir }

// Holding is how much of a rendition is held.
type Holding struct {
	catalog.Rendition
	Files int       // how many files of this version can be served
	Bytes int64     // the room that it takes up, unfinished files included
	Since time.Time // when its newest file arrived
}

// Whole reports whether every file is there.
func (h Holding) Whole() bool { return h.Files > 0 && h.Files >= h.FileCount }

// Holding returns the zero value for a rendition that the store knows nothing of.
func (s *Store) Holding(id catalog.RenditionID) Holding {
	s.mu.RLock()
	defer s.mu.RUnlock()
	if r := s.index.renditions[id]; r != nil {
		return r.Holding
	}
	return Holding{}
}

// Holdings returns every rendition that is held, whole or in part, in no order.
func (s *Store) Holdings() []Holding {
	s.mu.RLock()
	defer s.mu.RUnlock()
	all := make([]Holding, 0, len(s.index.renditions))
	for _, r := range s.index.renditions {
		all = append(all, r.Holding)
	}
	return all
}

// Bytes returns the sum of the holdings' Bytes.
func (s *Store) Bytes() int64 {
	s.mu.RLock()
	defer s.mu.RUnlock()
	return s.index.bytes
}
