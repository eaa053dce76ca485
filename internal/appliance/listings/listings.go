// Package listings finds out which rendition a path belongs to. It asks the
// advisor, and remembers the answers, each of which covers a whole rendition.
package listings

import (
	"context"
	"errors"
	"log/slog"
	"strconv"
	"sync"
	"time"

	"golang.org/x/sync/semaphore"
	"golang.org/x/sync/singleflight"

	"cacheadvisor/internal/appliance/recent"
	"cacheadvisor/internal/shared/catalog"
	"cacheadvisor/internal/shared/protocol"
	"cacheadvisor/internal/shared/purge"
)

const (
	// maxLookups keeps a flood of made-up paths from reaching the advisor.
	maxLookups    = 4
	lookupTimeout = 2 * time.Second
	// retryDelay is how long the advisor is left alone after it has failed.
	retryDelay = 5 * time.Second
)

// Advisor tells which rendition a path belongs to, as protocol.Client does.
type Advisor interface {
	Lookup(ctx context.Context, path string) (protocol.Listing, error)
}

// Limits says how long an answer is used, and how many paths are remembered.
type Limits struct {
	TTL   time.Duration
	Paths int
}

// ForMisses suits the decision on a miss, which needs an answer that is up to date.
var ForMisses = Limits{TTL: 10 * time.Second, Paths: 50_000}

// Answer is what the catalogue says of a path. Both pointers are nil for a path outside the
// catalogue.
type Answer struct {
	Listing *protocol.Listing
	File    *catalog.File
	Offset  int64 // of the file in its rendition

	at         time.Time
	generation int
}

// Object describes the file at a path for the list of purges.
func (a Answer) Object(path string) purge.Object {
	if a.Listing == nil {
		return purge.Object{Path: path}
	}
	return purge.Object{Path: path, TitleID: a.Listing.TitleID, Tag: a.File.Tag()}
}

// Finder remembers the advisor's answers. It is safe for concurrent use.
type Finder struct {
	advisor Advisor
	ttl     time.Duration
	now     func() time.Time
	merged  singleflight.Group
	slots   *semaphore.Weighted

	mu         sync.Mutex
	paths      recent.Map[string, Answer]
	generation int // answers of earlier generations are out of date
	retryAt    time.Time
}

// NewFinder returns a Finder that knows nothing yet.
func NewFinder(advisor Advisor, limits Limits, now func() time.Time) *Finder {
	return &Finder{
		advisor: advisor,
		ttl:     limits.TTL,
		now:     now,
		slots:   semaphore.NewWeighted(maxLookups),
		paths:   recent.Map[string, Answer]{Limit: limits.Paths},
	}
}

// Find returns the answer for a clean path. If the advisor cannot be reached, it returns
// the last answer, however old. It reports false if there has never been one.
func (f *Finder) Find(path string) (Answer, bool) {
	f.mu.Lock()
	last, known := f.paths.Get(path)
	generation := f.generation
	backingOff := time.Now().Before(f.retryAt)
	f.mu.Unlock()

	fresh := known && last.generation == generation && f.now().Sub(last.at) < f.ttl
	if fresh || backingOff {
		return last, known
	}
	// The generation is in the key, so that a call after Expire does not join a lookup from before it.
	answer, err, _ := f.merged.Do(strconv.Itoa(generation)+path, func() (any, error) { return f.ask(path, generation) })
	if found, ok := answer.(Answer); ok && err == nil {
		return found, true
	}
	return last, known
}

// ask looks a path up, and remembers the answer for every file of its rendition.
func (f *Finder) ask(path string, generation int) (Answer, error) {
	ctx, cancel := context.WithTimeout(context.Background(), lookupTimeout)
	defer cancel()
	if err := f.slots.Acquire(ctx, 1); err != nil {
		return Answer{}, err
	}
	listing, err := f.advisor.Lookup(ctx, path)
	f.slots.Release(1)

	f.mu.Lock()
	defer f.mu.Unlock()
	if err != nil && !errors.Is(err, protocol.ErrNotFound) {
		if now := time.Now(); now.After(f.retryAt) {
			f.retryAt = now.Add(retryDelay)
			slog.Warn("working without the catalogue", "error", err)
		}
		return Answer{}, err
	}
	answer := Answer{at: f.now(), generation: generation}
	var offset int64
	for i := range listing.Files {
		entry := Answer{Listing: &listing, File: &listing.Files[i], Offset: offset, at: answer.at, generation: generation}
		offset += entry.File.SizeBytes
		if entry.File.Path == path {
			answer = entry
		} else {
			f.paths.Put(entry.File.Path, entry)
		}
	}
	f.paths.Put(path, answer)
	return answer, nil
}

// Expire marks every answer as out of date, after a purge or a new plan. The answers are
// kept, because while the advisor is down they are the only way to tell which paths belong
// to a purged title.
func (f *Finder) Expire() {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.generation++
}
