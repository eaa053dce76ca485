package fill

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"cacheadvisor/internal/appliance/store"
	"cacheadvisor/internal/shared/catalog"
	"cacheadvisor/internal/shared/event"
	"cacheadvisor/internal/shared/protocol"
	"cacheadvisor/internal/shared/purge"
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
	// abandon stops the files, as cancel does, but the job then counts as failed.
	abandon context.CancelFunc

	listing protocol.Listing
	files   sync.WaitGroup

	// Guarded by Engine.mu.
	reserved   int64 // what the rendition will take up when the job is done
	err        error // the first failure
	failures   int
	reportedAt time.Time
	stopping   bool // cancelled by a change of plan or window
}

// start returns once every missing file is under way, or with what kept it from beginning.
func (j *job) start(ctx context.Context) error {
	ctx, j.abandon = context.WithCancel(ctx)
	missing, err := j.prepare(ctx)
	if err != nil {
		j.fail(err)
		return err
	}
	for _, f := range missing {
		select {
		case j.lane.streams <- struct{}{}:
			j.launch(ctx, f)
		case <-ctx.Done():
			return nil
		}
	}
	return nil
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
	lack, err := j.shortfall()
	if before.Files > 0 && before.Version != j.wanted.Version {
		e.mu.Lock()
		e.dropped(before.ID, before.Version, "replaced by a new version")
		e.mu.Unlock()
	}
	if err != nil || len(lack.files) == 0 {
		return nil, err
	}
	return lack.files, e.reserve(j, j.listing.SizeBytes-lack.purgedBytes)
}

func (j *job) object(f catalog.File) purge.Object {
	return purge.Object{Path: f.Path, TitleID: j.listing.TitleID, Tag: f.Tag()}
}

// shortfall is what a rendition lacks.
type shortfall struct {
	files       []catalog.File // that may be fetched
	purgedBytes int64          // of those that may not
	blocker     *purge.Directive
}

func (j *job) shortfall() (lack shortfall, err error) {
	e := j.engine
	missing, err := e.Holder.Prepare(j.listing.Rendition, j.listing.Files)
	e.mu.Lock()
	purges, now := e.purges, e.Now()
	e.mu.Unlock()
	for _, f := range missing {
		if d := purges.Blocking(j.object(f), now); d != nil {
			lack.blocker, lack.purgedBytes = d, lack.purgedBytes+f.SizeBytes
		} else {
			lack.files = append(lack.files, f)
		}
	}
	return lack, err
}

func (j *job) fail(err error) {
	j.engine.mu.Lock()
	defer j.engine.mu.Unlock()
	j.err = cmp.Or(j.err, err)
	if j.failures++; j.failures >= maxFailedFiles {
		j.abandon()
	}
}

// launch takes over a stream.
func (j *job) launch(ctx context.Context, f catalog.File) {
	e := j.engine
	e.mu.Lock()
	defer e.mu.Unlock()
	// Under mu, a purge either is seen here or sees the transfer.
	if ctx.Err() != nil || e.purges.Blocking(j.object(f), e.Now()) != nil {
		<-j.lane.streams
		return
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
