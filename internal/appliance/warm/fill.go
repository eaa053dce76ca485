package warm

import (
	"context"
	"errors"
	"fmt"
	"io"

	"cacheadvisor/internal/appliance/fill"
	"cacheadvisor/internal/appliance/warm/cacheclient"
	"cacheadvisor/internal/shared/catalog"
	"cacheadvisor/internal/shared/retry"
)

// maxRequests is how often a file is requested before the cache is taken not to
// keep it. Some caches admit a file only on its second or third request.
const maxRequests = 3

// longestStoreDelay is the last and longest of the pauses in which confirm waits for the
// cache to store a file.
const longestStoreDelay = 16 * cacheclient.StoreDelay

var errWrongContent = errors.New("not the catalogue's file")

// Fill implements fill.Holder.
func (w *warmer) Fill(ctx context.Context, task fill.Task) error {
	// The inspection tells whether the cache keeps slices, and so which keys have to be
	// checked. If it fails, it has already reported why, and warming is still worth trying.
	found, inspectErr := w.inspect(ctx, 2*inspectionInterval)

	if err := fill.Retry(ctx, func() error { return w.warm(ctx, task) }); err != nil {
		return err
	}
	w.add(task.Listing.Rendition, task.File, w.env.Now())
	w.report(warming, nil)
	if inspectErr == nil && !found.Gated && !w.hasBalancer() {
		// Without the gate there are no test files, so the key is examined on this real one. If
		// that fails, it is tried again with the next file.
		_ = w.examine(ctx, examinationInterval, []cacheclient.Key{cacheclient.PlainKey(w.host(), task.File.Path)})
	}
	return nil
}

// warm requests a file through the cache until the cache reports a hit with the right
// content.
func (w *warmer) warm(ctx context.Context, task fill.Task) error {
	key := cacheclient.PlainKey(w.host(), task.File.Path)
	counter := w.metrics.alreadyCached
	var last response
	var oldCopy error // set if the last request hit a wrong copy
	for range maxRequests {
		var err error
		last, err = w.request(ctx, key, task)
		if errors.Is(err, errWrongContent) {
			// Viewers must not get the wrong content either. If it came from the cache, it may be an
			// old copy, and another request may bring the right file from the origin.
			purgeErr := w.discard(ctx, task.File.Path, max(last.size, task.File.SizeBytes))
			if purgeErr != nil || !last.fromCache {
				return w.frontend.PermanentError(key, errors.Join(err, purgeErr))
			}
			oldCopy = err
			continue
		}
		if err != nil {
			return err
		}
		oldCopy = nil
		if last.status != cacheclient.Hit {
			counter = w.metrics.warmed
			last.status, err = w.confirm(ctx, task.File)
		}
		if err != nil {
			return err
		}
		if last.status == cacheclient.Hit {
			counter.Inc()
			return nil
		}
	}
	if oldCopy != nil {
		return w.frontend.PermanentError(key, fmt.Errorf("%w, and a purge does not remove it from the cache", oldCopy))
	}
	w.metrics.notKept.Inc()
	err := w.frontend.PermanentError(key,
		fmt.Errorf("the cache does not keep it (%s after %d requests, Cache-Control %q)", last.status, maxRequests, last.cacheControl))
	w.report(warming, err)
	return err
}

// discard purges a wrong copy of a file, in all its slices.
func (w *warmer) discard(ctx context.Context, path string, size int64) error {
	for _, key := range w.shape().Keys(w.host(), path, size) {
		if err := w.frontend.RequestPurge(ctx, key); err != nil {
			return fmt.Errorf("the wrong copy stays until 'advisor purge --reason reencode' removes it: %w", err)
		}
	}
	return nil
}

// confirm looks for a file that has just passed through the cache. A busy cache
// stores it a while after the last byte, and giving up early costs a second fetch.
func (w *warmer) confirm(ctx context.Context, file catalog.File) (cacheclient.Status, error) {
	found, err := w.probeFile(ctx, file.Path, file.SizeBytes)
	for delay := cacheclient.StoreDelay; delay <= longestStoreDelay; delay *= 4 {
		if err != nil || found.Status == cacheclient.Hit || found.Fetched || !retry.Sleep(ctx, delay) {
			break
		}
		found, err = w.probeFile(ctx, file.Path, file.SizeBytes)
	}
	return found.Status, err
}

// response is what one request for a file has shown.
type response struct {
	status cacheclient.Status // of the whole file
	// fromCache means that at least the start of the file was a hit.
	fromCache    bool
	cacheControl string
	size         int64
}

// request gets a file through the cache and verifies it. A hit costs the origin
// nothing, so it is not paced, and not read unless there is a checksum to compare.
func (w *warmer) request(ctx context.Context, key cacheclient.Key, task fill.Task) (response, error) {
	want := task.File.SizeBytes
	// The status header describes only the first slice, so the others are probed beforehand.
	allSlices := cacheclient.ProbeResult{Status: cacheclient.Hit}
	if w.shape().Sliced {
		var err error
		allSlices, err = w.probeFile(ctx, task.File.Path, want)
		if err != nil {
			return response{}, err
		}
	}
	resp, status, err := w.frontend.Get(ctx, key, nil)
	if err != nil {
		return response{}, err
	}
	defer resp.Body.Close()
	r := response{status: status, fromCache: status == cacheclient.Hit, cacheControl: resp.Header.Get("Cache-Control"), size: resp.ContentLength}
	if r.fromCache {
		r.status = allSlices.Status
	}

	checker := cacheclient.NewChecker(task.File.Tag())
	var sink io.Writer = checker
	if r.status != cacheclient.Hit {
		sink = io.MultiWriter(checker, pacer{ctx: ctx, pace: task.Pace})
	} else if !checker.HasChecksum() && r.size == want {
		return r, nil
	}
	// Even a file of the wrong size is read to its end. Otherwise the cache could still be
	// fetching it when it is purged, and would store it afterwards.
	_, err = io.Copy(sink, io.LimitReader(resp.Body, max(want, r.size)+1))
	switch {
	case err != nil && r.fromCache && w.shape().Sliced && errors.Is(err, io.ErrUnexpectedEOF):
		return r, fmt.Errorf("%w: its slices do not fit together", errWrongContent)
	case err != nil:
		return r, err
	case checker.Size() != want:
		return r, fmt.Errorf("%w: %d bytes, not %d", errWrongContent, checker.Size(), want)
	case !checker.Matches():
		return r, fmt.Errorf("%w: its checksum differs", errWrongContent)
	}
	return r, nil
}

// pacer keeps the bytes written to it under the fill rate.
type pacer struct {
	ctx  context.Context
	pace func(context.Context, int) error
}

func (p pacer) Write(b []byte) (int, error) { return len(b), p.pace(p.ctx, len(b)) }
