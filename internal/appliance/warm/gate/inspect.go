package gate

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"cacheadvisor/internal/appliance/warm/cacheclient"
	"cacheadvisor/internal/shared/origin"
	"cacheadvisor/internal/shared/retry"
)

const (
	inspectionTimeout = 20 * time.Second
	// storeAttempts allows for a cache that keeps a file only at its second or third request.
	storeAttempts = 3
)

// Inspection is what Inspect has seen the cache do.
type Inspection struct {
	// Gated means that the cache's misses come to the gate. If not, the rest is unknown.
	Gated bool
	Shape cacheclient.KeyShape
	// PurgesFolders means that one request can purge a folder. It is tested only if the index
	// is incomplete.
	PurgesFolders bool
}

// inspector holds the last inspection, and the one under way.
type inspector struct {
	running sync.Mutex // held for a whole inspection
	began   time.Time
	last    Inspection
	err     error
	// folder holds the sample. It is new for each process, so that a sample left
	// over from an earlier one is not taken for the cache's answer.
	folder string

	// mu guards what the gate learns when the inspection's requests come back to it.
	mu        sync.Mutex
	secret    string // empty between inspections
	routes    []route
	routeErr  error
	sliceSize int64
	namespace string
}

// Inspect tests the running cache with files that the gate serves itself: whether its
// misses come to the gate, what its key holds, and whether a purge works. If the last
// inspection began within maxAge, it returns that result instead.
func (g *Gate) Inspect(ctx context.Context, maxAge time.Duration) (Inspection, error) {
	asked := time.Now()
	in := &g.inspector
	in.running.Lock()
	defer in.running.Unlock()
	if asked.Sub(in.began) < maxAge {
		return in.last, in.err
	}
	if in.folder == "" {
		in.folder = ownFolder + strings.ToLower(rand.Text()[:10]) + "/"
	}
	ctx, cancel := context.WithTimeout(ctx, inspectionTimeout)
	defer cancel()
	secret := rand.Text()
	in.reset(secret)
	defer in.reset("")

	in.began = time.Now()
	in.last, in.err = g.inspect(ctx, http.Header{secretHeader: {secret}})
	// The routes are published last. Viewers' first misses wait for them, and so are not
	// handled before the shape of the key is known.
	g.adoptRoutes()
	return in.last, in.err
}

// adoptRoutes publishes the routes that the inspection has seen. It keeps the earlier ones
// too, because a cache goes on using them while it reloads its configuration.
func (g *Gate) adoptRoutes() {
	g.inspector.mu.Lock()
	defer g.inspector.mu.Unlock()
	routes := maps.Clone(*g.routes.Load())
	for _, rt := range g.inspector.routes {
		routes[rt.routeID] = rt
	}
	g.routes.Store(&routes)
}

func (in *inspector) reset(secret string) {
	in.mu.Lock()
	defer in.mu.Unlock()
	in.secret = secret
	in.routes = nil
	in.routeErr = nil
	in.sliceSize = 0
	in.namespace = ""
}

func (g *Gate) inspect(ctx context.Context, secret http.Header) (found Inspection, err error) {
	for _, host := range g.config.Hosts {
		gated, err := g.sendSample(ctx, host, secret)
		if err != nil || !gated {
			return found, err
		}
	}
	found.Gated = true
	g.inspector.mu.Lock()
	sliceSize := g.inspector.sliceSize
	namespace := g.inspector.namespace
	g.inspector.mu.Unlock()

	sample := g.sampleKey(g.config.Hosts[0])
	if err := g.store(ctx, sample, secret); err != nil {
		return found, err
	}
	names := g.viewers.seenNames()
	found.Shape, err = g.config.Cache.Examine(ctx, sample, names)
	if err != nil {
		return found, err
	}
	found.Shape.Sliced = sliceSize > 0
	found.Shape.SliceSize = sliceSize
	seen := evidence{namespace: namespace, queryInKey: found.Shape.Query, names: names}
	if err := g.updateFacts(ctx, seen, secret); err != nil {
		return found, err
	}
	found.PurgesFolders, err = g.purgeSamples(ctx)
	return found, err
}

func (g *Gate) sampleKey(host string) cacheclient.Key {
	// Each host has its own sample, in case the cache leaves the host out of its key.
	number := strconv.Itoa(slices.Index(g.config.Hosts, host))
	return cacheclient.PlainKey(host, g.inspector.folder+sampleName+number)
}

// sendSample requests the sample from the cache, and reports whether the request came to the gate.
func (g *Gate) sendSample(ctx context.Context, host string, secret http.Header) (gated bool, err error) {
	in := &g.inspector
	for range 2 {
		in.mu.Lock()
		before := len(in.routes)
		in.mu.Unlock()
		resp, err := g.config.Cache.Do(ctx, http.MethodGet, g.sampleKey(host), secret)
		if err != nil {
			return false, err
		}
		origin.Discard(resp)
		in.mu.Lock()
		arrived := len(in.routes) > before
		err = in.routeErr
		in.mu.Unlock()
		if arrived || err != nil {
			return arrived, err
		}
		if resp.Header.Get(cacheclient.StampHeader) != g.index.stamp {
			return false, g.explainOtherAnswer(host, resp)
		}
		// The sample is a hit, left behind by an inspection that failed. Remove it, and try once more.
		if err := g.config.Cache.Remove(ctx, g.sampleKey(host)); err != nil {
			return true, err
		}
	}
	return false, nil
}

// explainOtherAnswer handles an answer to the sample that did not come from the gate. It
// returns nil if the cache works, but without the gate.
func (g *Gate) explainOtherAnswer(host string, resp *http.Response) error {
	if resp.StatusCode >= http.StatusInternalServerError {
		return g.config.Cache.PermanentError(g.sampleKey(host),
			fmt.Errorf("%s: the cache cannot reach the filler's --listen address, or its origin is down", resp.Status))
	}
	// Without a status, the cache refused the request by itself and fetched nothing.
	if g.config.Cache.HasStatus(resp) {
		return g.noteUngated()
	}
	return nil
}

// noteUngated records that the cache may now be making copies that the gate does not see.
func (g *Gate) noteUngated() error {
	return g.index.changeFacts(func(f *facts) { f.Incomplete = filledWithoutGate })
}

// store requests one of the gate's files until the cache has it.
func (g *Gate) store(ctx context.Context, key cacheclient.Key, secret http.Header) error {
	for attempt := range storeAttempts + 1 {
		found, err := g.config.Cache.Probe(ctx, key)
		if err != nil || found.Status == cacheclient.Hit {
			return err
		}
		if attempt < storeAttempts {
			err = g.config.Cache.Download(ctx, key, secret)
		}
		if err != nil {
			return err
		}
		retry.Sleep(ctx, cacheclient.StoreDelay)
	}
	return g.config.Cache.PermanentError(key, errors.New("the cache does not keep this test file: have it cache every path below --cache"))
}

// updateFacts looks for the marker and for copies that the index lacks, and records what
// follows from that. It then makes sure that the cache holds the marker.
func (g *Gate) updateFacts(ctx context.Context, seen evidence, secret http.Header) error {
	key := cacheclient.PlainKey(g.config.Hosts[0], MarkerPath)
	marker, err := g.config.Cache.Probe(ctx, key)
	if err != nil {
		return err
	}
	seen.hasMarker = marker.Held()
	seen.hasUnindexed = g.isUnindexed(marker)
	for _, sample := range g.config.Samples() {
		found, err := g.config.Cache.Probe(ctx, sample)
		if err != nil {
			return err
		}
		seen.hasUnindexed = seen.hasUnindexed || g.isUnindexed(found)
	}
	if err := g.index.changeFacts(func(f *facts) { f.update(seen) }); err != nil {
		return err
	}
	if err := g.store(ctx, key, secret); err != nil {
		return err
	}
	return g.index.changeFacts(func(f *facts) { f.MarkerStored = true })
}

// isUnindexed reports whether a probe has met a copy that did not pass through this index.
func (g *Gate) isUnindexed(found cacheclient.ProbeResult) bool {
	return found.Held() && found.Stamp != g.index.stamp
}

// purgeSamples proves that a purge works, and reports whether the purge of a folder does
// too.
func (g *Gate) purgeSamples(ctx context.Context) (purgesFolders bool, err error) {
	cache := g.config.Cache
	first := g.config.Hosts[0]
	// A folder's purge matters only where the index cannot list its copies. It is
	// not tried otherwise, because each ban slows Varnish down a little.
	if g.WhyIncomplete() != "" && cache.RequestFolderPurge(ctx, first, g.inspector.folder) == nil {
		purgesFolders = cache.ExpectGone(ctx, g.sampleKey(first)) == nil
	}
	for _, host := range g.config.Hosts {
		if err := cache.Remove(ctx, g.sampleKey(host)); err != nil {
			return false, err
		}
	}
	return purgesFolders, nil
}

// WhyIncomplete says why the cache may hold copies that Copies does not list, or returns ""
// if it holds none. A reason stands until the cache is emptied.
func (g *Gate) WhyIncomplete() string { return g.index.facts().Incomplete }

// NoteProbe takes the result of any probe of the cache. A copy without the index's stamp
// shows that the index is incomplete.
func (g *Gate) NoteProbe(found cacheclient.ProbeResult) {
	if g.isUnindexed(found) && g.WhyIncomplete() == "" {
		_ = g.noteUngated() // If saving fails, the fact is still kept in memory, and the next inspection saves it.
	}
}
