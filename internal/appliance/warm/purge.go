package warm

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"cacheadvisor/internal/shared/catalog"
	"cacheadvisor/internal/shared/purge"
)

// parallelRequests bounds the purges or probes in flight, which share the cache with viewers.
const parallelRequests = 8

// abandonedAfter is how long a failed purge goes without another attempt
// before it is taken to have ended.
const abandonedAfter = 5 * time.Minute

// progress is kept between the attempts at one statement of a purge. Without
// it, a title that viewers keep fetching would need all its files gone at one moment.
type progress struct {
	seq      int64
	verified sync.Map // paths

	failure  error // guarded by warmer.mu, as is failedAt
	failedAt time.Time
}

// Purge implements fill.Holder. It covers the directive's files as well as the
// warmed ones, because the cache also holds whatever viewers asked for.
func (w *warmer) Purge(ctx context.Context, d purge.Directive) error {
	w.purging.Add(1)
	defer w.purging.Add(-1)
	p := w.progressOf(d)
	err := w.purge(ctx, d, &p.verified)

	w.mu.Lock()
	defer w.mu.Unlock()
	if err == nil {
		delete(w.unfinished, d.ID)
		return nil
	}
	p.failure, p.failedAt = fmt.Errorf("the purge of %s is not verified: %w", d.Target, err), w.env.Now()
	w.unfinished[d.ID] = p
	return p.failure
}

func (w *warmer) progressOf(d purge.Directive) *progress {
	w.mu.Lock()
	defer w.mu.Unlock()
	if p := w.unfinished[d.ID]; p != nil && p.seq == d.Seq {
		return p
	}
	return &progress{seq: d.Seq}
}

// purgeProblems describes one unfinished purge, if there is any. The caller holds mu.
func (w *warmer) purgeProblems() []string {
	maps.DeleteFunc(w.unfinished, func(_ string, p *progress) bool { return w.env.Now().Sub(p.failedAt) > abandonedAfter })
	if len(w.unfinished) == 0 {
		return nil
	}
	first := slices.Min(slices.Collect(maps.Keys(w.unfinished)))
	return []string{w.unfinished[first].failure.Error()}
}

func (w *warmer) purge(ctx context.Context, d purge.Directive, verified *sync.Map) error {
	if err := w.Commit(); err != nil {
		return err
	}
	done, err := w.purgeDone(d)
	if err != nil || done {
		return err
	}
	paths, held, err := w.covered(d)
	if err != nil {
		return err
	}
	if d.Prefix != "" && d.Reason != purge.Reencode {
		for _, c := range w.caches {
			// This also reaches files outside the catalogue, on caches that know the
			// notation. Others refuse it, and the known files are purged one by one anyway.
			_ = c.requestPurge(ctx, d.Prefix+"*")
		}
	}
	if err := w.purgePaths(ctx, paths, verified); err != nil {
		return err
	}
	for id, paths := range held {
		if _, err := w.forget(id, paths); err != nil {
			return err
		}
	}
	if d.Seq == 0 || !d.Complete() {
		return nil
	}
	return w.recordPurge(d)
}

// covered returns the paths to purge, and those of them that the ledger holds.
// It spares a path at which the new version of a re-encode has been warmed.
func (w *warmer) covered(d purge.Directive) ([]string, map[catalog.RenditionID][]string, error) {
	paths, held := map[string]bool{}, map[catalog.RenditionID][]string{}
	if d.Path != "" {
		paths[d.Path] = true
	}
	for _, f := range d.Files {
		paths[f.Path] = true
	}
	list := purge.NewList([]purge.Directive{d})
	var spared []string
	for _, holding := range w.Holdings() {
		files, err := w.files(holding.ID)
		if err != nil {
			return nil, nil, err
		}
		for _, f := range files {
			// The zero time: a purge that has expired since it was handed over still counts.
			if list.Blocking(purge.Object{Path: f.path, TitleID: holding.TitleID, Tag: f.tag}, time.Time{}) != nil {
				held[holding.ID] = append(held[holding.ID], f.path)
			} else if paths[f.path] {
				spared = append(spared, f.path)
			}
		}
	}
	if len(w.caches) == 1 { // Under the other hosts, the copy may still be the old one.
		for _, path := range spared {
			delete(paths, path)
		}
	}
	for _, blocked := range held {
		for _, path := range blocked {
			paths[path] = true
		}
	}
	return slices.Sorted(maps.Keys(paths)), held, nil
}

// purgePaths goes on after a failure, so that one stubborn file does not keep
// the rest in the cache. It skips and adds to the verified paths.
func (w *warmer) purgePaths(ctx context.Context, paths []string, verified *sync.Map) error {
	var group errgroup.Group
	group.SetLimit(parallelRequests)
	for _, path := range paths {
		if _, ok := verified.Load(path); ok || ctx.Err() != nil {
			continue
		}
		group.Go(func() error {
			for _, c := range w.caches {
				if err := c.purge(ctx, path); err != nil {
					return err
				}
			}
			verified.Store(path, true)
			w.metrics.purged.Inc()
			return nil
		})
	}
	return cmp.Or(group.Wait(), ctx.Err())
}
