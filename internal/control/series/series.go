// Package series caches the time series of demand that the console shows. Start at
// Cache.Get.
//
// A dashboard asks for the last three hours every few seconds, so each span overlaps the
// last but is never the same. The cache therefore keeps single buckets, aligned to their
// step, and asks Postgres only for those that it lacks. Recent buckets still gain events
// and expire in seconds. Older ones are kept for up to an hour, and are dropped at once
// if late events arrive for them. Requests that need the same bucket at the same time
// share one query.
package series

import (
	"context"
	"sync"
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"

	"cacheadvisor/db"
	"cacheadvisor/internal/shared/retry"
)

const (
	// DefaultCapacity is in buckets. It is enough for a thousand series of three hours in
	// steps of a minute.
	DefaultCapacity = 200_000

	shortestLife = 5 * time.Second
	longestLife  = time.Hour
	fetchTimeout = 30 * time.Second
)

// lifetime returns how long a bucket may be served, given the age of its last minute. It
// is 5 seconds up to an age of two minutes, and then doubles with each minute, which
// reaches an hour at eleven.
func lifetime(age time.Duration) time.Duration {
	doublings := min(max(age/time.Minute-1, 0), 10)
	return min(shortestLife<<doublings, longestLife)
}

// Source returns the buckets that are not empty within the given spans.
type Source func(context.Context, db.Series, []db.Span) ([]db.Bucket, error)

// key names a bucket by its start in Unix seconds.
type key struct {
	db.Series
	start int64
}

func (k key) span() db.Span {
	from := time.Unix(k.start, 0).UTC()
	return db.Span{From: from, To: from.Add(k.Step)}
}

type totals struct{ views, bytes int64 }

type entry struct {
	totals
	expires time.Time
}

// flight is one query in progress, which is shared by all the requests that need any of
// its buckets.
type flight struct {
	keys []key
	// lastData is the start of the latest bucket known not to be empty.
	lastData int64

	done  chan struct{}
	found map[int64]totals
	err   error
}

// Cache is safe for concurrent use.
type Cache struct {
	source Source
	now    func() time.Time

	mu      sync.Mutex
	entries *simplelru.LRU[key, entry]
	flights map[key]*flight
}

// New returns a cache that keeps at most capacity buckets, and evicts the least recently
// used.
func New(source Source, capacity int, now func() time.Time) *Cache {
	entries, _ := simplelru.NewLRU[key, entry](max(capacity, 1), nil) // It fails only on a size below one.
	return &Cache{source: source, now: now, entries: entries, flights: map[key]*flight{}}
}

// Get returns every bucket that overlaps the span, empty ones included. The
// series' step must be a whole number of minutes, and the span after 1970.
func (c *Cache) Get(ctx context.Context, s db.Series, span db.Span) ([]db.Bucket, error) {
	var keys []key
	step := int64(s.Step / time.Second)
	first := span.From.Unix() / step * step
	for start := first; time.Unix(start, 0).Before(span.To); start += step {
		keys = append(keys, key{Series: s, start: start})
	}
	known, awaited := c.claim(ctx, keys)
	buckets := make([]db.Bucket, len(keys))
	for i, k := range keys {
		if f := awaited[i]; f != nil {
			select {
			case <-ctx.Done():
				return nil, ctx.Err()
			case <-f.done:
			}
			if f.err != nil {
				return nil, f.err
			}
			known[i] = f.found[k.start]
		}
		buckets[i] = db.Bucket{Start: k.span().From, Views: known[i].views, Bytes: known[i].bytes}
	}
	return buckets, nil
}

// claim gives each key either its cached totals or a flight to wait for. It starts a new
// flight for the keys that no other flight is fetching.
func (c *Cache) claim(ctx context.Context, keys []key) (known []totals, awaited []*flight) {
	known = make([]totals, len(keys))
	awaited = make([]*flight, len(keys))
	own := &flight{done: make(chan struct{})}
	now := c.now()
	c.mu.Lock()
	defer c.mu.Unlock()
	for i, k := range keys {
		if e, ok := c.entries.Get(k); ok && now.Before(e.expires) {
			known[i] = e.totals
			if e.totals != (totals{}) {
				own.lastData = k.start
			}
			continue
		}
		if c.flights[k] == nil {
			c.flights[k] = own
			own.keys = append(own.keys, k)
		}
		awaited[i] = c.flights[k]
	}
	if len(own.keys) > 0 {
		// Other requests may come to wait for the flight, so it must outlive this one.
		go c.fetch(context.WithoutCancel(ctx), own, now)
	}
	return known, awaited
}

// fetch runs a flight's query, and caches its buckets. Their lifetimes count from the
// time at which they were asked for.
func (c *Cache) fetch(ctx context.Context, f *flight, asked time.Time) {
	defer close(f.done)
	ctx, cancel := context.WithTimeout(ctx, fetchTimeout)
	defer cancel()
	var buckets []db.Bucket
	buckets, f.err = c.source(ctx, f.keys[0].Series, spansOf(f.keys))
	f.found = make(map[int64]totals, len(buckets))
	for _, b := range buckets {
		f.found[b.Start.Unix()] = totals{views: b.Views, bytes: b.Bytes}
		f.lastData = max(f.lastData, b.Start.Unix())
	}

	c.mu.Lock()
	defer c.mu.Unlock()
	for _, k := range f.keys {
		if c.flights[k] != f {
			continue // Drop has been called for it, so the result may be out of date.
		}
		delete(c.flights, k)
		// The empty buckets at the end of a series are not cached, because their logs may
		// only be late.
		if f.err == nil && k.start <= f.lastData {
			age := asked.Sub(k.span().To.Add(-time.Minute))
			c.entries.Add(k, entry{totals: f.found[k.start], expires: asked.Add(lifetime(age))})
		}
	}
}

// spansOf returns the spans that some buckets cover, with neighbouring buckets joined
// into one.
func spansOf(keys []key) (spans []db.Span) {
	for _, k := range keys {
		if last := len(spans) - 1; last >= 0 && spans[last].To.Equal(k.span().From) {
			spans[last].To = k.span().To
		} else {
			spans = append(spans, k.span())
		}
	}
	return spans
}

// Drop forgets the buckets of every series that overlap the span. If any are being
// fetched, their result will not be cached.
func (c *Cache) Drop(span db.Span) {
	overlaps := func(k key) bool { return k.span().From.Before(span.To) && k.span().To.After(span.From) }
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, k := range c.entries.Keys() {
		if overlaps(k) {
			c.entries.Remove(k)
		}
	}
	for k := range c.flights {
		if overlaps(k) {
			delete(c.flights, k)
		}
	}
}

// FollowLateViews drops the buckets that late events touch, whichever process
// adds them, until ctx is done.
func (c *Cache) FollowLateViews(ctx context.Context, store *db.DB) {
	retry.Until(ctx, "watch for late views", func() error { return store.WatchLateViews(ctx, c.Drop) })
}
