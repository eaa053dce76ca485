// Package appliance puts one cache server together: a store, the agent that keeps it in
// step with the advisor, and a [Backend] that holds content and answers requests. There are
// two backends: [Edge], which serves viewers itself, and package warm, which works through
// another cache. Start at [New].
//
// The package has no global state, so many appliances can run in one process.
package appliance

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"net"
	"net/http"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"golang.org/x/sync/errgroup"

	"cacheadvisor/internal/appliance/agent"
	"cacheadvisor/internal/appliance/disk"
	"cacheadvisor/internal/appliance/fill"
	"cacheadvisor/internal/appliance/store"
	"cacheadvisor/internal/shared/bus"
	"cacheadvisor/internal/shared/protocol"
	"cacheadvisor/internal/shared/secure"
)

// advisorConnections is how many idle connections to the advisor are kept. The default of
// two is too few, because the agent, the fills and the lookups for misses all use them.
const advisorConnections = 16

// Config describes an appliance. ID, StoreDir, AdvisorURL, Kafka and Backend are required.
type Config struct {
	ID         string
	StoreDir   string
	AdvisorURL string
	Kafka      bus.Config
	// Backend builds the parts that differ between kinds of appliance; see Edge.
	Backend func(Parts) (Backend, error)

	Token     string
	AdvisorCA string // PEM file; empty for the system's authorities

	Fill         fill.Settings
	OfflineLimit time.Duration
	Intervals    agent.Intervals

	// Now is the clock for fill windows, purges and reports. Timers and time-outs always use
	// real time.
	Now    func() time.Time
	Logger *slog.Logger
}

// Parts is what every appliance has, for a Backend to build on.
type Parts struct {
	ID      string
	Store   *store.Store
	Disk    *disk.Disk
	Advisor *protocol.Client
	Metrics *prometheus.Registry
	// State returns the last state from the advisor. It must not be called before Run.
	State  func() protocol.State
	Now    func() time.Time
	Logger *slog.Logger
}

// Backend is where an appliance keeps content, and how it serves it.
type Backend struct {
	Holder fill.Holder
	Front  Front
	// ServesViewers says that viewers reach the holder's content only through Front.
	ServesViewers bool
	// FetchesNoMisses says that viewers get only what has been filled.
	FetchesNoMisses bool
	// Close, if set, is called after everything has stopped.
	Close func() error
}

// Front is an agent.Front that answers requests.
type Front interface {
	agent.Front
	// Serve returns nil after ctx is done, and closes the listener.
	Serve(context.Context, net.Listener) error
}

// Appliance is one cache server.
type Appliance struct {
	agent   *agent.Agent
	backend Backend
	store   *store.Store
	demand  *demandSync
	bus     *bus.Bus
	advisor *http.Transport
}

// New locks and reads the store. It contacts nothing. The caller must go on to Run.
func New(config Config) (_ *Appliance, err error) {
	if config.ID == "" || config.StoreDir == "" {
		return nil, errors.New("an appliance needs an id and a folder for its store")
	}
	a := &Appliance{}
	defer func() {
		if err != nil {
			err = errors.Join(err, a.close())
		}
	}()
	parts, err := a.open(config)
	if err != nil {
		return nil, err
	}
	a.backend, err = config.Backend(parts)
	if err != nil {
		return nil, err
	}
	config.Fill.WholeRenditions = a.backend.FetchesNoMisses
	a.agent = agent.New(agent.Config{
		ID: config.ID, Advisor: parts.Advisor, Bus: a.bus, Store: a.store,
		Disk: parts.Disk, Holder: a.backend.Holder, Front: a.backend.Front, FrontBlocks: a.backend.ServesViewers,
		Now: parts.Now, Logger: parts.Logger, Metrics: parts.Metrics,
		Fill: config.Fill, OfflineLimit: config.OfflineLimit, Intervals: config.Intervals,
	})
	return a, nil
}

// open creates the parts that every appliance has. After an error, close releases those
// that it has created.
func (a *Appliance) open(config Config) (parts Parts, err error) {
	parts = Parts{
		ID: config.ID, Metrics: prometheus.NewRegistry(), Now: config.Now, Logger: cmp.Or(config.Logger, slog.Default()),
		State: func() protocol.State { return a.agent.State() },
	}
	if parts.Now == nil {
		parts.Now = time.Now
	}
	parts.Metrics.MustRegister(collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))

	a.advisor = http.DefaultTransport.(*http.Transport).Clone()
	a.advisor.MaxIdleConnsPerHost = advisorConnections
	a.advisor.TLSClientConfig, err = secure.ClientTLS(config.AdvisorCA)
	if err != nil {
		return parts, err
	}
	parts.Advisor, err = protocol.NewClient(config.AdvisorURL, config.ID, config.Token, &http.Client{Transport: a.advisor})
	if err != nil {
		return parts, err
	}
	a.bus, err = bus.Open(config.Kafka)
	if err != nil {
		return parts, err
	}
	a.bus = a.bus.Only(a.bus.PurgeTopic(), a.bus.StatusTopic())
	a.store, err = store.Open(config.StoreDir, store.Options{Now: parts.Now})
	if err != nil {
		return parts, err
	}
	parts.Store = a.store
	a.demand = newDemandSync(parts)
	parts.Disk = a.demand.disk
	return parts, nil
}

// Ready is closed once the appliance has first caught up with the advisor, and serves.
func (a *Appliance) Ready() <-chan struct{} { return a.agent.Ready() }

// Run fills, purges and serves until ctx is done, and then releases everything.
func (a *Appliance) Run(ctx context.Context, listener net.Listener) error {
	group, ctx := errgroup.WithContext(ctx)
	group.Go(func() error { return a.backend.Front.Serve(ctx, listener) })
	group.Go(func() error {
		a.demand.run(ctx)
		return nil
	})
	a.agent.Run(ctx)
	return errors.Join(group.Wait(), a.close())
}

func (a *Appliance) close() (err error) {
	if a.backend.Close != nil {
		err = a.backend.Close()
	}
	if a.bus != nil {
		a.bus.Close()
	}
	if a.store != nil {
		err = errors.Join(err, a.store.Close())
	}
	a.advisor.CloseIdleConnections()
	return err
}
