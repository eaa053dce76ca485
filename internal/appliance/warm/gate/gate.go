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
// None of this holds unless the cache is set up as the gate assumes. Inspect tries
// it on the running cache, and no purge is acknowledged on the strength of the gate
// without that.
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

const (
	headerTimeout = 30 * time.Second
	// idleTimeout is longer than the caches' own, so that they close first and
	// never send a request into a connection that is closing.
	idleTimeout = 5 * time.Minute
	// drainTimeout is how long a filler that is stopping lets fetches finish.
	drainTimeout = 2 * time.Second
)

// Config is what a Gate works with.
type Config struct {
	Dir    string // for the register of copies
	Cache  *cacheclient.Client
	Hosts  []string // that viewers use; at least one, which may be empty
	Origin origin.Config
	Owners *listings.Finder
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
	register  *register
	transport origin.Transport
	fetches   fetches
	inspector inspector
	viewers   viewers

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
// A gate that believed OriginHeader on any request would fetch any URL for anyone
// who could reach it. So it believes only the header on a request that it has
// itself sent to the cache, and takes misses only from where that one came.
type route struct {
	routeID
	prefix string // what the cache puts before catalogue paths
	origin *url.URL
}

type routeID struct {
	named string // the value of OriginHeader
	peer  string // the cache's IP address
}

// New opens the register of copies. It sends no request.
func New(config Config) (*Gate, error) {
	transport, err := origin.NewTransport(config.Origin)
	if err != nil {
		return nil, err
	}
	register, err := openRegister(filepath.Join(config.Dir, "copies.db"))
	if err != nil {
		return nil, err
	}
	with := promauto.With(config.Metrics)
	g := &Gate{
		config:     config,
		register:   register,
		transport:  transport,
		failureLog: rate.Sometimes{Interval: time.Minute},
		misses: with.NewCounterVec(prometheus.CounterOpts{
			Name: "filler_warm_misses_total", Help: "The cache's misses, by what the filler did with them.",
		}, []string{"outcome"}),
		originBytes: with.NewCounter(prometheus.CounterOpts{
			Name: "filler_warm_origin_bytes_total", Help: "Bytes passed from the origin to the cache, for viewers and for warming.",
		}),
	}
	g.routes.Store(&map[routeID]route{})
	g.viewers.names = register.facts().Names
	return g, nil
}

// Close releases the register. Serve must have returned.
func (g *Gate) Close() error {
	g.transport.CloseIdleConnections()
	return g.register.db.Close()
}

// SetPurges gives every purge that stands. From its return on, no fetch that they forbid starts.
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

// quietLog is for net/http, which has a line to say about every fetch that is cut.
func (g *Gate) quietLog() *log.Logger {
	return slog.NewLogLogger(g.config.Logger.Handler(), slog.LevelDebug)
}

func (g *Gate) serveHTTP(w http.ResponseWriter, r *http.Request) {
	switch {
	case r.Header.Get(OriginHeader) == "":
		g.config.Other.ServeHTTP(w, r)
	case strings.Contains(strings.ToLower(r.Header.Get("Cache-Control")), "only-if-cached"):
		// nginx does not know this directive, by which the filler looks for a file
		// without causing a fetch. This is the standard answer.
		refuse(w, http.StatusGatewayTimeout, "not cached")
	case strings.Contains(r.URL.Path, ownFolder):
		g.serveOwnFile(w, r)
	default:
		g.misses.WithLabelValues(g.serveMiss(w, r)).Inc()
	}
}

// refuse answers in a way that no cache keeps.
func refuse(w http.ResponseWriter, status int, why string) {
	w.Header().Set("Cache-Control", "no-store")
	http.Error(w, why, status)
}
