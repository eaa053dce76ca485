package series

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"pgregory.net/rapid"

	"cacheadvisor/db"
)

func init() { _ = flag.Set("rapid.seed", "1") }

var (
	noon    = time.Date(2026, 3, 19, 12, 0, 0, 0, time.UTC)
	minutes = db.Series{Step: time.Minute}
)

// world is a clock and a table of views, which records what it is asked.
type world struct {
	now   time.Time
	views []view
	asked []string
}

type view struct{ at, arrived time.Time }

func (w *world) cache(capacity int) *Cache {
	return New(w.source, capacity, func() time.Time { return w.now })
}

func (w *world) add(minutesAgo ...int) {
	for _, m := range minutesAgo {
		w.views = append(w.views, view{w.now.Add(-time.Duration(m) * time.Minute), w.now})
	}
}

// count is the views in a span that had arrived by a given time.
func (w *world) count(span db.Span, by time.Time) (n int64) {
	for _, v := range w.views {
		if !v.at.Before(span.From) && v.at.Before(span.To) && !v.arrived.After(by) {
			n++
		}
	}
	return n
}

func (w *world) source(_ context.Context, s db.Series, spans []db.Span) (buckets []db.Bucket, _ error) {
	for _, span := range spans {
		w.asked = append(w.asked, span.From.Format("15:04-")+span.To.Format("15:04"))
		for start := span.From; start.Before(span.To); start = start.Add(s.Step) {
			if n := w.count(db.Span{From: start, To: start.Add(s.Step)}, w.now); n > 0 {
				buckets = append(buckets, db.Bucket{Start: start, Views: n})
			}
		}
	}
	return buckets, nil
}

func (w *world) expectAsked(t *testing.T, c *Cache, last time.Duration, want ...string) {
	t.Helper()
	w.asked = nil
	if _, err := c.Get(t.Context(), minutes, db.Span{From: w.now.Add(-last), To: w.now}); err != nil || !slices.Equal(w.asked, want) {
		t.Errorf("at %s the source was asked for %v (%v), want %v", w.now.Format(time.TimeOnly), w.asked, err, want)
	}
}

func TestLifetimeReachesAnHourAtElevenMinutes(t *testing.T) {
	for age, want := range map[int]int{-60: 5, 0: 5, 119: 5, 120: 10, 180: 20, 240: 40, 300: 80, 659: 2560, 660: 3600, 1e9: 3600} {
		if got := lifetime(time.Duration(age) * time.Second); got != time.Duration(want)*time.Second {
			t.Errorf("at an age of %d s a bucket lives %v, want %d s", age, got, want)
		}
	}
}

func TestAnswersHoldEveryViewThatArrivedALifetimeAgo(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		w := &world{now: noon}
		c := w.cache(rapid.SampledFrom([]int{3, 1000}).Draw(t, "capacity"))
		var announced time.Time // when the cache was last told of every change so far
		t.Repeat(map[string]func(*rapid.T){
			"view": func(t *rapid.T) { w.add(rapid.IntRange(0, 20).Draw(t, "minutes late")) },
			"wait": func(t *rapid.T) {
				w.now = w.now.Add(time.Duration(rapid.SampledFrom([]int{1, 4, 5, 10, 61, 600, 3600}).Draw(t, "seconds")) * time.Second)
			},
			"announce": func(*rapid.T) {
				for _, v := range w.views {
					c.Drop(db.Span{From: v.at, To: v.at.Add(time.Second)})
				}
				announced, w.now = w.now, w.now.Add(time.Millisecond)
			},
			"": func(t *rapid.T) {
				s := db.Series{Step: rapid.SampledFrom([]time.Duration{time.Minute, 5 * time.Minute}).Draw(t, "step")}
				from := w.now.Add(-time.Duration(rapid.IntRange(1, 1800).Draw(t, "seconds back")) * time.Second)
				buckets, err := c.Get(t.Context(), s, db.Span{From: from, To: w.now})
				if err != nil || buckets[0].Start.After(from) || buckets[len(buckets)-1].Start.Add(s.Step).Before(w.now) {
					t.Fatalf("got %v, %v", buckets, err)
				}
				for _, b := range buckets {
					span := db.Span{From: b.Start, To: b.Start.Add(s.Step)}
					settled := w.now.Add(-lifetime(w.now.Sub(span.To) + time.Minute))
					if least, all := max(w.count(span, settled), w.count(span, announced)), w.count(span, w.now); b.Views < least || b.Views > all {
						t.Fatalf("%v has %d views, want %d to %d", b.Start, b.Views, least, all)
					}
				}
			},
		})
	})
}

func TestASlidingWindowAsksOnlyForWhatItLacks(t *testing.T) {
	w := &world{now: noon}
	w.add(50, 30)
	c := w.cache(1000)
	w.expectAsked(t, c, time.Hour, "11:00-12:00")
	w.expectAsked(t, c, time.Hour, "11:31-12:00") // Only the trailing empty buckets.
	w.add(1)
	w.expectAsked(t, c, 2*time.Hour, "10:00-11:00", "11:31-12:00")
	w.expectAsked(t, c, 2*time.Hour)
	w.now = noon.Add(10 * time.Second)
	w.expectAsked(t, c, time.Hour, "11:58-12:01")
	c.Drop(db.Span{From: noon.Add(-30 * time.Minute), To: noon.Add(-29 * time.Minute)})
	w.expectAsked(t, c, time.Hour, "11:30-11:31", "12:00-12:01")
}

func TestMemoryIsBounded(t *testing.T) {
	w := &world{now: noon}
	w.add(1)
	c := w.cache(100)
	for i := range 50 {
		if _, err := c.Get(t.Context(), db.Series{TitleID: fmt.Sprint(i), Step: time.Minute}, db.Span{From: noon.Add(-time.Hour), To: noon}); err != nil {
			t.Fatal(err)
		}
	}
	if c.entries.Len() != 100 || len(c.flights) != 0 {
		t.Errorf("it keeps %d buckets and %d flights", c.entries.Len(), len(c.flights))
	}
}

func TestConcurrentMissesMerge(t *testing.T) {
	for name, c := range map[string]struct {
		sourceErr     error
		drop          bool
		cachedAfterIt int
	}{"plain": {cachedAfterIt: 10}, "failing": {sourceErr: errors.New("down")}, "overtaken by late data": {drop: true}} {
		synctest.Test(t, func(t *testing.T) {
			span, calls, release := db.Span{From: noon.Add(-10 * time.Minute), To: noon}, 0, make(chan struct{})
			cache := New(func(ctx context.Context, _ db.Series, _ []db.Span) ([]db.Bucket, error) {
				calls++
				<-release
				return []db.Bucket{{Start: noon.Add(-time.Minute), Views: 7}}, errors.Join(c.sourceErr, ctx.Err())
			}, 100, func() time.Time { return noon })

			// The first caller leaves, which must not fail the others.
			gone, cancel := context.WithCancel(t.Context())
			cancel()
			_, _ = cache.Get(gone, minutes, span)
			var callers sync.WaitGroup
			for range 30 {
				callers.Go(func() {
					if got, err := cache.Get(t.Context(), minutes, span); !errors.Is(err, c.sourceErr) || err == nil && got[9].Views != 7 {
						t.Errorf("%s: got %v, %v", name, got, err)
					}
				})
			}
			if synctest.Wait(); c.drop {
				cache.Drop(span)
			}
			close(release)
			callers.Wait()
			if calls != 1 || cache.entries.Len() != c.cachedAfterIt {
				t.Errorf("%s: %d fetches left %d buckets", name, calls, cache.entries.Len())
			}
		})
	}
}
