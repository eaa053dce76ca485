package warm

import (
	"context"
	"crypto/md5"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"hash"
	"io"
	"time"

	"cacheadvisor/internal/appliance/fill"
	"cacheadvisor/internal/shared/catalog"
	"cacheadvisor/internal/shared/retry"
)

// maxRequests is how often a file is requested before the cache is taken not to
// keep it. Some caches admit a file only on its second or third request.
const maxRequests = 3

// settleTime lets a cache finish writing a file whose last byte it has sent.
const settleTime = 20 * time.Millisecond

var errWrongContent = errors.New("not the catalogue's file")

// Fill implements fill.Holder.
func (w *warmer) Fill(ctx context.Context, task fill.Task) error {
	err := fill.Retry(ctx, func() error { return w.warm(ctx, task) })
	if err == nil {
		w.add(task.Listing.Rendition, task.File, w.env.Now())
		w.report(warming, nil)
	}
	return err
}

func (w *warmer) warm(ctx context.Context, task fill.Task) error {
	c, path := w.caches[0], task.File.Path
	counter := w.metrics.alreadyCached
	var last response
	for range maxRequests {
		var err error
		last, err = w.request(ctx, task)
		if errors.Is(err, errWrongContent) {
			// Viewers must not get it either. If it was an old copy, the origin's may be right.
			if purgeErr := c.requestPurge(ctx, path); purgeErr != nil || last.status != hit {
				return c.fail(path, errors.Join(err, purgeErr))
			}
			last.wrong = err
			continue
		}
		if err != nil {
			return err
		}
		if last.status != hit {
			counter = w.metrics.warmed
			if last.status, err = c.confirm(ctx, path); err != nil {
				return err
			}
		}
		if last.status == hit {
			counter.Inc()
			return nil
		}
	}
	if last.wrong != nil {
		return c.fail(path, fmt.Errorf("%w, and %s does not remove it from the cache", last.wrong, c.purgeMethod))
	}
	w.metrics.notKept.Inc()
	err := c.fail(path, fmt.Errorf("the cache does not keep it (%s after %d requests, Cache-Control %q)", last.status, maxRequests, last.cacheControl))
	w.report(warming, err)
	return err
}

// confirm probes a file that has just passed through the cache.
func (c cache) confirm(ctx context.Context, path string) (status, error) {
	found, err := c.probe(ctx, path)
	if err == nil && found.status != hit && !found.fetched && retry.Sleep(ctx, settleTime) {
		found, err = c.probe(ctx, path)
	}
	return found.status, err
}

type response struct {
	status       status
	cacheControl string
	wrong        error
}

// request gets a file through the cache and verifies it. A hit costs the origin
// nothing, so it is not paced, and not read unless there is a checksum to compare.
func (w *warmer) request(ctx context.Context, task fill.Task) (response, error) {
	object, status, err := w.caches[0].get(ctx, task.File.Path)
	if err != nil {
		return response{}, err
	}
	defer object.Close()
	r := response{status: status, cacheControl: object.CacheControl}
	want := task.File.SizeBytes
	digest, sum := checksumOf(task.File)
	if status == hit && digest == nil && object.Size == want {
		return r, nil
	}
	sink := &meter{ctx: ctx, digest: digest}
	if status != hit {
		sink.pace = task.Pace
	}
	// A file of the wrong size is read too: a cache that is still fetching it
	// would miss the purge, and keep it.
	size, err := io.Copy(sink, io.LimitReader(object, max(want, object.Size)+1))
	switch {
	case err != nil:
		return r, err
	case size != want:
		return r, fmt.Errorf("%w: %d bytes, not %d", errWrongContent, size, want)
	case digest != nil && hex.EncodeToString(digest.Sum(nil)) != sum:
		return r, fmt.Errorf("%w: its checksum differs", errWrongContent)
	}
	return r, nil
}

// checksumOf returns nil for a file with no checksum.
func checksumOf(f catalog.File) (hash.Hash, string) {
	switch {
	case f.SHA256 != "":
		return sha256.New(), f.SHA256
	case f.MD5 != "":
		return md5.New(), f.MD5
	default:
		return nil, ""
	}
}

// meter hashes and paces the bytes written to it, if given the means.
type meter struct {
	ctx    context.Context
	digest hash.Hash
	pace   func(context.Context, int) error
}

func (m *meter) Write(p []byte) (int, error) {
	if m.digest != nil {
		m.digest.Write(p)
	}
	if m.pace != nil {
		return len(p), m.pace(m.ctx, len(p))
	}
	return len(p), nil
}
