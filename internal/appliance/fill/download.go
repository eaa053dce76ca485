package fill

import (
	"context"
	"errors"
	"fmt"
	"io"
	"sync"

	"cacheadvisor/internal/appliance/store"
	"cacheadvisor/internal/shared/origin"
)

const (
	chunkBytes = 256 << 10
	// maxMismatches is how often one source may send the wrong bytes of a file.
	// The first mismatch may come from the partial file that the download resumed.
	maxMismatches = 2
)

var chunks = sync.Pool{New: func() any { return new([chunkBytes]byte) }}

// download gets one file from whichever source can give it.
type download struct {
	task    Task
	writer  *store.Writer
	sources []origin.Origin // best first
	peers   int             // how many of the first sources are other appliances
	health  *sourceHealth

	// Sources are identified by their index.
	furthest   int64  // the most bytes that any attempt has reached
	last       int    // the source of the bytes so far
	version    string // the origin.Info.Version that it gave
	mismatches map[int]int
	refusals   map[int]error // the errors of the sources that are not worth asking again
}

// trySources asks each source once, until one gives the file.
func (d *download) trySources(ctx context.Context) error {
	// An earlier attempt may have written every byte without finishing the file.
	if size := d.task.File.SizeBytes; size > 0 && d.writer.Offset() == size {
		if err := d.finish(); !errors.Is(err, store.ErrMismatch) {
			return err
		}
	}
	errs := make([]error, len(d.sources))
	for _, i := range d.health.order(d.sources) {
		errs[i] = d.refusals[i]
		if errs[i] != nil {
			continue
		}
		err := d.try(ctx, i)
		if err == nil || ctx.Err() != nil || isDiskError(err) {
			return err
		}
		errs[i] = d.noteFailure(i, err)
	}
	// A peer's error says little about the file, so only the origins' errors count.
	err := soonestRetryable(errs[d.peers:])
	if d.writer.Offset() > d.furthest && isRetryable(err) {
		d.furthest = d.writer.Offset()
		return fmt.Errorf("%w, %w", err, errProgress)
	}
	return err
}

// soonestRetryable returns the error that can be retried soonest. If none can be retried,
// it returns the first.
func soonestRetryable(errs []error) error {
	best := errs[0]
	for _, err := range errs[1:] {
		if isRetryable(err) && (!isRetryable(best) || origin.RetryAfter(err) < origin.RetryAfter(best)) {
			best = err
		}
	}
	return best
}

// noteFailure remembers a source that is not worth asking again. It returns the error, with
// the source's name added if the content was wrong.
func (d *download) noteFailure(source int, err error) error {
	if d.refusals == nil {
		d.refusals = map[int]error{}
		d.mismatches = map[int]int{}
	}
	if errors.Is(err, store.ErrMismatch) {
		kind := origin.Temporary
		d.mismatches[source]++
		if d.mismatches[source] >= maxMismatches {
			kind = origin.Permanent
		}
		err = &origin.Error{Kind: kind, Location: d.sources[source].String() + d.task.File.Path, Err: err}
	}
	if !isRetryable(err) {
		d.refusals[source] = err
	}
	return err
}

func (d *download) try(ctx context.Context, source int) error {
	from := d.sources[source]
	if err := d.health.throttled(from); err != nil {
		return err
	}
	err := d.fetch(ctx, source)
	if ctx.Err() == nil && !isDiskError(err) {
		d.health.observe(from, err)
	}
	if err != nil {
		return err
	}
	return d.finish()
}

func (d *download) finish() error { return asDiskError(d.writer.Finish()) }

// asDiskError marks an error of the store's writer as the disk's, unless the content was
// wrong.
func asDiskError(err error) error {
	if err == nil || errors.Is(err, store.ErrMismatch) {
		return err
	}
	return diskError{err}
}

// fetch reads the file from one source, and resumes after the bytes already written if it
// safely can.
func (d *download) fetch(ctx context.Context, source int) error {
	file := d.task.File
	request := origin.Request{Offset: d.writer.Offset(), Size: file.SizeBytes}
	if source == d.last {
		request.Version = d.version
	}
	// With neither a version nor a hash, two versions could be joined unnoticed.
	if request.Version == "" && file.SHA256 == "" && file.MD5 == "" {
		request.Offset = 0
	}
	object, err := d.sources[source].Open(ctx, file.Path, request)
	if err != nil {
		return err
	}
	defer object.Close()
	if object.Size >= 0 && object.Size != file.SizeBytes {
		return fmt.Errorf("%w: its size is %d bytes, not %d", store.ErrMismatch, object.Size, file.SizeBytes)
	}
	if object.Offset != d.writer.Offset() {
		if err := d.writer.Reset(); err != nil {
			return diskError{err}
		}
	}
	d.writer.Describe(object.Header)
	d.last = source
	d.version = object.Version
	return d.copy(ctx, object)
}

func (d *download) copy(ctx context.Context, body io.Reader) error {
	chunk := chunks.Get().(*[chunkBytes]byte)
	defer chunks.Put(chunk)
	for {
		n, readErr := body.Read(chunk[:])
		if _, err := d.writer.Write(chunk[:n]); err != nil {
			return asDiskError(err)
		}
		if err := d.task.Pace(ctx, n); err != nil {
			return err
		}
		if errors.Is(readErr, io.EOF) {
			return nil
		}
		if readErr != nil {
			return readErr
		}
	}
}
