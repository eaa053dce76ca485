package series

import (
	"context"
	"fmt"
	"sync"
	"testing"
	"time"

	"cacheadvisor/db"
	"cacheadvisor/internal/shared/catalog"
	"cacheadvisor/internal/testenv"
)

func withStore(t *testing.T, url string, use func(*db.DB) error) {
	t.Helper()
	store, err := db.Open(t.Context(), url)
	if err != nil {
		t.Fatal(err)
	}
	defer store.Close()
	if err := use(store); err != nil {
		t.Fatal(err)
	}
}

func importDemand(t *testing.T, store *db.DB, demand ...catalog.Demand) error {
	return store.ImportFile(t.Context(), func(file *db.FileImport) error { return file.Add(t.Context(), demand) })
}

func demandAt(title string, at time.Time) catalog.Demand {
	return catalog.Demand{Watched: catalog.Watched{PoPID: "p", TitleID: title}, At: at, Views: 1, Bytes: 10}
}

// Each dashboard shows a title of its own, the hard case: they share no bucket.
// The five minutes start with a cold cache.
func TestThirtyDashboardsReadATenthOfTheRows(t *testing.T) {
	t.Parallel()
	const dashboards, window, watched = 30, 3 * time.Hour, 5 * time.Minute
	url := testenv.Database(t)
	withStore(t, url, func(store *db.DB) error {
		var demand []catalog.Demand
		for at := noon.Add(-window); at.Before(noon.Add(watched)); at = at.Add(30 * time.Second) {
			for i := range dashboards {
				demand = append(demand, demandAt(fmt.Sprint("t", i), at))
			}
		}
		if err := importDemand(t, store, demand...); err != nil {
			return err
		}
		return store.RollUpViews(t.Context(), noon.AddDate(0, 0, 1)) // which indexes them
	})
	now := noon
	rowsRead := func(get func(*db.DB, db.Series, db.Span) ([]db.Bucket, error)) (rows, views int64) {
		return testenv.RowsRead(t, url, func() {
			withStore(t, url, func(store *db.DB) error {
				for now = noon; now.Before(noon.Add(watched)); now = now.Add(10 * time.Second) {
					end := now.Truncate(time.Minute).Add(time.Minute)
					for i := range dashboards {
						buckets, err := get(store, db.Series{TitleID: fmt.Sprint("t", i), Step: time.Minute}, db.Span{From: end.Add(-window), To: end})
						if err != nil {
							return err
						}
						for _, b := range buckets {
							views += b.Views
						}
					}
				}
				return nil
			})
		})["view_event"], views
	}
	without, want := rowsRead(func(store *db.DB, s db.Series, span db.Span) ([]db.Bucket, error) {
		return store.DemandBuckets(t.Context(), s, []db.Span{span})
	})
	var cache *Cache
	with, got := rowsRead(func(store *db.DB, s db.Series, span db.Span) ([]db.Bucket, error) {
		if cache == nil {
			cache = New(store.DemandBuckets, DefaultCapacity, func() time.Time { return now })
		}
		return cache.Get(t.Context(), s, span)
	})
	t.Logf("Postgres read %d rows without the cache and %d with it", without, with)
	if got != want || with == 0 || without < 10*with {
		t.Errorf("the dashboards saw %d views without the cache and %d with it", want, got)
	}
}

func TestLateViewsDropTheirBuckets(t *testing.T) {
	t.Parallel()
	withStore(t, testenv.Database(t), func(store *db.DB) error {
		var follower sync.WaitGroup
		defer follower.Wait()
		ctx, cancel := context.WithCancel(t.Context())
		defer cancel()
		// The clock stands still, so nothing expires.
		cache := New(store.DemandBuckets, DefaultCapacity, func() time.Time { return noon })
		follower.Go(func() { cache.FollowLateViews(ctx, store) })
		late := noon.Add(-time.Hour)
		for want := range int64(3) {
			if err := importDemand(t, store, demandAt("t", late)); err != nil {
				return err
			}
			testenv.Eventually(t, "the late view", func() bool {
				buckets, err := cache.Get(ctx, db.Series{PoPID: "p", Step: time.Hour}, db.Span{From: late, To: noon})
				return err == nil && buckets[0] == db.Bucket{Start: late, Views: want + 1, Bytes: 10 * (want + 1)}
			})
		}
		return nil
	})
}
