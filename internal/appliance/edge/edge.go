// Package edge serves viewers and other appliances; see docs/edge.md.
//
// A request is answered from the store of planned files, else from the copies
// kept of earlier misses, else by a fetch from a sibling, a shield or the
// origin that all who want the file share. A shield is the same code with no
// shields above it.
//
// One request reads in this order: handler.go, request.go, miss.go, share.go,
// fetch.go, ask.go, spool.go and deliver.go. The rules of HTTP caching that they apply
// are in package httpcache, and describe.go adds those that video needs.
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

// Config is what an Edge is made of.
type Config struct {
	Settings
	ApplianceID string
	Dir         string // for the copies; nothing else may write there
	Store       *store.Store
	Disk        *disk.Disk
	Advisor     listings.Advisor
	Origins     []origin.Origin // the origin, and then its fallbacks

	// The rest is optional.
	Refiller live.Refiller
	Metrics  http.Handler // served at /metrics
	Now      func() time.Time
}

// Edge is the serving side of an appliance. It is safe for concurrent use.
type Edge struct {
	config Config
	server *server.Server
	// name is this cache's in Cache-Status, and plannedHit the whole header of the usual response.
	name, plannedHit string

	serving atomic.Bool
	fleet   atomic.Pointer[fleet]
	purges  atomic.Pointer[purges]

	// webOrigin is the origin if it is a web server. No other kind sees a viewer's query or header.
	webOrigin   *origin.HTTP
	permissions *permissions
	loneFetches atomic.Int64 // numbers the fetches that nobody may join

	copies     *copies
	listings   *listings.Finder
	peers      *peers
	flights    flight.Group[flightKey, head]
	upstream   upstreamLoad
	relays     upstreamLoad // apart, because they last as long as a client likes
	deliveries deliveries
	demand     *audience
	load       loadMeter
	metrics    metrics
}

// fleet is the advisor's last word on this appliance and its peers.
type fleet struct {
	protocol.State
	siblings, shields live.Ranking
}

func newFleet(state protocol.State) *fleet {
	return &fleet{state, live.NewRanking(state.Siblings), live.NewRanking(state.Shields)}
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
		upstream: upstreamLoad{limit: int64(config.MaxFetches)},
		relays:   upstreamLoad{limit: int64(config.MaxFetches)},
		demand:   newDemand(),
		metrics:  newMetrics(),
	}
	if len(config.Origins) > 0 {
		e.webOrigin, _ = config.Origins[0].(*origin.HTTP)
	}
	e.permissions = newPermissions()
	e.plannedHit = e.name + "; hit"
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

func (e *Edge) tidy() error {
	e.load.sample(e.server.SentBytes(), time.Now())
	return e.copies.tidy(e.config.Now())
}

// SetServing opens or closes the edge to requests.
func (e *Edge) SetServing(serving bool) { e.serving.Store(serving) }

// SetState takes the advisor's word on peers, role and live events. The purges
// up to state.PurgeSeq must have been through ApplyPurges.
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

// loadMeter turns a count of bytes into a rate over one report's interval, so
// that a burst of a second does not turn viewers away for ten.
type loadMeter struct {
	samples        []loadSample
	bytesPerSecond atomic.Int64
}

type loadSample struct {
	bytes int64
	at    time.Time
}

func (m *loadMeter) sample(bytes int64, now time.Time) {
	m.samples = append(m.samples, loadSample{bytes, now})
	for len(m.samples) > 2 && now.Sub(m.samples[1].at) >= event.HealthInterval {
		m.samples = m.samples[1:]
	}
	elapsed := max(now.Sub(m.samples[0].at), tidyInterval)
	m.bytesPerSecond.Store(int64(float64(bytes-m.samples[0].bytes) / elapsed.Seconds()))
}
