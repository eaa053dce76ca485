package warm

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"slices"
	"time"

	"cacheadvisor/internal/appliance/warm/cacheclient"
	"cacheadvisor/internal/shared/origin"
	"cacheadvisor/internal/shared/purge"
)

// Without the gate, a fetch that began while the origin still had a file cannot be seen,
// and it brings the file back when it ends. So a purge waits for as long as its largest
// file takes at slowestFetch bytes a second, and at least minSettling. Then it removes and
// checks the files once more.
const (
	slowestFetch = 1_000_000
	minSettling  = 10 * time.Second
)

var errSettling = errors.New("waiting for fetches that the cache may have under way")

// purgeWithoutGate purges a cache that fetches straight from the origin. Nothing
// can block the content there, so all that can be proved is what a viewer sees: that
// the cache has no copy, and that the origin gives it no other.
func (w *warmer) purgeWithoutGate(ctx context.Context, d purge.Directive, files purgedFiles, p *purgeProgress) error {
	// The purged files may be the only ones that can show the shape of the key, so that comes first.
	candidates := w.samples()
	for _, path := range files.paths[:min(sampleCount, len(files.paths))] {
		candidates = append(candidates, cacheclient.PlainKey(w.host(), path))
	}
	examineErr := w.examine(ctx, inspectionInterval, candidates)
	err := errors.Join(w.requestPurges(ctx, d, files), examineErr)
	if err == nil {
		err = w.checkProvable(d, files)
	}
	if err == nil {
		err = w.viewAll(ctx, d, files)
	}
	if err != nil {
		p.settledAt = time.Time{}
		return fmt.Errorf("%w; %w, so it cannot block: use the shipped configuration", err, errMissesBypassFiller)
	}
	if len(files.paths) == 0 {
		return nil
	}
	if p.settledAt.IsZero() {
		p.settledAt = w.env.Now().Add(w.settlingTime(files))
	}
	if w.env.Now().Before(p.settledAt) {
		return fmt.Errorf("%w, until %s", errSettling, p.settledAt.UTC().Format(time.RFC3339))
	}
	return nil
}

// requestPurges asks the cache to remove every copy that is easy to name, and verifies nothing.
func (w *warmer) requestPurges(ctx context.Context, d purge.Directive, files purgedFiles) error {
	w.requestFolderPurges(ctx, d)
	return w.forEachKey(ctx, files, func(_ string, key cacheclient.Key) error {
		w.metrics.purged.Inc()
		return w.cache.RequestPurge(ctx, key)
	})
}

// requestFolderPurges asks the cache to remove everything below a purge's prefix, if it has
// one. Most caches cannot do that, so no proof relies on it and errors are ignored.
func (w *warmer) requestFolderPurges(ctx context.Context, d purge.Directive) {
	if !reachesUnlistedFiles(d) {
		return
	}
	for _, host := range w.config.Hosts {
		_ = w.cache.RequestFolderPurge(ctx, host, d.Prefix)
	}
}

// checkProvable returns an error unless requesting each file's plain key is enough to prove
// the whole purge.
func (w *warmer) checkProvable(d purge.Directive, files purgedFiles) error {
	shape := w.keyState.shape.Load()
	switch {
	case reachesUnlistedFiles(d):
		return errors.New("the cache or the origin may have files below the prefix that the catalogue does not list")
	case len(files.paths) == 0:
		return nil
	case shape == nil:
		return errors.New("the cache holds no known file on which to try what its key is made of")
	case shape.ViewerChosenPart() != "":
		return fmt.Errorf("the cache keeps copies apart by %s, and those cannot be listed", shape.ViewerChosenPart())
	case shape.Sliced:
		return errors.New("the cache keeps files in slices, and those cannot be listed")
	default:
		return nil
	}
}

// viewAll calls view for every file. It stops at the first that a viewer gets, because each
// such request may be a fetch from the origin.
func (w *warmer) viewAll(ctx context.Context, d purge.Directive, files purgedFiles) error {
	oldVersions := map[string][]string{}
	for _, f := range d.Files {
		if f.Tag != "" {
			oldVersions[f.Path] = append(oldVersions[f.Path], f.Tag)
		}
	}
	ctx, stop := context.WithCancelCause(ctx)
	defer stop(nil)
	_ = w.forEachKey(ctx, files, func(path string, key cacheclient.Key) error { // The context has the first error.
		if err := w.view(ctx, d, key, oldVersions[path]); err != nil {
			stop(err)
		}
		return nil
	})
	return context.Cause(ctx)
}

// view requests a purged file as a viewer would. It returns nil if the viewer is
// refused or, after a re-encode, gets none of the old versions.
func (w *warmer) view(ctx context.Context, d purge.Directive, key cacheclient.Key, oldVersions []string) error {
	resp, status, err := w.cache.Get(ctx, key, nil)
	if isRefusal(err) {
		// The cache may still have an expired copy, to serve when the origin is down.
		return w.cache.ExpectGone(ctx, key)
	}
	if err != nil {
		return fmt.Errorf("cannot tell what a viewer gets: %w", err)
	}
	defer resp.Body.Close()
	isOld, err := matchesAny(resp.Body, oldVersions)
	switch {
	case err != nil:
		return err
	case d.Reason == purge.Reencode && len(oldVersions) > 0 && !isOld:
		return nil
	case status == cacheclient.Hit || status == cacheclient.Stale:
		return w.cache.PermanentError(key, errors.New("still cached after the purge: the cache ignores it, or viewers fetched the file again"))
	case d.Reason == purge.Reencode && !isOld:
		return nil
	default:
		_ = w.cache.RequestPurge(ctx, key) // This request has put the file back into the cache. If it stays, the next attempt purges it.
		return w.cache.PermanentError(key, errors.New("the origin still has it: remove it there"))
	}
}

// isRefusal reports whether an error is a response that denies a viewer the file.
func isRefusal(err error) bool {
	failure, ok := errors.AsType[*origin.Error](err)
	if !ok {
		return false
	}
	switch failure.Status {
	case http.StatusForbidden, http.StatusNotFound, http.StatusGone, http.StatusUnavailableForLegalReasons:
		return true
	default:
		return false
	}
}

// matchesAny reads a body to its end, and reports whether it is the content that one of the tags stands for.
func matchesAny(body io.Reader, tags []string) (bool, error) {
	var checkers []*cacheclient.Checker
	var writers []io.Writer
	for _, tag := range tags {
		checker := cacheclient.NewChecker(tag)
		checkers = append(checkers, checker)
		writers = append(writers, checker)
	}
	_, err := io.Copy(io.MultiWriter(writers...), body)
	return slices.ContainsFunc(checkers, (*cacheclient.Checker).Matches), err
}

// settlingTime returns how long to wait for the fetches that the cache may have under way.
func (w *warmer) settlingTime(files purgedFiles) time.Duration {
	longest := minSettling
	for _, path := range files.paths {
		if owner, _ := w.listings.Find(path); owner.File != nil {
			longest = max(longest, time.Duration(owner.File.SizeBytes/slowestFetch)*time.Second)
		}
	}
	return longest
}
