package warm

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"cacheadvisor/internal/appliance/warm/cacheclient"
	"cacheadvisor/internal/appliance/warm/gate"
	"cacheadvisor/internal/shared/retry"
)

const (
	// inspectionInterval is how soon a change to the cache's configuration is noticed.
	inspectionInterval = time.Minute
	// examinationInterval is the same for the key of a cache without the gate. It is
	// longer, because on such a cache an examination may fetch from the origin.
	examinationInterval = time.Hour
	// sampleCount is how many warmed files are tried as evidence of what the cache holds.
	sampleCount = 8
	// balancerProbes is enough to show two caches behind a balancer that takes turns.
	balancerProbes = 8
)

var errMissesBypassFiller = errors.New("the cache's misses do not pass through the filler")

// shapes holds what is known of the cache's key.
type shapes struct {
	last     atomic.Pointer[cacheclient.KeyShape] // nil until it is known
	wasGated atomic.Bool

	examining  sync.Mutex
	examinedAt time.Time
}

// shape returns the shape of the key as it was last seen, or the plainest if it never was.
func (w *warmer) shape() cacheclient.KeyShape {
	if last := w.shapes.last.Load(); last != nil {
		return *last
	}
	return cacheclient.KeyShape{}
}

func (w *warmer) inspectRegularly(ctx context.Context) {
	retry.Every(ctx, inspectionInterval, nil, "inspect the cache", func() error {
		found, err := w.inspect(ctx, time.Second)
		if err != nil {
			return err
		}
		if !found.Gated {
			return w.examine(ctx, examinationInterval, w.samples())
		}
		return w.inspectBalancer(ctx)
	})
}

// inspect has the gate try the cache, unless it has done so within maxAge, and reports what is wrong.
func (w *warmer) inspect(ctx context.Context, maxAge time.Duration) (gate.Findings, error) {
	found, err := w.gate.Inspect(ctx, maxAge)
	w.report(inspecting, err)
	switch {
	case err != nil:
	case found.Gated:
		w.shapes.wasGated.Store(true)
		w.report(blocking, nil)
		w.setShape(found.Shape)
	case w.shapes.wasGated.Load():
		w.report(blocking, fmt.Errorf("%w any more, so purged files can come back: restore the cache's configuration", errMissesBypassFiller))
	}
	return found, err
}

// examine finds the shape of the key of a cache without the gate, on the first of
// the candidates that it holds. If it holds none, what was known before stands.
func (w *warmer) examine(ctx context.Context, maxAge time.Duration, candidates []cacheclient.Key) error {
	w.shapes.examining.Lock()
	defer w.shapes.examining.Unlock()
	if time.Since(w.shapes.examinedAt) < maxAge {
		return nil
	}
	for _, sample := range candidates {
		found, err := w.cache.Probe(ctx, sample)
		if err != nil || found.Fetched { // Each further probe might be another fetch.
			return err
		}
		if found.Status != cacheclient.Hit {
			continue
		}
		shape, err := w.cache.Examine(ctx, sample, cacheclient.Names{})
		if err != nil {
			return err
		}
		shape.Sliced, err = w.cache.KeepsSlices(ctx, sample)
		if err != nil {
			return err
		}
		w.shapes.examinedAt = time.Now()
		w.setShape(shape)
		return nil
	}
	return nil
}

// setShape also warns if viewers would miss what is warmed.
func (w *warmer) setShape(shape cacheclient.KeyShape) {
	w.shapes.last.Store(&shape)
	var problem error
	switch {
	case shape.Unlistable() != "":
		problem = fmt.Errorf("viewers miss what is warmed, because the cache keeps copies apart by %s: take that out of its key", shape.Unlistable())
	case len(shape.Bypassing) > 0:
		problem = fmt.Errorf("viewers miss what is warmed if they send %s: have the cache drop that header", strings.Join(shape.Bypassing, " or "))
	}
	w.report(matchingViewers, problem)
}

// samples returns the keys of a few warmed files.
func (w *warmer) samples() (keys []cacheclient.Key) {
	for _, f := range w.someFiles(sampleCount) {
		keys = append(keys, cacheclient.PlainKey(w.host(), f.path))
	}
	return keys
}

// inspectBalancer checks that the balancer sends one path to one cache, whatever
// the query. Every cache holds a marker with its filler's stamp, which tells them apart.
func (w *warmer) inspectBalancer(ctx context.Context) error {
	if w.entrance == w.cache {
		return nil
	}
	stamps := map[string]bool{}
	for i := range balancerProbes {
		marker := cacheclient.PlainKey(w.host(), gate.MarkerPath)
		marker.Target += "?token=" + strconv.Itoa(i)
		found, err := w.entrance.Probe(ctx, marker)
		if err != nil {
			w.report(balancing, fmt.Errorf("cannot reach the caches through --balancer: %w", err))
			return err
		}
		if found.Held() {
			stamps[found.Stamp] = true
		}
	}
	var problem error
	if len(stamps) > 1 {
		problem = errors.New("viewers miss what is warmed, because the balancer sends one file to several caches: " +
			"have it hash the path alone, or drop --balancer and set the PoP's replicas to all")
	}
	w.report(balancing, problem)
	return nil
}

// look asks whether viewers would get a whole file from the cache. It returns the
// finding for the first slice that is not a hit, if there is one.
func (w *warmer) look(ctx context.Context, path string, size int64) (found cacheclient.Finding, err error) {
	for _, key := range w.shape().Keys(w.host(), path, size) {
		found, err = w.entrance.Probe(ctx, key)
		if err != nil || found.Status != cacheclient.Hit {
			break
		}
		if w.entrance == w.cache {
			w.gate.Witness(found)
		}
	}
	return found, err
}
