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

// Why the register may be incomplete.
const (
	filledWithoutGate = "it was filled without the filler, or before the filler lost its store"
	keyChanged        = "the query became part of its key while it was in use"
)

// Findings is what an inspection has seen the cache do.
type Findings struct {
	// Gated means that the cache's misses come to the gate. If not, the rest is unknown.
	Gated         bool
	Shape         cacheclient.KeyShape
	PurgesFolders bool
}

// inspector holds the last inspection, and the one under way.
type inspector struct {
	running  sync.Mutex // held for a whole inspection
	began    time.Time
	findings Findings
	err      error
	// folder holds the sample. It is new for each process, so that a sample left
	// over from an earlier one is not taken for the cache's answer.
	folder string

	mu        sync.Mutex
	secret    string // empty between inspections
	routes    []route
	routeErr  error
	sliceSize int64
}

// Inspect tries the running cache with files of the gate's own: whether its misses
// come to the gate, what its key holds, and whether a purge works. It returns the
// last outcome if that is younger than maxAge.
func (g *Gate) Inspect(ctx context.Context, maxAge time.Duration) (Findings, error) {
	asked := time.Now()
	in := &g.inspector
	in.running.Lock()
	defer in.running.Unlock()
	if asked.Sub(in.began) < maxAge {
		return in.findings, in.err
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
	in.findings, in.err = g.inspect(ctx, http.Header{secretHeader: {secret}})
	// Viewers' first misses wait for this, so they find the facts about the key in place.
	g.adoptRoutes()
	return in.findings, in.err
}

// adoptRoutes keeps the earlier routes too, which a cache goes on using while it reloads.
func (g *Gate) adoptRoutes() {
	g.inspector.mu.Lock()
	defer g.inspector.mu.Unlock()
	routes := maps.Clone(*g.routes.Load())
	for _, way := range g.inspector.routes {
		routes[way.routeID] = way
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
}

func (g *Gate) inspect(ctx context.Context, secret http.Header) (found Findings, err error) {
	for _, host := range g.config.Hosts {
		gated, err := g.sendSample(ctx, host, secret)
		if err != nil || !gated {
			return found, err
		}
	}
	found.Gated = true
	g.inspector.mu.Lock()
	sliceSize := g.inspector.sliceSize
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
	if err := g.updateFacts(ctx, found.Shape, names, secret); err != nil {
		return found, err
	}
	found.PurgesFolders, err = g.purgeSamples(ctx)
	return found, err
}

func (g *Gate) sampleKey(host string) cacheclient.Key {
	return cacheclient.PlainKey(host, g.inspector.folder+sampleName+strconv.Itoa(slices.Index(g.config.Hosts, host)))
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
		if resp.Header.Get(cacheclient.StampHeader) != g.register.stamp {
			return false, g.explainOtherAnswer(host, resp)
		}
		// It is a hit, left behind by an inspection that failed.
		if err := g.config.Cache.Remove(ctx, g.sampleKey(host)); err != nil {
			return true, err
		}
	}
	return false, nil
}

// explainOtherAnswer takes an answer to the sample that did not come from the gate.
func (g *Gate) explainOtherAnswer(host string, resp *http.Response) error {
	if resp.StatusCode >= http.StatusInternalServerError {
		return g.config.Cache.Permanent(g.sampleKey(host),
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
	return g.register.changeFacts(func(f *facts) { f.Incomplete = filledWithoutGate })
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
	return g.config.Cache.Permanent(key, errors.New("the cache does not keep this test file: have it cache every path below --cache"))
}

// updateFacts decides whether the register still lists every copy.
func (g *Gate) updateFacts(ctx context.Context, shape cacheclient.KeyShape, names cacheclient.Names, secret http.Header) error {
	key := cacheclient.PlainKey(g.config.Hosts[0], MarkerPath)
	marker, err := g.config.Cache.Probe(ctx, key)
	if err != nil {
		return err
	}
	// The marker is also absent when a full cache first gets the gate. Its old copies give that away.
	strangers := marker.Held() && marker.Stamp != g.register.stamp
	for _, sample := range g.config.Samples() {
		found, err := g.config.Cache.Probe(ctx, sample)
		if err != nil {
			return err
		}
		strangers = strangers || found.Held() && found.Stamp != g.register.stamp
	}
	err = g.register.changeFacts(func(f *facts) {
		switch {
		case strangers:
			f.Incomplete = filledWithoutGate
		case !marker.Held():
			f.Incomplete = ""
		case shape.Query && !f.QueryInKey && len(names.Parameters) > 0:
			f.Incomplete = keyChanged
		}
		f.QueryInKey = shape.Query
		f.Names = names
	})
	if err != nil {
		return err
	}
	return g.store(ctx, key, secret)
}

// purgeSamples proves that a purge works, and reports whether one of a folder does too.
func (g *Gate) purgeSamples(ctx context.Context) (purgesFolders bool, err error) {
	cache := g.config.Cache
	first := g.config.Hosts[0]
	// A folder's purge matters only where the register cannot list its copies. It is
	// not tried otherwise, because each ban slows Varnish down a little.
	if g.Incomplete() != "" && cache.RequestFolderPurge(ctx, first, g.inspector.folder) == nil {
		purgesFolders = cache.ExpectGone(ctx, g.sampleKey(first)) == nil
	}
	for _, host := range g.config.Hosts {
		if err := cache.Remove(ctx, g.sampleKey(host)); err != nil {
			return false, err
		}
	}
	return purgesFolders, nil
}

// Incomplete says why the cache may hold copies that Copies does not list, or
// returns "". It stays so until the cache is emptied.
func (g *Gate) Incomplete() string { return g.register.facts().Incomplete }

// Witness takes the outcome of any probe of the cache, as evidence for Incomplete.
func (g *Gate) Witness(found cacheclient.Finding) {
	if found.Held() && found.Stamp != g.register.stamp && g.Incomplete() == "" {
		_ = g.noteUngated() // It holds in memory, and the next inspection saves it.
	}
}
