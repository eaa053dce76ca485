// Package gate stands between a cache and its origin. The cache serves its hits
// alone, at its own speed, and sends each miss here:
//
//	viewer ─► cache ─(miss)─► gate ─► origin
//
// Removing a title from a cache is not enough, because the next viewer's miss would
// bring it back. Take a takedown of /t1/ while nginx holds /t1/0.ts?token=carol and
// is still fetching /t1/1.ts. It goes in three steps:
//
//  1. SetPurges closes the gate to /t1/, so that no new copy can be made.
//  2. Cut ends the fetch of /t1/1.ts, and waits until nginx has let go of it.
//     Otherwise nginx could store the file just after it had been purged.
//  3. Copies lists the keys to purge. Each was written to disk before the cache
//     got its first byte, so the list has Carol's query, every slice, and the files
//     that the catalogue does not know.
//
// None of this holds unless the cache is configured as the gate assumes. Inspect tests that
// on the running cache, and a purge relies on the gate only after such a test.
//
// To follow a miss, read miss.go and forward.go. fetches.go has step 2, and index.go and
// copies.go have step 3.
package gate

import (
	"context"
	"errors"
	"fmt"
	"log"
	"log/slog"
	"net"
	"net/http"
	"net/url"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"
	"golang.org/x/time/rate"

	"cacheadvisor/internal/appliance/listings"
	"cacheadvisor/internal/appliance/warm/cacheclient"
	"cacheadvisor/internal/shared/origin"
	"cacheadvisor/internal/shared/purge"
)

// OriginHeader marks a request as a cache's miss, and holds the URL of the origin.
// The cache's configuration sets it, so the origin is named in one place only.
const OriginHeader = "X-Cacheadvisor-Origin"

// namespaceHeader holds a text that the cache's configuration adds to every key. Copies
// that the cache made under another configuration, without the gate, are then out of
// viewers' reach.
const namespaceHeader = "X-Cacheadvisor-Namespace"

const (
	headerTimeout = 30 * time.Second
	// idleTimeout is longer than the caches' own, so that they close first and
	// never send a request into a connection that is closing.
	idleTimeout = 5 * time.Minute
	// drainTimeout is how long a filler that is stopping lets fetches finish.
	drainTimeout = 2 * time.Second
)

// Config holds a Gate's settings and dependencies.
type Config struct {
	Dir      string // for the index of copies
	Cache    *cacheclient.Client
	Hosts    []string // the names that viewers use; there is at least one, which may be ""
	Origin   origin.Config
	Listings *listings.Finder
	// Samples returns the keys of a few files that the cache is thought to hold.
	Samples func() []cacheclient.Key
	// Fetched is told of bytes as the origin sends them for a viewer's miss.
	Fetched func(path string, bytes int64)
	// Other answers the requests that are not misses, such as /metrics.
	Other http.Handler

	Now     func() time.Time
	Logger  *slog.Logger
	Metrics prometheus.Registerer
}

// Gate passes a cache's misses to the origin, unless a purge forbids them.
type Gate struct {
	config    Config
	index     *index
	transport origin.Transport
	fetches   fetches
	inspector inspector
	viewers   viewers
	verified  *verifiedFiles

	purges  atomic.Pointer[purge.List]
	serving atomic.Bool
	routes  atomic.Pointer[map[routeID]route]

	misses      *prometheus.CounterVec
	originBytes prometheus.Counter
	failureLog  rate.Sometimes
	buffers     bufferPool
}

// route is what an inspection has learned of how the cache sends its misses.
//
// If the gate trusted OriginHeader on any request, it would fetch any URL for anyone who
// could reach it. So it learns the origin only from a test request that it has itself sent
// through the cache. After that it accepts only misses that name the same origin, and that
// come from the same address.
type route struct {
	routeID
	prefix string // what the cache puts before catalogue paths
	origin *url.URL
}

type routeID struct {
	originURL string // the value of OriginHeader
	peer      string // the cache's IP address
}

// New opens the index of copies. It sends no request.
func New(config Config) (*Gate, error) {
	transport, err := origin.NewTransport(config.Origin)
	if err != nil {
		return nil, err
	}
	index, err := openIndex(filepath.Join(config.Dir, "copies.db"))
	if err != nil {
		return nil, err
	}
	with := promauto.With(config.Metrics)
	g := &Gate{
		config:     config,
		index:      index,
		transport:  transport,
		verified:   newVerifiedFiles(),
		failureLog: rate.Sometimes{Interval: time.Minute},
		misses: with.NewCounterVec(prometheus.CounterOpts{
			Name: "filler_warm_misses_total", Help: "The cache's misses, by what the filler did with them.",
		}, []string{"outcome"}),
		originBytes: with.NewCounter(prometheus.CounterOpts{
			Name: "filler_warm_origin_bytes_total", Help: "Bytes passed from the origin to the cache, for viewers and for warming.",
		}),
	}
	g.routes.Store(&map[routeID]route{})
	g.viewers.names = index.facts().Names
	return g, nil
}

// Close releases the index. Serve must have returned.
func (g *Gate) Close() error {
	g.transport.CloseIdleConnections()
	return g.index.db.Close()
}

// SetPurges replaces the purges. Once it has returned, no fetch that they forbid can start.
func (g *Gate) SetPurges(directives []purge.Directive) { g.purges.Store(purge.NewList(directives)) }

// SetServing says whether the list of purges can be trusted. Until it can, misses are refused.
func (g *Gate) SetServing(serving bool) { g.serving.Store(serving) }

// Serving returns what SetServing was last told.
func (g *Gate) Serving() bool { return g.serving.Load() }

// Serve answers until ctx is done, and closes the listener.
func (g *Gate) Serve(ctx context.Context, listener net.Listener) error {
	server := &http.Server{
		Handler:           http.HandlerFunc(g.serveHTTP),
		ReadHeaderTimeout: headerTimeout,
		IdleTimeout:       idleTimeout,
		ConnContext:       withConn,
		ErrorLog:          g.quietLog(),
	}
	var stopping sync.WaitGroup
	stopping.Go(func() {
		<-ctx.Done()
		drainCtx, cancel := context.WithTimeout(context.Background(), drainTimeout)
		defer cancel()
		_ = server.Shutdown(drainCtx) // Close ends whatever is left.
		_ = server.Close()
	})
	if err := server.Serve(g.fetches.listen(listener)); !errors.Is(err, http.ErrServerClosed) {
		return fmt.Errorf("serve the cache's misses: %w", err)
	}
	stopping.Wait()
	return nil
}

// quietLog returns a logger at the debug level for net/http, which logs every fetch that is
// cut.
func (g *Gate) quietLog() *log.Logger {
	return slog.NewLogLogger(g.config.Logger.Handler(), slog.LevelDebug)
}

func (g *Gate) serveHTTP(w http.ResponseWriter, r *http.Request) {
	switch {
	case r.Header.Get(OriginHeader) == "":
		g.config.Other.ServeHTTP(w, r)
	case strings.Contains(strings.ToLower(r.Header.Get("Cache-Control")), "only-if-cached"):
		// The filler probes with this directive, so as not to cause a fetch. nginx ignores it and
		// passes the request on, so the gate gives the answer that RFC 9111 asks for.
		refuse(w, http.StatusGatewayTimeout, "not cached")
	case strings.Contains(r.URL.Path, ownFolder):
		g.serveOwnFile(w, r)
	default:
		outcome := g.serveMiss(w, r)
		g.misses.WithLabelValues(outcome).Inc()
	}
}

// refuse sends an error response that no cache will store.
func refuse(w http.ResponseWriter, status int, why string) {
	w.Header().Set("Cache-Control", "no-store")
	http.Error(w, why, status)
}
