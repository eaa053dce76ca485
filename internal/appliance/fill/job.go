package fill

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"cacheadvisor/internal/appliance/store"
	"cacheadvisor/internal/shared/catalog"
	"cacheadvisor/internal/shared/event"
	"cacheadvisor/internal/shared/protocol"
	"cacheadvisor/internal/shared/purge"
	"cacheadvisor/internal/shared/units"
)

const (
	// maxFailedFiles is how many files may fail before the rest of their
	// rendition is put off. One bad file should not cost viewers the others.
	maxFailedFiles   = 3
	progressInterval = 5 * time.Second
)

// errNoListing leaves a rendition pending: nothing is wrong with it.
var errNoListing = errors.New("waiting for its list of files")

// job is one attempt at a rendition.
type job struct {
	engine *Engine
	lane   *lane
	wanted protocol.Wanted
	fetch  bool // false if it only finds out whether anything is missing
	cancel context.CancelFunc

	listing protocol.Listing
	files   sync.WaitGroup

	// Guarded by Engine.mu.
	reserved   int64 // what the rendition will take up when the job is done
	err        error // the first failure
	failures   int
	reportedAt time.Time
}

// start returns once every missing file is under way.
func (j *job) start(ctx context.Context) {
	missing, err := j.prepare(ctx)
	if err != nil {
		j.fail(err)
		return
	}
	for _, f := range missing {
		select {
		case j.lane.streams <- struct{}{}:
		case <-ctx.Done():
			return
		}
		if !j.launch(ctx, f) {
			return
		}
	}
}

func (j *job) prepare(ctx context.Context) (missing []catalog.File, err error) {
	e := j.engine
	if j.listing, err = e.List(ctx, j.wanted.ID); err == nil && j.listing.Version != j.wanted.Version {
		err = protocol.ErrNotFound
	}
	if errors.Is(err, protocol.ErrNotFound) {
		e.Outdated()
		return nil, fmt.Errorf("%w: the catalogue has changed since the plan", errNoListing)
	}
	if err != nil {
		return nil, fmt.Errorf("%w: %w", errNoListing, err)
	}
	if !j.fetch {
		return nil, nil
	}

	e.room.Lock()
	defer e.room.Unlock()
	before := e.Holder.Holding(j.wanted.ID)
	missing, _, err = j.missing()
	if before.Files > 0 && before.Version != j.wanted.Version {
		e.mu.Lock()
		e.dropped(before.ID, before.Version, "replaced by a new version")
		e.mu.Unlock()
	}
	if err != nil || len(missing) == 0 {
		return nil, err
	}
	return missing, e.reserve(j)
}

func (j *job) object(f catalog.File) purge.Object {
	return purge.Object{Path: f.Path, TitleID: j.listing.TitleID, Tag: f.Tag()}
}

// missing returns the files that are neither held nor purged, and a purge that
// stands in the way of others.
func (j *job) missing() (files []catalog.File, blocker *purge.Directive, err error) {
	e := j.engine
	files, err = e.Holder.Prepare(j.listing.Rendition, j.listing.Files)
	e.mu.Lock()
	defer e.mu.Unlock()
	j.reserved = j.listing.SizeBytes
	now := e.Now()
	files = slices.DeleteFunc(slices.Clone(files), func(f catalog.File) bool {
		d := e.purges.Blocking(j.object(f), now)
		if d != nil {
			blocker, j.reserved = d, j.reserved-f.SizeBytes
		}
		return d != nil
	})
	return files, blocker, err
}

func (j *job) fail(err error) {
	j.engine.mu.Lock()
	defer j.engine.mu.Unlock()
	j.err = cmp.Or(j.err, err)
	j.failures++
}

// launch takes over a stream, and reports whether the job should go on.
func (j *job) launch(ctx context.Context, f catalog.File) bool {
	e := j.engine
	e.mu.Lock()
	defer e.mu.Unlock()
	goOn := j.failures < maxFailedFiles && ctx.Err() == nil
	// Under mu, a purge either is seen here or sees the transfer.
	if !goOn || e.purges.Blocking(j.object(f), e.Now()) != nil {
		<-j.lane.streams
		return goOn
	}
	// One that has failed stays so, with its cause, until it gets somewhere.
	if it := j.item(); it != nil && it.state != event.Failed {
		j.reportProgress()
	}
	ctx, cancel := context.WithCancel(ctx)
	t := &transfer{object: j.object(f), cancel: cancel, done: make(chan struct{})}
	e.transfers[t] = struct{}{}
	j.files.Go(func() {
		err := j.fill(ctx, f)
		if err != nil && ctx.Err() == nil {
			e.metrics.failedFiles.Inc()
			j.fail(err)
		}
		e.mu.Lock()
		if delete(e.transfers, t); err == nil {
			j.reportProgress()
		}
		e.mu.Unlock()
		cancel()
		close(t.done)
		<-j.lane.streams
	})
	return true
}

func (j *job) fill(ctx context.Context, f catalog.File) error {
	e := j.engine
	bytes := e.metrics.bytes.WithLabelValues(j.lane.name())
	task := Task{Listing: &j.listing, File: f, Pace: func(ctx context.Context, n int) error {
		bytes.Add(float64(n))
		return j.lane.pace(ctx, n)
	}}
	for {
		evictions := e.evictions.Load()
		err := e.Holder.Fill(ctx, task)
		if !store.IsFull(err) || !e.relieveDisk(evictions) {
			return err
		}
	}
}

// item returns nil if the job's version is no longer wanted. The caller holds mu.
func (j *job) item() *item {
	if it := j.engine.plan.item(j.wanted.ID); it != nil && it.Version == j.wanted.Version {
		return it
	}
	return nil
}

// reportProgress is called with mu held.
func (j *job) reportProgress() {
	if it := j.item(); it != nil && (it.state != event.InProgress || time.Since(j.reportedAt) >= progressInterval) {
		it.state, it.cause, j.reportedAt = event.InProgress, "", time.Now()
		j.engine.report(it)
	}
}

// finish waits for the files, and judges the job by what is then held.
func (j *job) finish(ctx context.Context) {
	defer j.cancel()
	e := j.engine
	j.files.Wait()
	var missing []catalog.File
	var blocker *purge.Directive
	err := j.err
	listed := !errors.Is(err, errNoListing)
	if listed {
		var checkErr error
		commitErr := e.Holder.Commit()
		missing, blocker, checkErr = j.missing()
		err = cmp.Or(err, commitErr, checkErr)
		listed = checkErr == nil
	}

	e.mu.Lock()
	defer e.mu.Unlock()
	delete(e.jobs, j.wanted.ID)
	it, held := j.item(), e.Holder.Holding(j.wanted.ID)
	switch {
	case it == nil:
		e.plan.spare = nil
		if held.Whole() {
			e.Report(completed(held))
		}
		return
	case it.doubtful && !held.Whole():
		return // A purge or a loss came in between, so it is looked at again.
	case listed && len(missing) == 0:
		j.settle(it, held, blocker)
	case ctx.Err() != nil || !j.fetch && err == nil:
		if it.state != event.Failed {
			it.state = event.Pending
		}
	case errors.Is(err, errNoListing):
		it.postpone()
		it.doubtful = it.state == event.Completed || !j.fetch
		e.Logger.Debug("cannot list a rendition", "rendition", it.RenditionKey, "error", err)
		return
	default:
		it.postpone()
		it.state, it.cause = event.Failed, cmp.Or(err, errors.New("files were lost while it was being filled")).Error()
		e.Logger.Warn("a fill failed; will retry", "rendition", it.RenditionKey, "cause", it.cause)
	}
	e.report(it)
}

// settle records that nothing is left to fetch.
func (j *job) settle(it *item, held store.Holding, blocker *purge.Directive) {
	e := j.engine
	it.settled, it.doubtful = true, false
	if held.Files == 0 && blocker != nil {
		it.state, it.cause = event.Pending, "blocked by purge "+blocker.ID
		return
	}
	if it.state != event.Completed {
		e.metrics.completed.Inc()
		e.Logger.Info("filled", "rendition", it.RenditionKey, "files", held.Files, "size", units.FormatBytes(held.Bytes))
	}
	it.state, it.cause = event.Completed, ""
}
