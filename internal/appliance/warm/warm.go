// Package warm fills and purges an HTTP cache that someone else runs, such as nginx,
// Varnish or Traffic Server. The cache has its own ideas of what to keep, so nothing
// is taken on trust: a file is held once the cache reports a hit, is checked again
// before the peak, and a purge is acknowledged only once it is proved.
//
// No code here knows a cache by name. To support another, write its configuration in
// deploy/ and add a file that starts it to internal/testenv/caches. The conformance
// suite in conformance_test.go then says what it has to do.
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
	Dir     string // for the ledger and the gate's register
	Advisor listings.Advisor
	Metrics *prometheus.Registry
	// Missed is told of bytes that the origin sent for viewers, so that fills leave room for them.
	Missed   func(bytes int64, at time.Time)
	Timezone func() string // the PoP's; empty until it is known
	Now      func() time.Time
	Logger   *slog.Logger
}

// warmer is the fill.Holder and the appliance.Front for a cache.
type warmer struct {
	*ledger
	config  Config
	env     environment
	metrics metrics
	owners  *listings.Finder
	gate    *gate.Gate
	log     *accessLog // nil if there is none

	// cache is this appliance's own, which it purges. entrance is where viewers
	// come in, and so where files are warmed: the balancer, or else the same cache.
	cache, entrance *cacheclient.Client

	shapes  shapes
	purging atomic.Int32 // purges under way

	mu         sync.Mutex
	problems   map[activity]string
	unfinished map[string]*progress // by purge id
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
		owners:     listings.NewFinder(env.Advisor, listings.ForMisses, env.Now),
		problems:   map[activity]string{},
		unfinished: map[string]*progress{},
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
	w.entrance = w.cache
	if w.config.BalancerURL == "" {
		return nil
	}
	balancer := w.config.Cache
	balancer.URL = w.config.BalancerURL
	w.entrance, err = cacheclient.New(balancer)
	if err != nil {
		return fmt.Errorf("--balancer: %w", err)
	}
	return nil
}

func (w *warmer) open() (err error) {
	if err := os.MkdirAll(w.env.Dir, 0o750); err != nil {
		return err
	}
	w.ledger, err = openLedger(filepath.Join(w.env.Dir, "ledger.db"))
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
		Dir:     w.env.Dir,
		Cache:   w.cache,
		Hosts:   w.config.Hosts,
		Origin:  w.config.Origin,
		Owners:  w.owners,
		Samples: w.samples,
		Fetched: w.noteFetched,
		Other:   http.HandlerFunc(w.serveProbes),
		Now:     w.env.Now,
		Logger:  w.env.Logger,
		Metrics: w.env.Metrics,
	})
	if err != nil {
		return errors.Join(err, w.db.Close())
	}
	return nil
}

// Close records what has been warmed, and releases the files.
func (w *warmer) Close() error {
	w.cache.Close()
	w.entrance.Close()
	if w.log != nil {
		w.log.follower.Close()
	}
	return errors.Join(w.Commit(), w.db.Close(), w.gate.Close())
}

// host is the one under which files are warmed.
func (w *warmer) host() string { return w.config.Hosts[0] }

// activity is something that can have a problem of its own. The gravest comes first.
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
