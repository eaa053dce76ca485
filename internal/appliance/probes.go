package appliance

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"cacheadvisor/internal/shared/event"
	"cacheadvisor/internal/shared/protocol"
	"cacheadvisor/internal/shared/purge"
)

const probeTimeout = 30 * time.Second

// probes is the Front of an appliance whose viewers are served by another program.
type probes struct {
	metrics http.Handler
	ready   atomic.Bool
}

func metricsHandler(registry *prometheus.Registry) http.Handler {
	return promhttp.HandlerFor(registry, promhttp.HandlerOpts{})
}

func (*probes) ApplyPurges([]purge.Directive) error { return nil }
func (*probes) SetState(protocol.State)             {}
func (*probes) Health(*event.Health)                {}
func (*probes) TakeDemand() []event.Demand          { return nil }
func (p *probes) SetServing(serving bool)           { p.ready.Store(serving) }

func (p *probes) Serve(ctx context.Context, listener net.Listener) error {
	mux := http.NewServeMux()
	mux.Handle("GET /metrics", p.metrics)
	mux.HandleFunc("GET /healthz", func(w http.ResponseWriter, _ *http.Request) { fmt.Fprintln(w, "ok") })
	mux.HandleFunc("GET /readyz", func(w http.ResponseWriter, _ *http.Request) {
		if !p.ready.Load() {
			http.Error(w, "not caught up with the advisor", http.StatusServiceUnavailable)
			return
		}
		fmt.Fprintln(w, "ok")
	})
	server := &http.Server{Handler: mux, ReadTimeout: probeTimeout, WriteTimeout: probeTimeout}
	defer context.AfterFunc(ctx, func() { _ = server.Close() })()
	if err := server.Serve(listener); !errors.Is(err, http.ErrServerClosed) {
		return fmt.Errorf("serve probes: %w", err)
	}
	return nil
}
