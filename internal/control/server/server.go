// Package server assembles the control plane that 'advisor serve' runs: one
// listener, and the services that keep Postgres, Kafka and the fleet in step.
package server

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"
	"golang.org/x/sync/errgroup"

	"cacheadvisor/db"
	"cacheadvisor/internal/control/api"
	"cacheadvisor/internal/control/console"
	"cacheadvisor/internal/control/fleet"
	"cacheadvisor/internal/control/relay"
	"cacheadvisor/internal/control/series"
	"cacheadvisor/internal/control/snapshot"
	"cacheadvisor/internal/control/steering"
	"cacheadvisor/internal/shared/bus"
	"cacheadvisor/internal/shared/secure"
)

const (
	readTimeout    = 10 * time.Second
	writeTimeout   = 2 * time.Minute
	idleTimeout    = 2 * time.Minute
	maxHeaderBytes = 32 << 10
	readyTimeout   = 2 * time.Second
	shutdownGrace  = 3 * time.Second
)

// Config is a server's settings. Only Listen is required.
type Config struct {
	Listen string
	TLS    secure.KeyPair
	// Token is a writer's secret. With one, every call needs a token; without
	// one, Listen must be a loopback address.
	Token    string
	Steering steering.Config
	// RequireSignedReports refuses the reports of fillers of the first release.
	RequireSignedReports bool
	Now                  func() time.Time // nil: the real clock

	stallLimit time.Duration // for tests
}

// Service is background work that runs until ctx is done. An error stops the server.
type Service func(ctx context.Context) error

// Server is a control plane that is listening but not yet running.
type Server struct {
	// Metrics is served at /metrics.
	Metrics *prometheus.Registry

	store    *db.DB
	kafka    *bus.Bus
	steering *steering.Steering
	memory   *snapshot.Snapshots
	url      string
	listener net.Listener
	mux      *http.ServeMux
	services []Service

	stallLimit time.Duration
}

// New opens the listener. Run closes it.
func New(ctx context.Context, store *db.DB, kafka *bus.Bus, c Config) (*Server, error) {
	if c.Now == nil {
		c.Now = time.Now
	}
	s := &Server{Metrics: prometheus.NewRegistry(), store: store, kafka: kafka, mux: http.NewServeMux()}
	s.stallLimit = cmp.Or(c.stallLimit, bus.StallLimit)
	s.Metrics.MustRegister(collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}),
		fleet.Collector{Store: store, Kafka: kafka, Now: c.Now})

	var err error
	s.steering, err = steering.New(store, kafka, c.Steering, c.Now, s.Metrics)
	if err != nil {
		return nil, err
	}
	s.steering.Mount(s.mux)

	auth := api.NewAuth(store, c.Token)
	listener := fleet.NewListener(store, kafka, c.Now, s.Metrics)
	listener.RequireSignatures = c.RequireSignedReports
	s.memory = snapshot.New(store, listener.ReadPurgeTopic, c.Now)
	s.steering.AuthenticateReports(s.memory.IsAuthentic)
	api.MountAppliances(s.mux, auth, s.memory, listener.Plays)
	demand := series.New(store.DemandBuckets, series.DefaultCapacity, c.Now)
	console.Mount(s.mux, auth, store, demand, c.Now)
	s.mux.Handle("GET /metrics", auth.Require(db.RoleRead, promhttp.HandlerFor(s.Metrics, promhttp.HandlerOpts{})))
	s.mux.HandleFunc("GET /healthz", func(w http.ResponseWriter, _ *http.Request) { fmt.Fprintln(w, "ok") })
	s.mux.HandleFunc("GET /readyz", s.ready)

	s.addLoop(listener.Run)
	s.addLoop(s.memory.Run)
	s.addLoop(func(ctx context.Context) { relay.Run(ctx, store, kafka, s.changed) })
	s.addLoop(s.steering.Run)
	s.addLoop(func(ctx context.Context) { demand.FollowLateViews(ctx, store) })
	return s, s.listen(ctx, c)
}

// changed tells the parts that keep a copy in memory that something was committed.
func (s *Server) changed(isPurge bool) {
	s.memory.Changed(isPurge)
	if isPurge {
		s.steering.PurgesChanged()
	}
}

func (s *Server) listen(ctx context.Context, c Config) error {
	if c.Token == "" && !secure.IsLoopback(c.Listen) {
		return fmt.Errorf("%s is not a loopback address, so it needs a secret: set ADVISOR_TOKEN or --token", c.Listen)
	}
	tlsConfig, err := c.TLS.ServerTLS()
	if err != nil {
		return err
	}
	s.listener, err = new(net.ListenConfig).Listen(ctx, "tcp", c.Listen)
	if err != nil {
		return err
	}
	s.url = "http://" + s.listener.Addr().String()
	if tlsConfig != nil {
		s.listener = tls.NewListener(s.listener, tlsConfig)
		s.url = "https://" + s.listener.Addr().String()
	} else if !secure.IsLoopback(c.Listen) {
		slog.Warn("tokens cross the network in the clear; give --tls-cert, or put TLS in front")
	}
	return nil
}

// URL is where the server listens.
func (s *Server) URL() string { return s.url }

// Add registers a service. Call it before Run.
func (s *Server) Add(service Service) { s.services = append(s.services, service) }

func (s *Server) addLoop(loop func(context.Context)) {
	s.Add(func(ctx context.Context) error {
		loop(ctx)
		return nil
	})
}

// Run serves until ctx is done or a service fails, and waits for everything to stop.
func (s *Server) Run(ctx context.Context) error {
	web := &http.Server{
		Handler:     s.mux,
		ReadTimeout: readTimeout, WriteTimeout: writeTimeout, IdleTimeout: idleTimeout, MaxHeaderBytes: maxHeaderBytes,
		ErrorLog: slog.NewLogLogger(slog.Default().Handler(), slog.LevelDebug),
	}
	group, ctx := errgroup.WithContext(ctx)
	for _, service := range s.services {
		group.Go(func() error {
			err := service(ctx)
			if ctx.Err() != nil {
				return nil // The error comes from the shutdown.
			}
			return err
		})
	}
	group.Go(func() error {
		if err := web.Serve(s.listener); !errors.Is(err, http.ErrServerClosed) {
			return err
		}
		return nil
	})
	<-ctx.Done()
	grace, cancel := context.WithTimeout(context.WithoutCancel(ctx), shutdownGrace)
	defer cancel()
	if web.Shutdown(grace) != nil {
		// Requests that outlive the grace are cut off; callers retry.
		_ = web.Close()
	}
	return group.Wait()
}

// ready answers /readyz. That route needs no token, so it names what is down and gives no detail.
func (s *Server) ready(w http.ResponseWriter, r *http.Request) {
	ctx, cancel := context.WithTimeout(r.Context(), readyTimeout)
	defer cancel()
	if problem := s.notReady(ctx); problem != "" {
		http.Error(w, problem, http.StatusServiceUnavailable)
		return
	}
	fmt.Fprintln(w, "ok")
}

func (s *Server) notReady(ctx context.Context) string {
	if s.store.Ping(ctx) != nil {
		return "Postgres does not answer"
	}
	if end, err := s.kafka.End(ctx, s.kafka.PurgeTopic()); err != nil || len(end) == 0 {
		return "Kafka does not answer, or has no purge topic"
	}
	for topic, stalled := range s.kafka.Stalls() {
		if stalled > s.stallLimit {
			return "the reader of " + topic + " makes no progress"
		}
	}
	if !s.memory.Ready() {
		return "the fleet and the catalogue are being read"
	}
	if !s.steering.Ready() {
		return "steering is starting"
	}
	return ""
}
