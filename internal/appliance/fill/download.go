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
	// The first time may be the fault of what was resumed.
	maxMismatches = 2
)

var chunks = sync.Pool{New: func() any { return new([chunkBytes]byte) }}

// download gets one file from whichever source can give it.
type download struct {
	task    Task
	writer  *store.Writer
	sources []origin.Origin // best first
	peers   int             // how many of them, at the head, are other appliances
	health  *sourceHealth

	furthest   int64
	last       int    // the source of the bytes so far
	version    string // as that source gave it
	mismatches map[int]int
	refusals   map[int]error // from sources that it is no use asking again
}

// round tries each source once. Its error is that of the first origin that is
// still worth asking, or else of the first origin: a peer's says little.
func (d *download) round(ctx context.Context) error {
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
		if err == nil || ctx.Err() != nil || errors.As(err, new(diskError)) {
			return err
		}
		errs[i] = d.judge(i, err)
	}
	err := errs[d.peers]
	for _, other := range errs[d.peers+1:] {
		if mayPass(other) && (!mayPass(err) || origin.RetryAfter(other) < origin.RetryAfter(err)) {
			err = other
		}
	}
	if d.writer.Offset() > d.furthest && mayPass(err) {
		d.furthest = d.writer.Offset()
		return fmt.Errorf("%w, %w", err, errProgress)
	}
	return err
}

// judge names the source in an error of the content, and notes one that will not pass.
func (d *download) judge(source int, err error) error {
	if d.refusals == nil {
		d.refusals, d.mismatches = map[int]error{}, map[int]int{}
	}
	if errors.Is(err, store.ErrMismatch) {
		kind := origin.Temporary
		if d.mismatches[source]++; d.mismatches[source] >= maxMismatches {
			kind = origin.Permanent
		}
		err = &origin.Error{Kind: kind, Location: d.sources[source].String() + d.task.File.Path, Err: err}
	}
	if !mayPass(err) {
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
	if ctx.Err() == nil && !errors.As(err, new(diskError)) {
		d.health.observe(from, err)
	}
	if err != nil {
		return err
	}
	return d.finish()
}

func (d *download) finish() error { return blameDisk(d.writer.Finish()) }

func blameDisk(err error) error {
	if err == nil || errors.Is(err, store.ErrMismatch) {
		return err
	}
	return diskError{err}
}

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
	d.last, d.version = source, object.Version
	return d.copy(ctx, object)
}

func (d *download) copy(ctx context.Context, body io.Reader) error {
	chunk := chunks.Get().(*[chunkBytes]byte)
	defer chunks.Put(chunk)
	for {
		n, readErr := body.Read(chunk[:])
		if _, err := d.writer.Write(chunk[:n]); err != nil {
			return blameDisk(err)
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
