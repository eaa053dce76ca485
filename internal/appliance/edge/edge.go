// Package edge is the appliance's HTTP cache. It serves viewers and other appliances, as
// docs/edge.md describes. A shield runs the same code, with no shields above it.
//
// A request is answered from the first of these that has the file:
//
//  1. The store, which holds the planned files.
//  2. The copies, which are earlier misses that were worth keeping.
//  3. Upstream: a sibling in the same PoP, a shield, or the origin. All the requests that
//     want the file share one fetch; see package flight.
//
// To follow a hit, read handler.go, request.go and deliver.go. A miss goes on through
// miss.go, share.go, fetch.go, ask.go and spool.go. purges.go explains how a purge stops
// both. The rules of HTTP caching are in package httpcache, and describe.go adds those that
// video needs.
package edge

import (
	"context"
	"fmt"
	"net"
	"net/http"
	"net/url"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"cacheadvisor/internal/appliance/disk"
	"cacheadvisor/internal/appliance/edge/flight"
	"cacheadvisor/internal/appliance/edge/server"
	"cacheadvisor/internal/appliance/listings"
	"cacheadvisor/internal/appliance/live"
	"cacheadvisor/internal/appliance/store"
	"cacheadvisor/internal/shared/catalog"
	"cacheadvisor/internal/shared/event"
	"cacheadvisor/internal/shared/origin"
	"cacheadvisor/internal/shared/protocol"
	"cacheadvisor/internal/shared/retry"
	"cacheadvisor/internal/shared/secure"
)

const tidyInterval = time.Second

// Config holds an Edge's settings and dependencies.
type Config struct {
	Settings
	ApplianceID string
	Dir         string // for the copies; nothing else may write there
	Store       *store.Store
	Disk        *disk.Disk
	Advisor     listings.Advisor
	Origins     []origin.Origin // the origin, and then its fallbacks

	// These fields are optional.
	Refiller live.Refiller
	Metrics  http.Handler // served at /metrics
	Now      func() time.Time
}

// Edge is the serving side of an appliance. It is safe for concurrent use.
type Edge struct {
	config Config
	server *server.Server
	// name identifies this cache in the Cache-Status field.
	name string
	// hitStatus is the Cache-Status of a planned hit. It is built once, to keep that path fast.
	hitStatus string

	serving atomic.Bool
	fleet   atomic.Pointer[fleet]
	purges  atomic.Pointer[purges]

	// webOrigin is nil unless the origin is a web server. A folder or a bucket never sees a
	// viewer's query or header.
	webOrigin       *origin.HTTP
	corsAnswers     *corsAnswers
	unsharedFetches atomic.Int64 // gives a unique key to each fetch that nobody may join

	copies     *copies
	listings   *listings.Finder
	peers      *peers
	flights    flight.Group[flightKey, head]
	upstream   fetchLimiter
	relays     fetchLimiter // counted apart from fetches, because a client decides how long one lasts
	deliveries deliveries
	demand     *demandCounter
	load       loadMeter
	metrics    metrics
}

// fleet is the latest state that the advisor gave for this appliance and its peers. It is
// immutable.
type fleet struct {
	protocol.State
	siblings, shields live.Ranking
}

func newFleet(state protocol.State) *fleet {
	return &fleet{State: state, siblings: live.NewRanking(state.Siblings), shields: live.NewRanking(state.Shields)}
}

func (f *fleet) isShield() bool { return f.Role == catalog.Shield }

// New returns an edge that answers 503 until SetServing.
func New(config Config) (*Edge, error) {
	if err := config.complete(); err != nil {
		return nil, err
	}
	if config.Now == nil {
		config.Now = time.Now
	}
	tlsConfig, err := config.TLS.ServerTLS()
	if err != nil {
		return nil, err
	}
	if _, err := secure.ClientTLS(config.PeerCAFile); err != nil {
		return nil, fmt.Errorf("--peer-ca: %w", err)
	}
	copies, err := openCopies(config.Dir, config.Settings, config.Disk)
	if err != nil {
		return nil, err
	}
	limits := server.Limits{MaxConnections: config.MaxConnections, RequestTimeout: config.RequestTimeout, IdleTimeout: config.IdleTimeout}
	e := &Edge{
		config:   config,
		server:   server.New(limits, tlsConfig),
		name:     `"` + url.PathEscape(config.ApplianceID) + `"`,
		copies:   copies,
		listings: listings.NewFinder(config.Advisor, listings.ForMisses, config.Now),
		peers:    newPeers(config.Settings),
		upstream: fetchLimiter{limit: int64(config.MaxFetches)},
		relays:   fetchLimiter{limit: int64(config.MaxFetches)},
		demand:   newDemandCounter(),
		metrics:  newMetrics(),
	}
	if len(config.Origins) > 0 {
		e.webOrigin, _ = config.Origins[0].(*origin.HTTP)
	}
	e.corsAnswers = newCORSAnswers()
	e.hitStatus = e.name + "; hit"
	e.fleet.Store(newFleet(protocol.State{}))
	e.purges.Store(newPurges(nil))
	return e, nil
}

// Serve answers requests until ctx is done. It may be called once.
func (e *Edge) Serve(ctx context.Context, l net.Listener) error {
	ctx, stop := context.WithCancel(ctx)
	var tidying sync.WaitGroup
	tidying.Go(func() { retry.Every(ctx, tidyInterval, nil, "tidy the cache", e.tidy) })
	err := e.server.Serve(ctx, l, e.handle)
	stop()
	tidying.Wait()
	e.flights.Close()
	e.peers.retain(nil)
	return err
}

// tidy does the periodic work: it measures the load, and deletes the copies that have to
// go.
func (e *Edge) tidy() error {
	e.load.sample(e.server.SentBytes(), time.Now())
	return e.copies.tidy(e.config.Now())
}

// SetServing opens or closes the edge to requests.
func (e *Edge) SetServing(serving bool) { e.serving.Store(serving) }

// SetState applies the advisor's state: the peers, the role and the live events.
// ApplyPurges must already have been given the purges up to state.PurgeSeq.
func (e *Edge) SetState(state protocol.State) {
	e.copies.configure(state.CapacityBytes, state.LiveEvents, e.config.Now())
	if previous := e.fleet.Swap(newFleet(state)); previous.Revision != state.Revision {
		e.listings.Expire()
	}
	e.peers.retain(slices.Concat(state.Siblings, state.Shields))
}

// Health fills in the edge's part of a report.
func (e *Edge) Health(h *event.Health) {
	h.Load = min(1, float64(e.load.bytesPerSecond.Load())/float64(e.config.ServeRate))
	h.Connections = e.server.Connections()
	h.MaxConnections = e.config.MaxConnections
	if h.Problem == "" && e.copies.liveOverflowed() {
		h.Problem = "a live event has outgrown --live-size, and its oldest segments were dropped"
	}
}

// TakeDemand returns what viewers have asked for since the last call.
func (e *Edge) TakeDemand() []event.Demand { return e.demand.take() }

// loadMeter turns a count of bytes into a rate. It averages over the interval between
// health reports, because steering acts on a report until the next one arrives, and a burst
// of one second should not turn viewers away for that long.
type loadMeter struct {
	samples        []loadSample
	bytesPerSecond atomic.Int64
}

type loadSample struct {
	bytes int64
	at    time.Time
}

func (m *loadMeter) sample(bytes int64, now time.Time) {
	m.samples = append(m.samples, loadSample{bytes: bytes, at: now})
	for len(m.samples) > 2 && now.Sub(m.samples[1].at) >= event.HealthInterval {
		m.samples = m.samples[1:]
	}
	oldest := m.samples[0]
	elapsed := max(now.Sub(oldest.at), tidyInterval)
	m.bytesPerSecond.Store(int64(float64(bytes-oldest.bytes) / elapsed.Seconds()))
}
