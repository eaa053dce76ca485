// Package agent keeps an appliance in step with the advisor. It catches up before
// anything is served, enforces the purges, hands the plan to the fill engine, and
// reports back. Start at Agent.Run. The purge protocol is explained in purges.go.
//
// Polling the advisor's API is enough to learn of every plan and purge. Kafka
// brings the news sooner, and carries the reports.
package agent

import (
	"cmp"
	"context"
	"log/slog"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"golang.org/x/time/rate"

	"cacheadvisor/internal/appliance/disk"
	"cacheadvisor/internal/appliance/fill"
	"cacheadvisor/internal/appliance/store"
	"cacheadvisor/internal/shared/bus"
	"cacheadvisor/internal/shared/event"
	"cacheadvisor/internal/shared/protocol"
	"cacheadvisor/internal/shared/purge"
	"cacheadvisor/internal/shared/retry"
)

// Defaults of Config.
const (
	DefaultOfflineLimit  = 24 * time.Hour
	DefaultStateInterval = 3 * time.Second
)

const (
	// kafkaPatience is how long starting and stopping wait for Kafka.
	kafkaPatience = 2 * time.Second
	// A flood of malformed events is logged in full only at first.
	rejectionsLogged = 20
)

// Front is the part of an appliance that faces viewers.
type Front interface {
	// ApplyPurges gives every purge that stands, at start and after each change.
	// When it returns nil, nothing that they block is being or will be served.
	ApplyPurges([]purge.Directive) error
	// SetState follows each sync, after its purges have been applied.
	SetState(protocol.State)
	// SetServing says whether the appliance may serve. At first it may not.
	SetServing(bool)
	// Health fills in the load, the connections and any problem.
	Health(*event.Health)
	// TakeDemand returns what viewers asked for since the last call.
	TakeDemand() []event.Demand
}

// Intervals says how often an agent does each thing. Zero fields take the defaults.
type Intervals struct {
	State  time.Duration // between polls of the state
	Plan   time.Duration // the longest between comparisons of the plan with the disk
	Health time.Duration // between reports of health
	// Confirm is how long the advisor may go without confirming a purge before it is published again.
	Confirm time.Duration
	// Removal is how long an acknowledgement waits for purged content to be
	// deleted, where Config.FrontBlocks.
	Removal time.Duration
}

func (i Intervals) withDefaults(offlineLimit time.Duration) Intervals {
	return Intervals{
		// Several polls must fit in the lease, or it would lapse while the advisor is up.
		State:   min(cmp.Or(i.State, DefaultStateInterval), offlineLimit/3),
		Plan:    cmp.Or(i.Plan, 4*time.Minute),
		Health:  cmp.Or(i.Health, event.HealthInterval),
		Confirm: cmp.Or(i.Confirm, 5*time.Minute),
		Removal: cmp.Or(i.Removal, 20*time.Second),
	}
}

// Config is what an Agent works with. All but the settings are required.
type Config struct {
	ID      string
	Advisor *protocol.Client
	Bus     *bus.Bus     // needs to know only the purge and status topics
	Store   *store.Store // for the purges
	Holder  fill.Holder
	Disk    *disk.Disk
	Front   Front
	// FrontBlocks says that viewers reach the holder's content only through Front.
	FrontBlocks bool

	Now     func() time.Time
	Logger  *slog.Logger
	Metrics prometheus.Registerer

	Fill fill.Settings
	// OfflineLimit is how long the appliance goes on serving without the advisor.
	OfflineLimit time.Duration
	Intervals    Intervals
}

// Agent keeps one appliance in step with the advisor.
type Agent struct {
	Config
	engine     *fill.Engine
	reporter   *reporter
	metrics    metrics
	rejections rate.Sometimes
	tasks      sync.WaitGroup

	state       atomic.Pointer[protocol.State]
	syncProblem atomic.Pointer[string]
	planStale   atomic.Bool
	lease       lease
	ready       chan struct{}

	// purging guards tracker, and orders the steps of purges.
	purging sync.Mutex
	tracker *tracker

	wakeSync, wakePlanner, wakeRemover, wakeRetrier, wakeHealth signal
}

// signal wakes a loop. Signals sent while it is busy count as one.
type signal chan struct{}

func newSignal() signal { return make(signal, 1) }

func (s signal) send() {
	select {
	case s <- struct{}{}:
	default:
	}
}

// New returns an Agent that is not running yet.
func New(config Config) *Agent {
	config.OfflineLimit = cmp.Or(config.OfflineLimit, DefaultOfflineLimit)
	config.Intervals = config.Intervals.withDefaults(config.OfflineLimit)

	a := &Agent{
		Config: config, tracker: newTracker(config.Store.Purges()), ready: make(chan struct{}),
		rejections: rate.Sometimes{First: rejectionsLogged, Interval: time.Minute},
		wakeSync:   newSignal(), wakePlanner: newSignal(), wakeRemover: newSignal(), wakeRetrier: newSignal(), wakeHealth: newSignal(),
	}
	a.state.Store(&protocol.State{})
	start := protocol.Restarted
	if len(a.tracker.records) == 0 {
		start = protocol.Blank
	}
	a.Advisor.SetStart(start)
	a.reporter = newReporter(a.ID, a.Now, func(ctx context.Context, payload []byte) error {
		signed := a.State().ReportKey.Sign(payload)
		return a.Bus.Publish(ctx, bus.Message{Topic: a.Bus.StatusTopic(), Key: []byte(a.ID), Value: signed})
	})
	a.engine = fill.New(fill.Config{
		Settings: a.Fill, Holder: a.Holder, Disk: a.Disk, List: a.listing, Report: a.reporter.rendition, Outdated: a.refreshPlan,
		Now: a.Now, Logger: a.Logger, Metrics: a.Metrics,
	})
	a.metrics = newMetrics(a)
	return a
}

// State returns the last state from the advisor, or the zero value before the first.
func (a *Agent) State() protocol.State { return *a.state.Load() }

// Ready is closed once the appliance has first caught up, and serves.
func (a *Agent) Ready() <-chan struct{} { return a.ready }

// Run works until ctx is done. It outlasts any outage, so it has no error to return.
func (a *Agent) Run(ctx context.Context) {
	defer a.tasks.Wait()
	// The end is noted before the state is fetched, so that no purge falls between the two.
	endCtx, cancel := context.WithTimeout(ctx, kafkaPatience)
	purgesFrom, _ := a.Bus.End(endCtx, a.Bus.PurgeTopic()) // follow tries again.
	cancel()

	every := func(interval time.Duration, wake signal, what string, step func() error) {
		a.tasks.Go(func() { retry.Every(ctx, interval, wake, what, step) })
	}
	every(time.Hour, a.wakeRemover, "remove purged content", func() error { return a.remove(ctx, notTried) })
	every(time.Hour, a.wakeRetrier, "remove purged content", func() error { return a.remove(ctx, failed) })
	every(clockInterval, nil, "apply purges", a.applyStarted)
	if !retry.Until(ctx, "catch up with the advisor, so not serving yet", func() error { return a.sync(ctx) }) {
		return
	}
	close(a.ready)
	stopReporting := a.startReporting(ctx)

	plans := &planFetcher{Agent: a}
	every(a.Intervals.Plan, a.wakePlanner, "fetch the plan", func() error { return plans.step(ctx) })
	every(a.Intervals.Health, a.wakeHealth, "report health", a.reportHealth)
	a.tasks.Go(func() { a.engine.Run(ctx) })
	a.tasks.Go(func() { a.follow(ctx, a.Bus, a.Bus.PurgeTopic(), purgesFrom, a.handlePurges) })
	a.tasks.Go(func() { a.followFills(ctx) })
	retry.Every(ctx, a.Intervals.State, a.wakeSync, "catch up with the advisor", func() error { return a.sync(ctx) })

	a.tasks.Wait()
	a.endLease()
	stopReporting()
}

// startReporting starts the reporter. The function that it returns sends a final
// report, so that steering stops sending viewers at once and the queue shows no
// fill in progress.
func (a *Agent) startReporting(ctx context.Context) (stop func()) {
	ctx, cancel := context.WithCancel(context.WithoutCancel(ctx))
	closing := make(chan struct{})
	done := make(chan struct{})
	go func() {
		defer close(done)
		a.reporter.run(ctx, closing)
	}()
	return func() {
		defer cancel()
		_ = a.reportHealth() // It never fails.
		close(closing)
		defer time.AfterFunc(kafkaPatience, cancel).Stop()
		<-done
	}
}

// followFills reads the PoP's fill topic. It changes topic if the appliance is moved to another PoP.
func (a *Agent) followFills(ctx context.Context) {
	for ctx.Err() == nil {
		pop := a.State().PoPID
		topicCtx, cancel := context.WithCancel(ctx)
		a.tasks.Go(func() {
			topic := a.Bus.FillTopic(pop)
			kafka := a.Bus.Only(topic)
			defer kafka.Close()
			a.follow(topicCtx, kafka, topic, nil, a.handleFills)
		})
		for a.State().PoPID == pop && ctx.Err() == nil {
			retry.Sleep(ctx, a.Intervals.State)
		}
		cancel()
	}
}

func (a *Agent) reportHealth() error {
	var health, held event.Health
	a.Front.Health(&health)
	a.engine.Health(&held)
	health.Serving = a.serving()
	health.StoredBytes = held.StoredBytes
	health.FreeBytes = held.FreeBytes
	health.Revision = held.Revision
	problems := []string{*a.syncProblem.Load(), held.Problem, health.Problem}
	// The appliance goes on serving, because its polls bring every purge too.
	if a.Bus.Stalls()[a.Bus.PurgeTopic()] > bus.StallLimit {
		problems = append(problems, "cannot read the purge topic")
	}
	problems = slices.DeleteFunc(problems, func(p string) bool { return p == "" })
	health.Problem = clip(strings.Join(problems, "; "))
	a.reporter.periodic(health, a.Front.TakeDemand(), a.engine.FillBytes())
	return nil
}
