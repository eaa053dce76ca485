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
	// examinationInterval is how often the key of a cache without the gate is examined. It is
	// long, because on such a cache each probe may fetch from the origin.
	examinationInterval = time.Hour
	// sampleCount is how many warmed files are tried as evidence of what the cache holds.
	sampleCount = 8
	// balancerProbes is enough to show two caches behind a balancer that takes turns.
	balancerProbes = 8
)

var errMissesBypassFiller = errors.New("the cache's misses do not pass through the filler")

// keyState holds what is known of the cache's key.
type keyState struct {
	shape    atomic.Pointer[cacheclient.KeyShape] // nil until it is known
	wasGated atomic.Bool                          // some inspection has seen the cache's misses come to the gate

	examining  sync.Mutex // guards examinedAt, and is held for a whole examination
	examinedAt time.Time
}

// shape returns the shape of the key as it was last seen. Until then, the key is taken to
// be the host and the path alone.
func (w *warmer) shape() cacheclient.KeyShape {
	if last := w.keyState.shape.Load(); last != nil {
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

// inspect has the gate test the cache, unless it has done so within maxAge, and reports any
// problem to the operator.
func (w *warmer) inspect(ctx context.Context, maxAge time.Duration) (gate.Inspection, error) {
	found, err := w.gate.Inspect(ctx, maxAge)
	w.report(inspecting, err)
	switch {
	case err != nil:
	case found.Gated:
		w.keyState.wasGated.Store(true)
		w.report(blocking, nil)
		w.setShape(found.Shape)
	case w.keyState.wasGated.Load():
		w.report(blocking, fmt.Errorf("%w any more, so purged files can come back: restore the cache's configuration", errMissesBypassFiller))
	}
	return found, err
}

// examine finds the shape of the key of a cache without the gate, unless it has done so
// within maxAge. It uses the first of the candidates that the cache holds. If the cache
// holds none, the last known shape is kept.
func (w *warmer) examine(ctx context.Context, maxAge time.Duration, candidates []cacheclient.Key) error {
	w.keyState.examining.Lock()
	defer w.keyState.examining.Unlock()
	if time.Since(w.keyState.examinedAt) < maxAge {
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
		w.keyState.examinedAt = time.Now()
		w.setShape(shape)
		return nil
	}
	return nil
}

// setShape records the shape of the key, and reports a problem if viewers would miss what
// is warmed.
func (w *warmer) setShape(shape cacheclient.KeyShape) {
	w.keyState.shape.Store(&shape)
	var problem error
	switch {
	case shape.ViewerChosenPart() != "":
		problem = fmt.Errorf("viewers miss what is warmed, because the cache keeps copies apart by %s: take that out of its key", shape.ViewerChosenPart())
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

// inspectBalancer checks that the balancer sends one path to one cache, whatever the query.
// Every cache holds a marker file with the stamp of its own filler, so two different stamps
// show that two caches have answered.
func (w *warmer) inspectBalancer(ctx context.Context) error {
	if !w.hasBalancer() {
		return nil
	}
	stamps := map[string]bool{}
	for i := range balancerProbes {
		marker := cacheclient.PlainKey(w.host(), gate.MarkerPath)
		marker.Target += "?token=" + strconv.Itoa(i)
		found, err := w.frontend.Probe(ctx, marker)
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

// probeFile asks whether viewers would get a whole file from the cache. If any slice is not
// a hit, it returns the result for the first such slice.
func (w *warmer) probeFile(ctx context.Context, path string, size int64) (found cacheclient.ProbeResult, err error) {
	for _, key := range w.shape().Keys(w.host(), path, size) {
		found, err = w.frontend.Probe(ctx, key)
		if err != nil || found.Status != cacheclient.Hit {
			break
		}
		if !w.hasBalancer() {
			w.gate.NoteProbe(found)
		}
	}
	return found, err
}
