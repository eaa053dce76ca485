package warm

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"cacheadvisor/internal/appliance/warm/cacheclient"
	"cacheadvisor/internal/appliance/warm/gate"
	"cacheadvisor/internal/shared/catalog"
	"cacheadvisor/internal/shared/purge"
)

const (
	// parallelRequests bounds the purges or probes in flight, which share the cache with viewers.
	parallelRequests = 8
	// inspectionForPurges is how old an inspection may be when a purge relies on it.
	inspectionForPurges = time.Second
	// After a failed attempt at a purge, the next one waits retryDelayFactor times as long as
	// the attempt took, up to maxRetryDelay. A purge that cannot be proved then puts little
	// load on the cache.
	retryDelayFactor = 10
	maxRetryDelay    = time.Minute
)

// purgeProgress is what is kept between the attempts at one statement of a purge. The agent
// makes one attempt at a time, so most fields need no lock.
type purgeProgress struct {
	directive purge.Directive
	failures  int
	retryAt   time.Time
	// settledAt is used without the gate. By then, the fetches that began while the origin
	// still had the files must have ended.
	settledAt time.Time

	failure error // guarded by warmer.mu
}

// Purge implements fill.Holder. It removes all that it can find, and returns nil
// only if it has proved that no viewer can get the content any more.
func (w *warmer) Purge(ctx context.Context, d purge.Directive) error {
	w.purging.Add(1)
	defer w.purging.Add(-1)
	p, lastFailure := w.progressOf(d)
	if w.env.Now().Before(p.retryAt) {
		return lastFailure
	}
	began := time.Now()
	err := w.purge(ctx, d, p)

	w.mu.Lock()
	defer w.mu.Unlock()
	if err == nil {
		delete(w.unfinished, d.ID)
		return nil
	}
	delay := max(retryDelayFactor*time.Since(began), time.Duration(p.failures)*time.Second)
	p.retryAt = w.env.Now().Add(min(delay, maxRetryDelay))
	if errors.Is(err, errSettling) && p.settledAt.Before(p.retryAt) {
		p.retryAt = p.settledAt
	}
	p.failures++
	p.failure = fmt.Errorf("the purge of %s is not acknowledged: %w", d.Target, err)
	w.unfinished[d.ID] = p
	return p.failure
}

// progressOf returns the progress of a statement, which starts afresh if the purge has
// changed.
func (w *warmer) progressOf(d purge.Directive) (p *purgeProgress, lastFailure error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	p = w.unfinished[d.ID]
	if p == nil || p.directive.Seq != d.Seq || len(p.directive.Files) != len(d.Files) {
		return &purgeProgress{directive: d}, nil
	}
	return p, p.failure
}

// purgeProblems describes one unfinished purge, if there is any. The caller holds mu.
func (w *warmer) purgeProblems() []string {
	maps.DeleteFunc(w.unfinished, func(_ string, p *purgeProgress) bool { return !p.directive.InForce(w.env.Now()) })
	if len(w.unfinished) == 0 {
		return nil
	}
	first := slices.Min(slices.Collect(maps.Keys(w.unfinished)))
	return []string{w.unfinished[first].failure.Error()}
}

// purge makes one attempt at a purge.
func (w *warmer) purge(ctx context.Context, d purge.Directive, p *purgeProgress) error {
	if err := w.Commit(); err != nil {
		return err
	}
	proved, err := w.isProved(d)
	if err != nil || proved {
		return err
	}
	files, err := w.filesUnder(d)
	if err != nil {
		return err
	}
	found, err := w.inspect(ctx, inspectionForPurges)
	switch {
	case err != nil:
		// Nothing can be proved, but what can be removed should be.
		_ = w.removeIndexed(ctx, d, files)
		_ = w.requestPurges(ctx, d, files)
	case found.Gated:
		err = w.purgeBehindGate(ctx, d, files, found)
	default:
		err = w.purgeWithoutGate(ctx, d, files, p)
	}
	// These files stop counting as warmed even if the purge has failed.
	for id, paths := range files.warmed {
		_, forgetErr := w.forget(id, paths)
		err = cmp.Or(err, forgetErr)
	}
	if err != nil {
		return err
	}
	if d.Seq == 0 || !d.Complete() {
		return nil // A fuller statement will follow, and has to be carried out too.
	}
	return w.recordProof(d)
}

// purgedFiles is the files that a purge is known to cover.
type purgedFiles struct {
	// paths are those that the directive lists or the inventory holds, sorted.
	paths []string
	// warmed holds the paths that the inventory has to forget.
	warmed map[catalog.RenditionID][]string
	// renewed holds the paths at which a re-encode's new version has been warmed and verified.
	renewed map[string]bool
}

func (w *warmer) filesUnder(d purge.Directive) (purgedFiles, error) {
	found := purgedFiles{warmed: map[catalog.RenditionID][]string{}, renewed: map[string]bool{}}
	paths := map[string]bool{}
	if d.Path != "" {
		paths[d.Path] = true
	}
	for _, f := range d.Files {
		paths[f.Path] = true
	}
	list := purge.NewList([]purge.Directive{d})
	for _, holding := range w.Holdings() {
		files, err := w.files(holding.ID)
		if err != nil {
			return found, err
		}
		for _, f := range files {
			object := purge.Object{Path: f.path, TitleID: holding.TitleID, Tag: f.tag}
			if list.Blocking(object, w.env.Now()) != nil {
				found.warmed[holding.ID] = append(found.warmed[holding.ID], f.path)
				paths[f.path] = true
			} else if d.Reason == purge.Reencode && (paths[f.path] || d.Names(object)) {
				found.renewed[f.path] = true
			}
		}
	}
	found.paths = slices.Sorted(maps.Keys(paths))
	return found, nil
}

// reachesUnlistedFiles reports whether a purge forbids files that it does not name.
func reachesUnlistedFiles(d purge.Directive) bool {
	return d.Prefix != "" && d.Reason != purge.Reencode
}

// holdsNewVersion reports whether a key is the one under which a re-encode's new version
// was warmed, so that it need not be purged. It never is behind a balancer, where the new
// version may have gone to another cache.
func (w *warmer) holdsNewVersion(files purgedFiles, path string, key cacheclient.Key) bool {
	key.Range = ""
	return files.renewed[path] && !w.hasBalancer() && key == cacheclient.PlainKey(w.host(), path)
}

// purgeBehindGate purges a cache whose misses come to the gate. ApplyPurges has already
// closed the gate to the content. The comment of package gate walks through the steps.
func (w *warmer) purgeBehindGate(ctx context.Context, d purge.Directive, files purgedFiles, found gate.Inspection) error {
	if err := w.removeIndexed(ctx, d, files); err != nil {
		return err
	}
	// The gate's index should have listed every copy. Probing each file as a viewer would ask
	// for it checks that, and finds copies that are older than the index.
	if err := w.removeUnindexed(ctx, files); err != nil {
		return err
	}
	if headers := found.Shape.KeyedHeaders(); headers != "" {
		return fmt.Errorf("the cache keeps copies apart by %s, and those cannot be purged: take that out of its key", headers)
	}
	reason := w.gate.WhyIncomplete()
	if reason == "" {
		return nil
	}
	if err := w.removeByGuessing(ctx, d, files, found); err != nil {
		return fmt.Errorf("%w; the cache may hold copies that the filler cannot list, because %s: empty the cache once", err, reason)
	}
	return nil
}

// removeIndexed cuts the fetches that a purge covers, and removes the copies that the
// gate's index lists.
func (w *warmer) removeIndexed(ctx context.Context, d purge.Directive, files purgedFiles) error {
	cutErr := w.gate.Cut(ctx, gate.Covers(d))
	copies, err := w.gate.Copies(d)
	if err != nil {
		return err
	}
	return cmp.Or(cutErr, forEach(ctx, copies, func(c gate.Copy) error {
		if w.holdsNewVersion(files, c.Path, c.Key) {
			return nil
		}
		w.metrics.purged.Inc()
		return w.cache.Remove(ctx, c.Key)
	}))
}

func (w *warmer) removeUnindexed(ctx context.Context, files purgedFiles) error {
	return w.forEachKey(ctx, files, func(_ string, key cacheclient.Key) error {
		found, err := w.cache.Probe(ctx, key)
		if err != nil || !found.Held() {
			return err
		}
		w.gate.NoteProbe(found)
		w.metrics.purged.Inc()
		return w.cache.Remove(ctx, key)
	})
}

// removeByGuessing is for a cache that may have copies that the index lacks. It succeeds
// only if every key that such a copy could have can be worked out from the purge itself.
func (w *warmer) removeByGuessing(ctx context.Context, d purge.Directive, files purgedFiles, found gate.Inspection) error {
	if reachesUnlistedFiles(d) && found.PurgesFolders {
		return forEach(ctx, w.config.Hosts, func(host string) error { return w.cache.RequestFolderPurge(ctx, host, d.Prefix) })
	}
	var err error
	if found.Shape.Sliced {
		err = w.forEachKey(ctx, files, func(path string, key cacheclient.Key) error { return w.removeSlices(ctx, found.Shape, key.Host, path) })
	}
	switch {
	case reachesUnlistedFiles(d):
		return errors.New("files outside the catalogue may be left below the prefix")
	case found.Shape.Query:
		return errors.New("copies may be left under viewers' queries")
	default:
		return err
	}
}

func (w *warmer) removeSlices(ctx context.Context, shape cacheclient.KeyShape, host, path string) error {
	owner, _ := w.listings.Find(path)
	if owner.File == nil {
		return fmt.Errorf("slices of %s may be left, as the catalogue does not give its size", path)
	}
	for _, key := range shape.Keys(host, path, owner.File.SizeBytes) {
		if err := w.cache.Remove(ctx, key); err != nil {
			return err
		}
	}
	return nil
}

// forEachKey calls do with the plain key of each file under each host, except the keys that
// hold a new version.
func (w *warmer) forEachKey(ctx context.Context, files purgedFiles, do func(path string, key cacheclient.Key) error) error {
	return forEach(ctx, files.paths, func(path string) (err error) {
		for _, host := range w.config.Hosts {
			key := cacheclient.PlainKey(host, path)
			if !w.holdsNewVersion(files, path, key) {
				err = cmp.Or(err, do(path, key))
			}
		}
		return err
	})
}

// forEach goes on after a failure, so that one stubborn file does not keep the
// rest in the cache. It returns the first error.
func forEach[T any](ctx context.Context, items []T, do func(T) error) error {
	var group errgroup.Group
	group.SetLimit(parallelRequests)
	for _, item := range items {
		if ctx.Err() != nil {
			break
		}
		group.Go(func() error { return do(item) })
	}
	return cmp.Or(group.Wait(), ctx.Err())
}
