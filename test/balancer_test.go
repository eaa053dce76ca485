package test

import (
	"fmt"
	"net/http"
	"strings"
	"testing"

	"cacheadvisor/internal/testenv"
	"cacheadvisor/internal/testenv/caches"
	"cacheadvisor/internal/testenv/harness"
)

const hashing = "hash $uri consistent;"

// balancedPoP is three real caches, each with its filler, behind a real balancer.
type balancedPoP struct {
	site    *harness.Site
	origin  *harness.Origin
	titles  []string
	files   []harness.File
	caches  [3]warmedNginx
	fillers []*harness.Process
	url     string // of the balancer
}

func newBalancedPoP(t *testing.T, replicas string, balancerEdits ...string) *balancedPoP {
	p := &balancedPoP{site: harness.New(t)}
	for i := range 6 {
		p.titles = append(p.titles, fmt.Sprint("t", i))
		p.files = append(p.files, harness.Title(p.titles[i], "a", 5, 1000)...)
	}
	p.origin = harness.NewOrigin(t, p.files)
	p.site.Import("pops", "pop_id,timezone,capacity_bytes,replicas\npop,UTC,3GB,"+replicas+"\n")
	p.site.Import("appliances", "appliance_id,pop_id,capacity_bytes\nc0,pop,1GB\nc1,pop,1GB\nc2,pop,1GB\n")
	p.site.Import("segments", harness.SegmentsCSV(p.files))
	p.site.Serve()

	var behind [3]*caches.Cache
	for i := range behind {
		p.caches[i] = startWarmedNginx(t, p.origin)
		behind[i] = p.caches[i].Cache
	}
	p.url = caches.Balancer(t, behind, balancerEdits...).URL
	return p
}

func (p *balancedPoP) warm(t *testing.T, args ...string) {
	for i, cache := range p.caches {
		p.fillers = append(p.fillers, cache.startFiller(t, p.site, fmt.Sprint("c", i), args...))
	}
	for _, filler := range p.fillers {
		filler.Await("/readyz")
	}
	planTitles(p.site, p.titles...)
	awaitAllHeld(p.site, p.fillers[0])
}

// expectHitsThenATakedown goes round the files three times, which visits every cache in turn.
func (p *balancedPoP) expectHitsThenATakedown(t *testing.T, copies int) {
	t.Helper()
	for _, f := range p.files {
		expectViews(t, p.url, http.StatusOK, true, f, f, f)
	}
	if got := p.origin.Requests("/"); got != copies*len(p.files) {
		t.Errorf("%d files took %d requests of the origin, want %d copies of each", len(p.files), got, copies)
	}
	p.site.Advisor("purge", "--title", "t0", "--reason", "takedown", "--wait", testenv.Patience.String())
	for _, cache := range p.caches {
		expectViews(t, cache.URL, http.StatusGone, false, p.files[:5]...)
	}
}

func TestBehindAHashedBalancerEachFileIsWarmedOnceWhereViewersLook(t *testing.T) {
	t.Parallel()
	p := newBalancedPoP(t, "")
	p.warm(t, "--balancer", p.url)
	p.expectHitsThenATakedown(t, 1)

	// A miss that fails in every cache must not cost viewers the hits.
	for _, filler := range p.fillers {
		filler.Kill()
	}
	expectViews(t, p.url, http.StatusBadGateway, false, harness.Title("uncached", "a", 1, 1000)...)
	expectViews(t, p.url, http.StatusOK, true, p.files[5:]...)
}

func TestBehindARoundRobinBalancerEveryCacheIsWarmed(t *testing.T) {
	t.Parallel()
	p := newBalancedPoP(t, "all", hashing, "")
	p.warm(t)
	p.expectHitsThenATakedown(t, 3)

	// Told by mistake that this balancer hashes, a filler says what to change.
	p.fillers[0].Stop()
	mistaken := p.caches[0].startFiller(t, p.site, "c0", "--balancer", p.url)
	mistaken.Until("the mistake to be reported", func() bool {
		return strings.Contains(p.site.Advisor("status", "--json"), "the balancer sends one file to several caches")
	})
}
