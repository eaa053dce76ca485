package fill

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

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

// errNoListing means that a rendition's files could not be listed. The rendition stays
// pending and does not fail, because the fault is not its own.
var errNoListing = errors.New("waiting for its list of files")

// job is one attempt at a rendition.
type job struct {
	engine *Engine
	lane   *lane
	wanted protocol.Wanted
	// target is the bytes at the start of the rendition that the job fills.
	target   int64
	required bool // a pin, a forced release or a hot fill
	fetch    bool // false if it only finds out whether anything is missing
	cancel   context.CancelFunc
	// abandon stops the job's files after too many failures. Unlike after cancel, the job
	// counts as failed and not as interrupted.
	abandon context.CancelFunc

	listing protocol.Listing
	offsets map[string]int64 // of the files within the target, by path
	files   sync.WaitGroup
	// outranked is set once a file is not worth its room. Later ones score lower still.
	outranked atomic.Bool

	// Guarded by Engine.mu.
	err        error // the first failure
	failures   int
	reportedAt time.Time
	stopping   bool // cancelled by a change of plan or window
}

// start launches the missing files, and returns once the last is under way. It returns an
// error only if the job could not begin.
func (j *job) start(ctx context.Context) error {
	ctx, j.abandon = context.WithCancel(ctx)
	missing, err := j.prepare(ctx)
	if err != nil {
		j.fail(err)
		return err
	}
	for _, f := range missing {
		pace := &allowance{disk: j.engine.Disk, exempt: j.required, left: f.SizeBytes}
		if j.outranked.Load() || pace.topUp(ctx) != nil {
			return nil
		}
		select {
		case j.lane.streams <- struct{}{}:
			j.launch(ctx, f, pace)
		case <-ctx.Done():
			pace.close()
			return nil
		}
	}
	return nil
}

// prepare lists the rendition's files, and returns those that have to be fetched.
func (j *job) prepare(ctx context.Context) (missing []catalog.File, err error) {
	e := j.engine
	j.listing, err = e.List(ctx, j.wanted.ID)
	if err == nil && j.listing.Version != j.wanted.Version {
		err = protocol.ErrNotFound
	}
	if errors.Is(err, protocol.ErrNotFound) {
		e.Outdated()
		return nil, fmt.Errorf("%w: the catalogue has changed since the plan", errNoListing)
	}
	if err != nil {
		return nil, fmt.Errorf("%w: %w", errNoListing, err)
	}
	j.offsets = startOf(j.listing.Files, j.target, j.listing.SizeBytes)
	if !j.fetch {
		return nil, nil
	}

	e.preparing.Lock()
	defer e.preparing.Unlock()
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
	e.mu.Lock()
	defer e.mu.Unlock()
	if j.target-lack.purgedBytes > e.state.CapacityBytes {
		return nil, e.noRoomFor(j.target)
	}
	return lack.files, nil
}

// noRoomFor is called with mu held.
func (e *Engine) noRoomFor(bytes int64) error {
	return fmt.Errorf("no room for %s within the capacity of %s", units.FormatBytes(bytes), units.FormatBytes(e.state.CapacityBytes))
}

func (j *job) object(f catalog.File) purge.Object {
	return purge.Object{Path: f.Path, TitleID: j.listing.TitleID, Tag: f.Tag()}
}

// shortfall is what a rendition lacks of a job's target.
type shortfall struct {
	files       []catalog.File   // that may be fetched
	purgedBytes int64            // of those that may not
	blocker     *purge.Directive // one of the purges that block them
}

func (j *job) shortfall() (lack shortfall, err error) {
	e := j.engine
	missing, err := e.Holder.Prepare(j.listing.Rendition, j.listing.Files)
	e.mu.Lock()
	purges := e.purges
	now := e.Now()
	e.mu.Unlock()
	for _, f := range missing {
		if _, wanted := j.offsets[f.Path]; !wanted {
			continue
		}
		if d := purges.Blocking(j.object(f), now); d != nil {
			lack.blocker = d
			lack.purgedBytes += f.SizeBytes
		} else {
			lack.files = append(lack.files, f)
		}
	}
	return lack, err
}

// fail records the failure of a file, and abandons the job after too many.
func (j *job) fail(err error) {
	j.engine.mu.Lock()
	defer j.engine.mu.Unlock()
	j.err = cmp.Or(j.err, err)
	j.failures++
	if j.failures >= maxFailedFiles {
		j.abandon()
	}
}

// launch fills one file in the background. The caller has taken one of the lane's streams,
// which launch gives back when the file is done.
func (j *job) launch(ctx context.Context, f catalog.File, pace *allowance) {
	e := j.engine
	e.mu.Lock()
	defer e.mu.Unlock()
	// The purges are checked and the transfer is listed under one lock. So either this check
	// sees a purge, or Engine.Purge sees the transfer and waits for it.
	if ctx.Err() != nil || e.purges.Blocking(j.object(f), e.Now()) != nil {
		pace.close()
		<-j.lane.streams
		return
	}
	// A rendition that has failed keeps that state and its cause until one of its files succeeds.
	if it := j.item(); it != nil && it.state != event.Failed {
		j.reportProgress()
	}
	ctx, cancel := context.WithCancel(ctx)
	t := &transfer{object: j.object(f), cancel: cancel, done: make(chan struct{})}
	e.transfers[t] = struct{}{}
	j.files.Go(func() {
		err := j.fill(ctx, f, pace)
		pace.close()
		if errors.Is(err, ErrOutranked) {
			j.outranked.Store(true)
		} else if err != nil && ctx.Err() == nil {
			e.metrics.failedFiles.Inc()
			j.fail(err)
		}
		e.mu.Lock()
		delete(e.transfers, t)
		if err == nil {
			j.reportProgress()
		}
		e.mu.Unlock()
		cancel()
		close(t.done)
		<-j.lane.streams
	})
}

func (j *job) fill(ctx context.Context, f catalog.File, pace *allowance) error {
	e := j.engine
	bytes := e.metrics.bytes.WithLabelValues(j.lane.name())
	afterRead := func(ctx context.Context, n int) error {
		bytes.Add(float64(n))
		if err := pace.spend(ctx, n); err != nil {
			return err
		}
		return j.lane.pace(ctx, n)
	}
	return e.Holder.Fill(ctx, Task{Listing: &j.listing, File: f, Offset: j.offsets[f.Path], Pace: afterRead})
}

// item returns nil if the job's version is no longer wanted. The caller holds mu.
func (j *job) item() *item {
	if it := j.engine.plan.item(j.wanted.ID); it != nil && it.Version == j.wanted.Version {
		return it
	}
	return nil
}

// reportProgress is called with mu held. A rendition that was evicted in mid-fill
// keeps that cause, even if more of its files arrive.
func (j *job) reportProgress() {
	it := j.item()
	if it == nil || it.declined {
		return
	}
	if it.state != event.InProgress || time.Since(j.reportedAt) >= progressInterval {
		it.setState(event.InProgress, "")
		j.reportedAt = time.Now()
		j.engine.report(it)
	}
}
