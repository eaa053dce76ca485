// Package warm fills an HTTP cache that someone else runs, such as nginx or
// Varnish. The cache has its own ideas of what to keep, so nothing is taken on
// trust: a file is held once the cache reports a hit, is checked again before
// the peak, and is purged once the cache reports a miss.
package warm

import (
	"cmp"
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
	"cacheadvisor/internal/shared/origin"
)

// Config describes the cache and how closely to watch it.
type Config struct {
	// URL is where the filler reaches the cache.
	URL string
	// Hosts are the names that viewers use. The first is warmed, and all are
	// purged. With none, it is the URL's.
	Hosts        []string
	Header       http.Header // for every request
	CAFile       string
	StallTimeout time.Duration
	StatusHeader string // empty to try the usual ones
	PurgeMethod  string // empty for PURGE

	// CheckAt is the time of the daily check of every file, in minutes after
	// the PoP's midnight.
	CheckAt int
	// SpotCheckInterval is how often one file of each rendition is checked; 0 for never.
	SpotCheckInterval time.Duration
}

// environment is what a warmer needs from the appliance around it.
type environment struct {
	Dir      string // for the ledger
	Metrics  prometheus.Registerer
	Timezone func() string // the PoP's; empty until it is known
	Now      func() time.Time
	Logger   *slog.Logger
}

// warmer is the fill.Holder for a cache.
type warmer struct {
	*ledger
	config  Config
	env     environment
	caches  []cache // one for each host
	metrics metrics

	purging atomic.Int32 // purges under way

	mu         sync.Mutex
	problems   map[activity]string
	unfinished map[string]*progress // by purge id
}

// Backend makes an appliance warm the cache.
func (c Config) Backend(parts appliance.Parts) (appliance.Backend, error) {
	w, err := newWarmer(c, environment{
		Dir: filepath.Join(parts.Store.Dir(), "warm"), Metrics: parts.Metrics, Now: parts.Now, Logger: parts.Logger,
		Timezone: func() string { return parts.State().Timezone },
	})
	if err != nil {
		return appliance.Backend{}, err
	}
	return appliance.Backend{Holder: w, Close: w.Close}, nil
}

// newWarmer opens the ledger. It sends no request.
func newWarmer(config Config, env environment) (*warmer, error) {
	server, err := origin.NewHTTP(config.URL, origin.Config{Header: config.Header, CAFile: config.CAFile, StallTimeout: config.StallTimeout})
	if err != nil {
		return nil, fmt.Errorf("--cache: %w", err)
	}
	w := &warmer{config: config, env: env, problems: map[activity]string{}, unfinished: map[string]*progress{}}
	hosts := config.Hosts
	if len(hosts) == 0 {
		hosts = []string{""}
	}
	for _, host := range hosts {
		if strings.ContainsAny(host, "/ ") {
			return nil, fmt.Errorf("--host %q must be a bare name, such as video.example.com", host)
		}
		w.caches = append(w.caches, cache{server, host, config.StatusHeader, cmp.Or(strings.ToUpper(config.PurgeMethod), "PURGE")})
	}
	if err := os.MkdirAll(env.Dir, 0o750); err != nil {
		return nil, err
	}
	if w.ledger, err = openLedger(filepath.Join(env.Dir, "ledger.db")); err != nil {
		return nil, err
	}
	w.metrics = newMetrics(env.Metrics)
	return w, nil
}

// Close records what has been warmed, and releases the ledger.
func (w *warmer) Close() error {
	return errors.Join(w.Commit(), w.db.Close(), w.caches[0].server.Close())
}

// activity is something that can have a problem of its own.
type activity int

const (
	warming activity = iota
	checking
	keeping
)

// report sets an activity's problem, or clears it if err is nil.
func (w *warmer) report(a activity, err error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if delete(w.problems, a); err != nil {
		w.problems[a] = err.Error()
	}
}

// Problem implements fill.Holder. The gravest comes first.
func (w *warmer) Problem() string {
	w.mu.Lock()
	defer w.mu.Unlock()
	texts := w.purgeProblems()
	for _, a := range slices.Sorted(maps.Keys(w.problems)) {
		texts = append(texts, w.problems[a])
	}
	return strings.Join(texts, "; ")
}
