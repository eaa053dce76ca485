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

// Scrub says how hard Watch looks. Zero fields take the defaults.
type Scrub struct {
	// CheckInterval is the rest between quick checks, which find a wipe and any
	// file that was deleted or written to.
	CheckInterval time.Duration
	// BytesPerSecond paces the reading of all content, which finds what the disk itself spoils.
	BytesPerSecond int64
	// RereadInterval is the rest before each such reading.
	RereadInterval time.Duration
}

// Watch looks after the store until ctx is done. It calls lost for each
// rendition that has lost a file to damage, whoever found that out.
func (s *Store) Watch(ctx context.Context, scrub Scrub, lost func(id catalog.RenditionID, cause string)) {
	interval := cmp.Or(scrub.CheckInterval, DefaultCheckInterval)
	checks := rate.NewLimiter(checksPerSecond, checksAtOnce)
	reads := pacedWriter{ctx, rate.NewLimiter(rate.Limit(cmp.Or(scrub.BytesPerSecond, DefaultScrubBytesPerSecond)), ioBufferBytes)}

	var tasks sync.WaitGroup
	defer tasks.Wait()
	tasks.Go(func() { retry.Every(ctx, interval, nil, "look after the store", s.Mend) })
	tasks.Go(func() {
		for first := true; first || retry.Sleep(ctx, interval); first = false {
			s.inspectAll(ctx, checks, scrutiny{pace: reads})
		}
	})
	tasks.Go(func() {
		for s.clearStrays(ctx, checks); retry.Sleep(ctx, cmp.Or(scrub.RereadInterval, defaultRereadInterval)); s.clearStrays(ctx, checks) {
			s.inspectAll(ctx, checks, scrutiny{reread: true, pace: reads})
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
	if disturbed || s.journal.bloated(2*len(s.index.byPath)+len(s.index.renditions)) {
		err = s.journal.rewrite(s.index.records)
	}
	s.purges.mu.Lock()
	defer s.purges.mu.Unlock()
	return errors.Join(err, s.purges.mend())
}

// forgetWiped gives up at once the renditions whose folders are gone, which
// the paced check would take long to get through.
func (s *Store) forgetWiped() {
	for id, r := range s.index.renditions {
		if _, err := os.Stat(s.folder(id)); r.Files == 0 || !errors.Is(err, fs.ErrNotExist) {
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
func (s *Store) inspectAll(ctx context.Context, checks *rate.Limiter, how scrutiny) {
	done := 0
	for _, h := range s.Holdings() {
		for _, e := range s.entriesOf(h.ID) {
			if done++; ctx.Err() != nil || done%checksAtOnce == 0 && checks.WaitN(ctx, checksAtOnce) != nil {
				return
			}
			s.inspect(e, how)
		}
	}
}

// clearStrays deletes files that no record speaks of, which a crash can leave.
// It touches nothing that is not named as the store names things.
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
