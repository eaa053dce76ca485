// Package warm fills and purges an HTTP cache that someone else runs, such as nginx,
// Varnish or Traffic Server. Such a cache decides for itself what to keep, so every step is
// checked. A file counts as held only once the cache reports a hit (fill.go), and is looked
// for again before the peak (check.go). A purge is acknowledged only once the content is
// proved to be gone (purge.go).
//
// Start at [Config.Backend]. Package cacheclient sends the requests to the cache. Package
// gate answers the cache's misses, which is what keeps purged content from coming back.
//
// # Adding another kind of cache
//
// No code here knows a cache by name. A new kind needs a configuration in deploy/, and a
// function in internal/testenv/caches that starts it for TestConformance. The section
// "Another kind of cache" in docs/warming.md lists what the configuration must do.
package warm

import (
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"cacheadvisor/internal/appliance"
	"cacheadvisor/internal/appliance/listings"
	"cacheadvisor/internal/appliance/warm/cacheclient"
	"cacheadvisor/internal/appliance/warm/gate"
	"cacheadvisor/internal/appliance/warm/logtail"
	"cacheadvisor/internal/ingest/logline"
	"cacheadvisor/internal/shared/origin"
)

// Config describes the cache and how closely to watch it.
type Config struct {
	Cache cacheclient.Config
	// Hosts are the names that viewers use. The first is warmed, and all are
	// purged. With none, it is that of the cache's URL.
	Hosts []string
	// BalancerURL is set if a balancer spreads files over several caches by a hash.
	// Files are then warmed through it, so that each lands where viewers will look.
	BalancerURL string
	// Origin says how to fetch the cache's misses. The cache itself names the origin.
	Origin origin.Config
	// AccessLog is the cache's log, from which demand is reported; empty for none.
	AccessLog string
	LogFormat logline.Options

	// CheckAt is the time of the daily check of every file, in minutes after
	// the PoP's midnight.
	CheckAt int
	// SpotCheckInterval is how often one file of each rendition is checked; 0 for never.
	SpotCheckInterval time.Duration
}

// environment is what a warmer needs from the appliance around it.
type environment struct {
	Dir     string // for the inventory and the gate's index
	Advisor listings.Advisor
	Metrics *prometheus.Registry
	// Missed is told of bytes that the origin sent for viewers, so that fills leave room for them.
	Missed   func(bytes int64, at time.Time)
	Timezone func() string // the PoP's; empty until it is known
	Now      func() time.Time
	Logger   *slog.Logger
}

// warmer is the fill.Holder and the appliance.Front for a cache. The embedded inventory
// supplies the methods that say what is held.
type warmer struct {
	*inventory
	config   Config
	env      environment
	metrics  metrics
	listings *listings.Finder
	gate     *gate.Gate
	log      *accessLog // nil if there is none

	// cache is this appliance's own cache, to which purges go.
	cache *cacheclient.Client
	// frontend is where viewers come in, and so where files are warmed. It is the balancer if
	// there is one, and otherwise the same as cache.
	frontend *cacheclient.Client

	keyState keyState
	purging  atomic.Int32 // purges under way

	mu         sync.Mutex
	problems   map[activity]string
	unfinished map[string]*purgeProgress // by purge id
}

// Backend makes an appliance warm the cache.
func (c Config) Backend(parts appliance.Parts) (appliance.Backend, error) {
	w, err := newWarmer(c, environment{
		Dir:      filepath.Join(parts.Store.Dir(), "warm"),
		Advisor:  parts.Advisor,
		Metrics:  parts.Metrics,
		Missed:   parts.Disk.Missed,
		Timezone: func() string { return parts.State().Timezone },
		Now:      parts.Now,
		Logger:   parts.Logger,
	})
	if err != nil {
		return appliance.Backend{}, err
	}
	return appliance.Backend{Holder: w, Front: w, Close: w.Close}, nil
}

// Check returns an error for a setting that cannot work. It changes nothing.
func (c Config) Check() error {
	if _, err := cacheclient.ParseServerURL(c.Cache.URL); err != nil {
		return fmt.Errorf("--cache: %w", err)
	}
	if _, err := cacheclient.ParseServerURL(c.BalancerURL); err != nil && c.BalancerURL != "" {
		return fmt.Errorf("--balancer: %w", err)
	}
	for _, host := range c.Hosts {
		if strings.ContainsAny(host, "/ ") {
			return fmt.Errorf("--host %q must be a bare name, such as video.example.com", host)
		}
	}
	if c.AccessLog == "" {
		return nil
	}
	if agent := c.Cache.Connection.Header.Get("User-Agent"); agent != "" && !strings.HasPrefix(agent, origin.UserAgent) {
		return fmt.Errorf("with --access-log, a User-Agent in --cache-header must start with %s, or warming would count as demand", origin.UserAgent)
	}
	if err := logtail.Check(c.AccessLog); err != nil {
		return fmt.Errorf("--access-log: %w", err)
	}
	_, err := logline.NewParser(c.LogFormat)
	return err
}

// newWarmer opens the files. It sends no request.
func newWarmer(config Config, env environment) (*warmer, error) {
	if len(config.Hosts) == 0 {
		config.Hosts = []string{""}
	}
	w := &warmer{
		config:     config,
		env:        env,
		listings:   listings.NewFinder(env.Advisor, listings.ForMisses, env.Now),
		problems:   map[activity]string{},
		unfinished: map[string]*purgeProgress{},
	}
	if err := w.connect(); err != nil {
		return nil, err
	}
	if err := w.open(); err != nil {
		return nil, err
	}
	w.metrics = newMetrics(env.Metrics)
	return w, nil
}

func (w *warmer) connect() (err error) {
	w.cache, err = cacheclient.New(w.config.Cache)
	if err != nil {
		return fmt.Errorf("--cache: %w", err)
	}
	w.frontend = w.cache
	if w.config.BalancerURL == "" {
		return nil
	}
	balancer := w.config.Cache
	balancer.URL = w.config.BalancerURL
	w.frontend, err = cacheclient.New(balancer)
	if err != nil {
		return fmt.Errorf("--balancer: %w", err)
	}
	return nil
}

func (w *warmer) open() (err error) {
	if err := os.MkdirAll(w.env.Dir, 0o750); err != nil {
		return err
	}
	w.inventory, err = openInventory(filepath.Join(w.env.Dir, "ledger.db"))
	if err != nil {
		return err
	}
	if w.config.AccessLog != "" {
		w.log, err = openAccessLog(w.config, w.env)
		if err != nil {
			return errors.Join(err, w.db.Close())
		}
	}
	w.gate, err = gate.New(gate.Config{
		Dir:      w.env.Dir,
		Cache:    w.cache,
		Hosts:    w.config.Hosts,
		Origin:   w.config.Origin,
		Listings: w.listings,
		Samples:  w.samples,
		Fetched:  w.noteFetched,
		Other:    http.HandlerFunc(w.serveProbes),
		Now:      w.env.Now,
		Logger:   w.env.Logger,
		Metrics:  w.env.Metrics,
	})
	if err != nil {
		return errors.Join(err, w.db.Close())
	}
	return nil
}

// Close records what has been warmed, and closes the files and connections.
func (w *warmer) Close() error {
	w.cache.Close()
	w.frontend.Close()
	if w.log != nil {
		w.log.follower.Close()
	}
	return errors.Join(w.Commit(), w.db.Close(), w.gate.Close())
}

// hasBalancer reports whether viewers reach the cache through a balancer.
func (w *warmer) hasBalancer() bool { return w.frontend != w.cache }

// host returns the host under which files are warmed.
func (w *warmer) host() string { return w.config.Hosts[0] }

// activity is a part of the warmer's work that can have a problem of its own. Problems are
// reported in this order, the gravest first.
type activity int

const (
	inspecting activity = iota
	blocking
	matchingViewers
	balancing
	warming
	checking
	keeping
	followingLog
	parsingLog
	savingLog
	tellingHits
)

// report sets an activity's problem, or clears it if err is nil.
func (w *warmer) report(a activity, err error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if err == nil {
		delete(w.problems, a)
		return
	}
	w.problems[a] = err.Error()
}

// Problem implements fill.Holder.
func (w *warmer) Problem() string {
	w.mu.Lock()
	defer w.mu.Unlock()
	texts := w.purgeProblems()
	for _, a := range slices.Sorted(maps.Keys(w.problems)) {
		// A purge often fails for a reason that is a problem in its own right.
		if len(texts) == 0 || !strings.Contains(texts[0], w.problems[a]) {
			texts = append(texts, w.problems[a])
		}
	}
	return strings.Join(append(texts, w.gate.Problems()...), "; ")
}
