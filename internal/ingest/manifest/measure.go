package manifest

import (
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"net/http"
	"path"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"cacheadvisor/internal/shared/origin"
	"cacheadvisor/internal/shared/retry"
)

const (
	parallelRequests = 16
	attempts         = 4
	longestWait      = time.Minute
)

// measure gives every file its size, and takes those that do not exist out of the tracks.
func (w *walker) measure(ctx context.Context, opts Options) error {
	if err := w.takeListedSizes(ctx); err != nil {
		return err
	}
	group, groupCtx := errgroup.WithContext(ctx)
	group.SetLimit(parallelRequests)
	for _, f := range w.order {
		if groupCtx.Err() == nil && (!f.sized || opts.Checksums) {
			group.Go(func() error { return w.measureFile(groupCtx, f, opts.Checksums) })
		}
	}
	if err := cmp.Or(group.Wait(), ctx.Err()); err != nil {
		return err
	}
	var missing []*file
	for _, f := range w.order {
		if f.missing && f.required {
			missing = append(missing, f)
		} else if !f.missing && f.end > f.SizeBytes {
			return fmt.Errorf("%s has %d bytes, but a byte range in the manifest ends at %d", f.Path, f.SizeBytes, f.end)
		}
	}
	if len(missing) > 0 {
		text := fmt.Sprintf("%s lacks %d of the files that the manifest names, starting with %s", w.source, len(missing), missing[0].Path)
		if !opts.SkipMissing {
			return errors.New(text + ": check --root, or leave them out with --skip-missing")
		}
		w.warn("%s: they are left out", text)
	}
	return w.dropAbsent()
}

// takeListedSizes spares a request for each file that a folder's listing has. A
// listing gives the stored size of a gzipped object, and not that of the file.
// Such objects are of one type, such as subtitles, so one file of each type is checked.
func (w *walker) takeListedSizes(ctx context.Context) error {
	isTrusted := map[string]bool{} // by extension
	for _, f := range w.order {
		size, isListed := w.listed[f.Path]
		if !isListed || f.sized {
			continue
		}
		extension := path.Ext(f.Path)
		if _, isChecked := isTrusted[extension]; !isChecked {
			if err := w.measureFile(ctx, f, false); err != nil {
				return err
			}
			isTrusted[extension] = f.SizeBytes == size
		}
		f.SizeBytes = size
		f.sized = isTrusted[extension]
	}
	return nil
}

func (w *walker) dropAbsent() error {
	absent := func(f *file) bool {
		isPastTheClip := !f.required && f.unlessExists != nil && !f.unlessExists.missing
		return f.missing || isPastTheClip
	}
	w.common = slices.DeleteFunc(w.common, absent)
	hasMedia := false
	for _, t := range w.tracks {
		t.files = slices.DeleteFunc(t.files, absent)
		hasMedia = hasMedia || len(t.media()) > 0
	}
	if !hasMedia {
		return fmt.Errorf("%s has none of the media that the manifest names: check --root", w.source)
	}
	return nil
}

func (w *walker) measureFile(ctx context.Context, f *file, checksum bool) error {
	err := withRetries(ctx, func() error {
		if checksum {
			return w.hashFile(ctx, f)
		}
		return w.sizeFile(ctx, f)
	})
	e, isFromOrigin := errors.AsType[*origin.Error](err)
	if !isFromOrigin {
		return err
	}
	// A bucket that may not be listed answers 403 for a key that it lacks.
	f.missing = e.Kind == origin.NotFound || e.Kind == origin.Gone || e.Status == http.StatusForbidden && !f.required
	if f.missing {
		return nil
	}
	return err
}

// sizeFile asks for a file as a player would, with its query. If two streams give
// it different queries, those may be tokens, or may choose different content.
func (w *walker) sizeFile(ctx context.Context, f *file) error {
	info, err := w.source.with(f.query()).Stat(ctx, f.Path)
	f.SizeBytes = info.Size
	if err != nil || len(f.queries) < 2 || f.end > 0 {
		return err
	}
	other, err := w.source.with(f.queries[1]).Stat(ctx, f.Path)
	if err == nil && other.Size != info.Size {
		return differsByQuery(f.Path)
	}
	return err
}

func (f *file) query() string {
	if len(f.queries) == 0 {
		return ""
	}
	return f.queries[0]
}

func (w *walker) hashFile(ctx context.Context, f *file) error {
	object, err := w.source.with(f.query()).Open(ctx, f.Path, origin.Request{})
	if err != nil {
		return err
	}
	defer object.Close()
	hash := sha256.New()
	f.SizeBytes, err = io.Copy(hash, object)
	f.SHA256 = hex.EncodeToString(hash.Sum(nil))
	return err
}

// withRetries repeats a request that failed for a reason which may pass.
func withRetries(ctx context.Context, request func() error) error {
	backoff := retry.Service()
	for attempt := 1; ; attempt++ {
		err := request()
		e, isFromOrigin := errors.AsType[*origin.Error](err)
		mayPass := isFromOrigin && (e.Kind == origin.Temporary || e.Kind == origin.Throttled)
		if !mayPass || attempt == attempts || e.RetryAfter > longestWait {
			return err
		}
		if !retry.Sleep(ctx, max(backoff.Next(), e.RetryAfter)) {
			return ctx.Err()
		}
	}
}
