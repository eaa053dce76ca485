package edge

import (
	"context"
	"errors"
	"log/slog"
	"strconv"
	"sync"
	"time"

	"golang.org/x/sync/semaphore"
	"golang.org/x/sync/singleflight"

	"cacheadvisor/internal/shared/catalog"
	"cacheadvisor/internal/shared/protocol"
)

const (
	listingTTL     = 10 * time.Second
	maxListedPaths = 50_000
	// maxLookups keeps a flood of made-up paths from reaching the advisor.
	maxLookups    = 4
	lookupTimeout = 2 * time.Second
	// advisorRest is how long misses go without the advisor after it has failed.
	advisorRest = 5 * time.Second
)

// listed is the advisor's word on a path. Both pointers are nil for one outside the catalogue.
type listed struct {
	listing *protocol.Listing
	file    *catalog.File
	at      time.Time
}

// listings remembers the advisor's answers. One answer covers a whole rendition.
type listings struct {
	advisor Catalog
	now     func() time.Time
	merged  singleflight.Group
	slots   *semaphore.Weighted

	mu         sync.Mutex
	paths      recent[string, listed]
	generation int // rises when answers on their way become out of date
	restUntil  time.Time
}

func newListings(advisor Catalog, now func() time.Time) *listings {
	return &listings{
		advisor: advisor, now: now,
		slots: semaphore.NewWeighted(maxLookups),
		paths: recent[string, listed]{limit: maxListedPaths},
	}
}

// find returns the last answer, however old, if the advisor gives no new one,
// and false if there has never been any.
func (l *listings) find(path string) (listed, bool) {
	l.mu.Lock()
	last, known := l.paths.get(path)
	now, generation := l.now(), l.generation
	settled := known && now.Sub(last.at) < listingTTL || time.Now().Before(l.restUntil)
	l.mu.Unlock()
	if settled {
		return last, known
	}
	answer, err, _ := l.merged.Do(strconv.Itoa(generation)+path, func() (any, error) { return l.ask(path, generation) })
	if found, ok := answer.(listed); ok && err == nil {
		return found, true
	}
	return last, known
}

func (l *listings) ask(path string, generation int) (listed, error) {
	ctx, cancel := context.WithTimeout(context.Background(), lookupTimeout)
	defer cancel()
	if err := l.slots.Acquire(ctx, 1); err != nil {
		return listed{}, err
	}
	listing, err := l.advisor.Lookup(ctx, path)
	l.slots.Release(1)

	l.mu.Lock()
	defer l.mu.Unlock()
	if err != nil && !errors.Is(err, protocol.ErrNotFound) {
		if now := time.Now(); now.After(l.restUntil) {
			l.restUntil = now.Add(advisorRest)
			slog.Warn("serving misses without the catalogue", "error", err)
		}
		return listed{}, err
	}
	answer := listed{at: l.now()}
	current := generation == l.generation
	for i := range listing.Files {
		entry := listed{&listing, &listing.Files[i], answer.at}
		if entry.file.Path == path {
			answer = entry
		} else if current {
			l.paths.put(entry.file.Path, entry)
		}
	}
	if current {
		l.paths.put(path, answer)
	}
	return answer, nil
}

// forget drops every answer, after a purge or a new plan.
func (l *listings) forget() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.paths.clear()
	l.generation++
}
