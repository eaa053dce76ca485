package warm

import (
	"context"
	"fmt"
	"maps"
	"net"
	"net/http"

	"github.com/prometheus/client_golang/prometheus/promhttp"
	"golang.org/x/sync/errgroup"

	"cacheadvisor/internal/appliance/warm/gate"
	"cacheadvisor/internal/shared/event"
	"cacheadvisor/internal/shared/protocol"
	"cacheadvisor/internal/shared/purge"
)

// Serve implements appliance.Front. It answers the cache's misses, watches the cache, and follows its log.
func (w *warmer) Serve(ctx context.Context, listener net.Listener) error {
	group, ctx := errgroup.WithContext(ctx)
	group.Go(func() error { return w.gate.Serve(ctx, listener) })
	group.Go(func() error {
		w.inspectRegularly(ctx)
		return nil
	})
	if w.log != nil {
		group.Go(func() error {
			w.followLog(ctx)
			return nil
		})
	}
	return group.Wait()
}

// ApplyPurges implements agent.Front. It stops misses only: hits go on until Purge has
// removed the copies.
func (w *warmer) ApplyPurges(directives []purge.Directive) error {
	w.gate.SetPurges(directives)
	w.listings.Expire()

	standing := make(map[string]bool, len(directives))
	for _, d := range directives {
		standing[d.ID] = true
	}
	w.mu.Lock()
	maps.DeleteFunc(w.unfinished, func(id string, _ *purgeProgress) bool { return !standing[id] })
	w.mu.Unlock()
	return w.keepProofs(standing)
}

// SetServing implements agent.Front.
func (w *warmer) SetServing(serving bool) { w.gate.SetServing(serving) }

// SetState implements agent.Front.
func (*warmer) SetState(protocol.State) {}

// Health implements agent.Front. The cache's load is not known.
func (*warmer) Health(*event.Health) {}

func (w *warmer) serveProbes(out http.ResponseWriter, r *http.Request) {
	switch {
	case r.URL.Path == "/metrics":
		promhttp.HandlerFor(w.env.Metrics, promhttp.HandlerOpts{}).ServeHTTP(out, r)
	case r.URL.Path == "/readyz" && !w.gate.Serving():
		http.Error(out, "not caught up with the advisor", http.StatusServiceUnavailable)
	case r.URL.Path == "/readyz", r.URL.Path == "/healthz":
		fmt.Fprintln(out, "ok")
	default:
		out.Header().Set("Cache-Control", "no-store")
		http.Error(out, "not found; a cache's miss must have the header "+gate.OriginHeader, http.StatusNotFound)
	}
}
