// Package steering sends each viewer to the best appliance for what they ask.
// It answers from memory, which background loops keep current. Start at
// Steering.choose, which every route calls.
package steering

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"
	"github.com/spf13/pflag"

	"cacheadvisor/db"
	"cacheadvisor/internal/ingest/table"
	"cacheadvisor/internal/shared/bus"
	"cacheadvisor/internal/shared/event"
	"cacheadvisor/internal/shared/signedurl"
)

// defaultTTL has players ask for the order of their pathways as often as appliances report their health.
const defaultTTL = event.HealthInterval

// Config is steering's settings. With none, viewers are steered by content and load alone.
type Config struct {
	NetworksFile   string
	NetworksFormat table.Options
	GeoIPFiles     []string
	TrustedProxies []string
	ApplianceCA    string
	Keys           signedurl.Keys
	// CDNURL is where viewers go when no appliance can serve them. It may be empty.
	CDNURL string
	// TTL is how long a player keeps an order of pathways. Zero means the default.
	TTL time.Duration
}

// AddFlags adds a flag for each setting.
func (c *Config) AddFlags(flags *pflag.FlagSet) {
	flags.StringVar(&c.NetworksFile, "networks", "", "`file` that places viewers' networks: cidr [pop_id, asn, latitude, longitude]")
	// The reader's errors name these flags, so they keep the names that they have in 'advisor import'.
	format := pflag.NewFlagSet("networks", pflag.ContinueOnError)
	c.NetworksFormat.AddFlags(format)
	for _, name := range []string{"encoding", "decimal"} {
		flag := format.Lookup(name)
		flag.Usage = "for --networks: " + flag.Usage
		flags.AddFlag(flag)
	}
	flags.StringSliceVar(&c.GeoIPFiles, "geoip", nil, "MaxMind ASN or City `file` that places viewers; may be repeated")
	flags.StringSliceVar(&c.TrustedProxies, "trusted-proxies", nil, "addresses or CIDR `blocks` whose X-Forwarded-For is believed")
	flags.StringVar(&c.ApplianceCA, "appliance-ca", "", "PEM `file` of the authority that signed the appliances' certificates")
	flags.StringVar(&c.CDNURL, "steering-cdn", "", "`URL` of a CDN that has the same paths, as every viewer's last choice")
	flags.DurationVar(&c.TTL, "steering-ttl", defaultTTL, "how often players with Content Steering ask for the order of the appliances")
	c.Keys.AddFlags(flags)
}

func (c *Config) check() error {
	if c.TTL != 0 && c.TTL < time.Second {
		return errors.New("--steering-ttl must be at least 1s")
	}
	u, err := url.Parse(c.CDNURL)
	isBase := err == nil && (u.Scheme == "http" || u.Scheme == "https") && u.Host != "" && !strings.ContainsAny(c.CDNURL, `?#" `)
	if c.CDNURL != "" && !isBase {
		return errors.New("--steering-cdn must be an http or https URL without a query, such as https://cdn.example.com/vod")
	}
	return nil
}

// Steering is the service. Mount its routes, then Run it.
type Steering struct {
	store     *db.DB
	kafka     *bus.Bus
	now       func() time.Time
	keys      signedurl.Keys
	cdn       string
	ttl       time.Duration
	locator   *locator
	playlists *http.Client
	answers   *prometheus.CounterVec

	wake    chan struct{}
	health  fleetHealth
	fleet   atomic.Pointer[fleetView]
	content atomic.Pointer[contentView]
}

// New reads the files that the settings name.
func New(store *db.DB, kafka *bus.Bus, c Config, now func() time.Time, metrics prometheus.Registerer) (*Steering, error) {
	locator, locatorErr := newLocator(c)
	playlists, clientErr := newPlaylistClient(c.ApplianceCA)
	if err := errors.Join(c.check(), locatorErr, clientErr); err != nil {
		return nil, fmt.Errorf("set up steering: %w", err)
	}
	return &Steering{
		store: store, kafka: kafka, now: now, keys: c.Keys, locator: locator, playlists: playlists,
		cdn: strings.TrimRight(c.CDNURL, "/"), ttl: cmp.Or(c.TTL, defaultTTL),
		wake: make(chan struct{}, 1),
		answers: promauto.With(metrics).NewCounterVec(prometheus.CounterOpts{
			Name: "advisor_steering_requests_total", Help: "Steering's answers, by HTTP status.",
		}, []string{"code"}),
	}, nil
}

// Run keeps the memory current until ctx is done.
func (s *Steering) Run(ctx context.Context) {
	var loops sync.WaitGroup
	loops.Go(func() { s.keepFleet(ctx) })
	loops.Go(func() { s.keepContent(ctx) })
	s.health.listen(ctx, s.kafka, s.now)
	loops.Wait()
	s.playlists.CloseIdleConnections()
}

// PurgesChanged makes steering read the purges now and not at its next refresh.
func (s *Steering) PurgesChanged() {
	select {
	case s.wake <- struct{}{}:
	default:
	}
}

// Ready reports whether steering has loaded what it needs to answer.
func (s *Steering) Ready() bool { return s.fleet.Load() != nil && s.content.Load() != nil }
