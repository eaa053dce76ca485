package store

import (
	"cmp"
	"context"
	"errors"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"sync"
	"time"

	"golang.org/x/time/rate"

	"cacheadvisor/internal/shared/catalog"
	"cacheadvisor/internal/shared/retry"
)

// Defaults of Scrub.
const (
	DefaultCheckInterval       = 5 * time.Second
	DefaultScrubBytesPerSecond = 20_000_000

	// checksPerSecond keeps the quick check of a large store to a small share of one core.
	checksPerSecond = 2000
	checksAtOnce    = 200

	defaultRereadInterval = time.Hour
)

// Scrub says how often and how fast Watch checks the files. Zero fields take the defaults.
type Scrub struct {
	// CheckInterval is the pause between quick checks, which find a wipe and any
	// file that was deleted or written to.
	CheckInterval time.Duration
	// BytesPerSecond paces the reading of all content, which finds what the disk itself has corrupted.
	BytesPerSecond int64
	// RereadInterval is the pause before each such reading.
	RereadInterval time.Duration
}

// Watch looks after the store until ctx is done. It calls lost for each
// rendition that has lost a file to damage, whoever found that out.
func (s *Store) Watch(ctx context.Context, scrub Scrub, lost func(id catalog.RenditionID, cause string)) {
	checkInterval := cmp.Or(scrub.CheckInterval, DefaultCheckInterval)
	rereadInterval := cmp.Or(scrub.RereadInterval, defaultRereadInterval)
	bytesPerSecond := cmp.Or(scrub.BytesPerSecond, DefaultScrubBytesPerSecond)
	checks := rate.NewLimiter(checksPerSecond, checksAtOnce)
	reads := pacedWriter{ctx: ctx, limiter: rate.NewLimiter(rate.Limit(bytesPerSecond), ioBufferBytes)}

	var tasks sync.WaitGroup
	defer tasks.Wait()
	tasks.Go(func() { retry.Every(ctx, checkInterval, nil, "look after the store", s.Mend) })
	tasks.Go(func() {
		for {
			s.inspectAll(ctx, checks, checkOptions{pace: reads})
			if !retry.Sleep(ctx, checkInterval) {
				return
			}
		}
	})
	tasks.Go(func() {
		for {
			s.clearStrays(ctx, checks)
			if !retry.Sleep(ctx, rereadInterval) {
				return
			}
			s.inspectAll(ctx, checks, checkOptions{reread: true, pace: reads})
		}
	})
	for {
		select {
		case <-ctx.Done():
			return
		case <-s.lost:
			for id, cause := range s.takeLosses() {
				lost(id, cause)
			}
		}
	}
}

func (s *Store) takeLosses() map[catalog.RenditionID]string {
	s.mu.Lock()
	defer s.mu.Unlock()
	losses := s.losses
	s.losses = map[catalog.RenditionID]string{}
	return losses
}

// Mend puts the directory back in order after a wipe, and shortens the journals.
// Watch calls it; so may a writer that finds its folder gone.
func (s *Store) Mend() error {
	s.shared.clear()
	s.changing.Lock()
	defer s.changing.Unlock()
	if err := s.claim(); err != nil {
		return err
	}
	var err error
	disturbed := s.journal.disturbed()
	if disturbed {
		slog.Warn("the store's index was removed or altered; rebuilding it", "store", s.dir)
		s.forgetWiped()
	}
	// A file has at most two records: its own and its header's.
	liveRecords := 2*len(s.index.byPath) + len(s.index.renditions)
	if disturbed || s.journal.bloated(liveRecords) {
		err = s.journal.rewrite(s.index.records)
	}
	s.purges.mu.Lock()
	defer s.purges.mu.Unlock()
	return errors.Join(err, s.purges.mend())
}

// forgetWiped gives up every rendition whose folder is gone. The paced check would
// find the same, but only after a long time.
func (s *Store) forgetWiped() {
	for id, r := range s.index.renditions {
		_, err := os.Stat(s.folder(id))
		if r.Files == 0 || !errors.Is(err, fs.ErrNotExist) {
			continue
		}
		entries := r.live()
		s.mu.Lock()
		for _, e := range entries {
			s.index.remove(e)
		}
		s.mu.Unlock()
		s.noteLoss(entries[0], "the store was wiped")
	}
}

func (s *Store) entriesOf(id catalog.RenditionID) []*entry {
	s.mu.RLock()
	defer s.mu.RUnlock()
	if r := s.index.renditions[id]; r != nil {
		return r.live()
	}
	return nil
}

// inspectAll goes through the renditions in a different order each time, so
// that a filler that is often restarted still gets to all of them.
func (s *Store) inspectAll(ctx context.Context, checks *rate.Limiter, how checkOptions) {
	done := 0
	for _, h := range s.Holdings() {
		for _, e := range s.entriesOf(h.ID) {
			if ctx.Err() != nil {
				return
			}
			done++
			if done%checksAtOnce == 0 && checks.WaitN(ctx, checksAtOnce) != nil {
				return
			}
			s.inspect(e, how)
		}
	}
}

// clearStrays deletes files that no record lists, which a crash can leave.
// It leaves alone any file whose name the store would not have given.
func (s *Store) clearStrays(ctx context.Context, checks *rate.Limiter) {
	folders, _ := os.ReadDir(filepath.Join(s.dir, filesName)) // Mend reports what is wrong with it.
	for _, folder := range folders {
		id, ours := parseFolderName(folder.Name())
		if !ours {
			continue
		}
		if checks.WaitN(ctx, min(checksAtOnce, 1+s.Holding(id).Files)) != nil {
			return
		}
		if err := s.clearFolder(id); err != nil {
			slog.Warn("cannot delete stray files", "error", err)
		}
	}
}

func (s *Store) clearFolder(id catalog.RenditionID) error {
	s.changing.Lock()
	defer s.changing.Unlock()
	files, err := os.ReadDir(s.folder(id))
	entries := s.entriesOf(id)
	if errors.Is(err, fs.ErrNotExist) || len(files) == len(entries) {
		return nil
	}
	known := make(map[string]bool, len(entries))
	for _, e := range entries {
		known[fileName(e.path, e.tag())] = true
	}
	for _, file := range files {
		if len(file.Name()) == nameChars && !known[file.Name()] {
			err = errors.Join(err, removeFile(filepath.Join(s.folder(id), file.Name())))
		}
	}
	return err
}

// pacedWriter takes bytes no faster than its limiter allows.
type pacedWriter struct {
	ctx     context.Context
	limiter *rate.Limiter
}

func (w pacedWriter) Write(p []byte) (int, error) { return len(p), w.limiter.WaitN(w.ctx, len(p)) }
