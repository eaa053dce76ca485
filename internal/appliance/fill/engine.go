package fill

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	dto "github.com/prometheus/client_model/go"

	"cacheadvisor/internal/appliance/disk"
	"cacheadvisor/internal/shared/catalog"
	"cacheadvisor/internal/shared/event"
	"cacheadvisor/internal/shared/protocol"
	"cacheadvisor/internal/shared/purge"
	"cacheadvisor/internal/shared/retry"
)

// DefaultStreams is how many files are fetched at once unless Settings says otherwise.
const DefaultStreams = 8

const (
	defaultTick = 500 * time.Millisecond
	// Outside the window viewers need the link, so hot fills get only the nightly rate divided
	// by hotShare.
	hotShare = 4
)

// Settings are the operator's choices. The zero value works.
type Settings struct {
	IgnoreWindow bool
	// WholeRenditions is for an appliance that fetches no misses. If it held only the start of
	// a rendition, it could not serve the rest, so it fills as many whole renditions as fit.
	WholeRenditions bool
	// Streams bounds the files fetched at once; hot fills have as many again.
	Streams int
	// BytesPerSecond lowers the rate that the advisor gives; 0 leaves it.
	BytesPerSecond int64
	// HotBytesPerSecond limits hot fills. If 0, they share the nightly rate
	// inside the window and get a quarter of it outside.
	HotBytesPerSecond int64

	// Tick is how often the window and the time for retries are looked at.
	Tick time.Duration
	// Backoff spaces out the attempts at a rendition that fails or keeps being lost.
	Backoff retry.Backoff
}

// Config holds an Engine's settings and dependencies. Every field is required.
type Config struct {
	Settings
	Holder Holder
	// Disk has the scores and the pace, which fills share with misses.
	Disk *disk.Disk
	// List returns a rendition's files.
	List func(context.Context, catalog.RenditionID) (protocol.Listing, error)
	// Report is told each change, in order. It must not block or call the Engine.
	Report func(event.RenditionStatus)
	// Outdated is called when the plan is seen to be behind the catalogue.
	Outdated func()

	Now     func() time.Time
	Logger  *slog.Logger
	Metrics prometheus.Registerer
}

// Engine works through a plan. It does nothing until it has a state and a plan.
// It is safe for concurrent use.
type Engine struct {
	Config
	nightly, hot *lane
	metrics      metrics

	evicter Evicter // nil for a cache that is warmed

	// preparing is held while a rendition is prepared in the holder, or dropped from it.
	preparing sync.Mutex

	mu        sync.Mutex
	state     protocol.State
	zone      *time.Location
	open      bool // whether the fill window was open at the last review
	plan      *plan
	purges    *purge.List
	anyPurges bool
	jobs      map[catalog.RenditionID]*job
	transfers map[*transfer]struct{}
}

// New returns an Engine that is not running yet.
func New(config Config) *Engine {
	config.Streams = cmp.Or(config.Streams, DefaultStreams)
	config.Tick = cmp.Or(config.Tick, defaultTick)
	config.Backoff = cmp.Or(config.Backoff, retry.Backoff{Min: 2 * time.Second, Max: 10 * time.Minute})
	e := &Engine{
		Config: config, zone: time.UTC,
		nightly: newLane(false, config.Streams), hot: newLane(true, config.Streams),
		jobs: map[catalog.RenditionID]*job{}, transfers: map[*transfer]struct{}{},
	}
	e.metrics = newMetrics(e)
	e.evicter, _ = config.Holder.(Evicter)
	if e.evicter != nil {
		e.Disk.OnEvictStored(e.evict)
	}
	return e
}

// Run fills until ctx is done, and returns once nothing is in flight.
func (e *Engine) Run(ctx context.Context) {
	var tasks sync.WaitGroup
	defer tasks.Wait()
	tasks.Go(func() { e.Holder.Watch(ctx, e.lost) })
	tasks.Go(func() { e.Disk.Run(ctx) })
	tasks.Go(func() { e.runLane(ctx, e.nightly) })
	tasks.Go(func() { e.runLane(ctx, e.hot) })
	for retry.Sleep(ctx, e.Tick) {
		e.mu.Lock()
		e.review()
		needsCleanup := e.plan != nil && e.plan.needsCleanup
		if needsCleanup {
			e.plan.needsCleanup = false
		}
		e.mu.Unlock()
		if needsCleanup {
			e.forgetUnwanted()
		}
	}
}

// SetState gives the capacity, the window and the rate.
func (e *Engine) SetState(state protocol.State) error {
	e.mu.Lock()
	defer e.mu.Unlock()
	if state.Timezone != e.state.Timezone {
		zone, err := time.LoadLocation(state.Timezone)
		if err != nil {
			return fmt.Errorf("the PoP's time zone: %w", err)
		}
		e.zone = zone
	}
	if state.CapacityBytes > e.state.CapacityBytes {
		e.plan.reconsider()
	}
	e.state = state
	e.Disk.SetCapacity(state.CapacityBytes)
	e.review()
	return nil
}

// review checks the window, and stops the jobs that should not run under the present plan
// and window. It then has the lanes go through the plan from its first item. The caller
// holds mu.
func (e *Engine) review() {
	open := e.IgnoreWindow || e.state.FillWindow.Contains(e.Now().In(e.zone))
	if open != e.open && !e.IgnoreWindow && !e.state.FillWindow.Always() {
		e.Logger.Info("the fill window changed", "open", open, "window", e.state.FillWindow, "zone", e.zone)
	}
	if open && !e.open {
		e.plan.reconsider()
	}
	e.open = open
	e.setRates()
	for id, j := range e.jobs {
		it := e.plan.byID[id]
		changed := it == nil || it.Version != j.wanted.Version || it.Hot != j.wanted.Hot || it.planned < j.target
		if changed || j.fetch && !e.mayFetch(it) {
			j.stopping = true
			j.cancel()
		}
	}
	e.nightly.rewind()
	e.hot.rewind()
}

func (e *Engine) mayFetch(it *item) bool { return it.Hot || e.open }

// setRates gives each lane its byte rate. The caller holds mu.
func (e *Engine) setRates() {
	nightly := e.state.FillBytesPerSecond
	if own := e.BytesPerSecond; own > 0 && (nightly == 0 || own < nightly) {
		nightly = own
	}
	e.nightly.setRate(nightly)
	switch {
	case e.HotBytesPerSecond > 0:
		e.hot.setRate(e.HotBytesPerSecond)
	case e.open:
		e.hot.shareRate(e.nightly)
	default:
		// Round up, because a rate of 0 would mean no limit.
		e.hot.setRate((nightly + hotShare - 1) / hotShare)
	}
}

// Health fills in the engine's part of a report.
func (e *Engine) Health(h *event.Health) {
	h.StoredBytes = max(e.Holder.Bytes(), e.Disk.Used())
	h.Problem = e.Holder.Problem()
	e.mu.Lock()
	defer e.mu.Unlock()
	h.FreeBytes = max(0, e.state.CapacityBytes-h.StoredBytes)
	if e.plan != nil {
		h.Revision = e.plan.revision
	}
}

// FillBytes returns all that fills have fetched since the Engine was made. It reads
// the metric, so that the reports and the metric cannot disagree.
func (e *Engine) FillBytes() (total int64) {
	for _, l := range []*lane{e.nightly, e.hot} {
		var sample dto.Metric
		_ = e.metrics.bytes.WithLabelValues(l.name()).Write(&sample) // A plain counter cannot fail.
		total += int64(sample.GetCounter().GetValue())
	}
	return total
}

// lost is called by the holder when a rendition has lost files.
func (e *Engine) lost(id catalog.RenditionID, cause string) {
	e.metrics.losses.Inc()
	e.mu.Lock()
	defer e.mu.Unlock()
	e.Logger.Warn("content was lost", "rendition", id, "cause", cause)
	it := e.plan.item(id)
	if it != nil && it.settled {
		it.postpone()
	}
	if it != nil && e.jobs[id] != nil {
		it.needsCheck = true
	}
	e.dropped(id, e.Holder.Holding(id).Version, cause)
}

// dropped reports that a version is no longer held as planned, and queues it again if it
// is wanted. The caller holds mu.
func (e *Engine) dropped(id catalog.RenditionID, version, cause string) {
	it := e.plan.item(id)
	if it != nil && (version == "" || version == it.Version) {
		version = it.Version
		it.setState(event.Pending, cause)
		it.reopen()
	}
	if version != "" {
		e.Report(event.RenditionStatus{RenditionID: id, Version: version, State: event.Dropped, Cause: cause})
	}
}
