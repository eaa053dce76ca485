package gate

import (
	"fmt"
	"net/http"
	"regexp"
	"slices"
	"strings"
	"sync"
	"time"

	"cacheadvisor/internal/appliance/warm/cacheclient"
)

const (
	// maxNames bounds each list of names, so that a probe with all of them stays small.
	maxNames = 32
	// unlistedHostTTL is how long a miss under a host that is not in --host is reported as a problem.
	unlistedHostTTL = time.Hour
)

var plainName = regexp.MustCompile(`^[\w.-]{1,32}$`)

// proxyHeaders say where a request came from. Made-up values could upset the cache.
var proxyHeaders = regexp.MustCompile(`^X-(Forwarded|Real-Ip|Varnish|Cache|Accel)`)

// viewers is what the gate has noticed about viewers' requests. It keeps the names of their
// parameters, cookies and headers, but never the values. An inspection tests whether those
// names are part of the cache's key.
type viewers struct {
	mu    sync.Mutex
	names cacheclient.Names
	// ownHosts are the operator's hosts, as the cache passes them on.
	ownHosts       []string
	unlistedHost   string
	unlistedHostAt time.Time
}

func (v *viewers) noteNames(r *http.Request) {
	v.mu.Lock()
	defer v.mu.Unlock()
	for name := range r.URL.Query() {
		v.names.Parameters = withName(v.names.Parameters, name)
	}
	for _, cookie := range r.Cookies() {
		v.names.Cookies = withName(v.names.Cookies, cookie.Name)
	}
	for name := range r.Header {
		if strings.HasPrefix(name, "X-") && !proxyHeaders.MatchString(name) {
			v.names.Headers = withName(v.names.Headers, name)
		}
	}
}

func withName(names []string, name string) []string {
	if len(names) == maxNames || slices.Contains(names, name) || !plainName.MatchString(name) {
		return names
	}
	// Clipped, so that a list that has been handed out never changes.
	return append(slices.Clip(names), strings.Clone(name))
}

func (v *viewers) seenNames() cacheclient.Names {
	v.mu.Lock()
	defer v.mu.Unlock()
	return v.names
}

func (v *viewers) noteOwnHost(host string) {
	v.mu.Lock()
	defer v.mu.Unlock()
	if !slices.Contains(v.ownHosts, host) {
		v.ownHosts = append(v.ownHosts, host)
	}
}

// noteHost records the host of a viewer's miss on a catalogued file, if it is not one of
// the operator's.
func (v *viewers) noteHost(host string, now time.Time) {
	v.mu.Lock()
	defer v.mu.Unlock()
	if !slices.Contains(v.ownHosts, host) {
		v.unlistedHost = host
		v.unlistedHostAt = now
	}
}

// Problems returns what the operator should know of the gate's work.
func (g *Gate) Problems() (problems []string) {
	if err := g.index.lastFailure.Load(); err != nil && *err != nil {
		problems = append(problems, fmt.Sprintf("misses are not being cached, because %s cannot be written: %v", g.index.db.Path(), *err))
	}
	g.viewers.mu.Lock()
	defer g.viewers.mu.Unlock()
	if g.viewers.unlistedHost != "" && g.config.Now().Sub(g.viewers.unlistedHostAt) < unlistedHostTTL {
		problems = append(problems, fmt.Sprintf("viewers ask for the host %.100q, under which nothing is warmed: "+
			"put it first in --host, or later if it is only an alias", g.viewers.unlistedHost))
	}
	return problems
}
