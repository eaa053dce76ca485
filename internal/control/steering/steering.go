// Package steering sends each viewer to the best appliance for what they ask.
// It answers from memory, which background loops keep current.
package steering

import (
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
	"cacheadvisor/internal/control/api"
	"cacheadvisor/internal/ingest/table"
	"cacheadvisor/internal/shared/bus"
	"cacheadvisor/internal/shared/catalog"
	"cacheadvisor/internal/shared/protocol"
	"cacheadvisor/internal/shared/purge"
	"cacheadvisor/internal/shared/signedurl"
)

// maxChoices is the length of a ranked list.
const maxChoices = 5

// Config is steering's settings. With none, viewers are steered by content and load alone.
type Config struct {
	NetworksFile   string
	NetworksFormat table.Options
	GeoIPFiles     []string
	TrustedProxies []string
	ApplianceCA    string
	Keys           signedurl.Keys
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
	c.Keys.AddFlags(flags)
}

// Steering is the service. Mount its routes, then Run it.
type Steering struct {
	store     *db.DB
	kafka     *bus.Bus
	now       func() time.Time
	keys      signedurl.Keys
	locator   *locator
	playlists *http.Client
	answers   *prometheus.CounterVec

	wake    chan struct{}
	pulses  pulses
	fleet   atomic.Pointer[fleetView]
	content atomic.Pointer[contentView]
}

// New reads the files that the settings name.
func New(store *db.DB, kafka *bus.Bus, c Config, now func() time.Time, metrics prometheus.Registerer) (*Steering, error) {
	locator, locatorErr := newLocator(c)
	playlists, clientErr := newPlaylistClient(c.ApplianceCA)
	if err := errors.Join(locatorErr, clientErr); err != nil {
		return nil, fmt.Errorf("set up steering: %w", err)
	}
	return &Steering{
		store: store, kafka: kafka, now: now, keys: c.Keys, locator: locator, playlists: playlists,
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
	s.pulses.listen(ctx, s.kafka, s.now)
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

// choice is one entry of a ranked list.
type choice struct {
	URL         string       `json:"url"`
	ApplianceID string       `json:"appliance_id"`
	PoPID       string       `json:"pop_id"`
	Role        catalog.Role `json:"role"`
	Holds       bool         `json:"holds"`
}

// choose returns at least one appliance for the path that a request names, best first.
func (s *Steering) choose(r *http.Request) ([]choice, error) {
	now := s.now()
	signature, path := signedurl.Split("/" + r.PathValue("path"))
	path, err := catalog.CleanPath(path)
	if err != nil {
		return nil, api.BadRequest(err)
	}
	if _, err := s.keys.Verify(signature, path, now); err != nil {
		return nil, &api.Error{Status: http.StatusForbidden, Message: err.Error()}
	}
	if !s.Ready() {
		return nil, &api.Error{Status: http.StatusServiceUnavailable, Message: "steering is starting"}
	}
	fleet, content := s.fleet.Load(), s.content.Load()
	owner := content.owner(path)
	if fleet.purges.Blocking(purge.Object{Path: path, TitleID: owner.TitleID}, now) != nil {
		return nil, &api.Error{Status: http.StatusGone, Message: "this content has been removed"}
	}

	var candidates []candidate
	for _, a := range fleet.appliances {
		load, healthy := s.pulses.load(a.ApplianceID, now)
		holds := content.holds(a.ApplianceID, owner.RenditionID)
		if healthy && a.Unfit != db.UnfitPurge && !a.wire.tripped.Load() && (holds || !a.Draining) {
			candidates = append(candidates, candidate{a.ApplianceID, a.URL, a.pop, load, holds})
		}
	}
	if len(candidates) == 0 {
		return nil, &api.Error{Status: http.StatusServiceUnavailable, Message: "no appliance with a url is fit to serve"}
	}
	v := s.locator.viewer(r)
	home := v.home(fleet.pops)
	var choices []choice
	for _, c := range rank(v, home, candidates)[:min(len(candidates), maxChoices)] {
		target := url.URL{Path: signature + path}
		if home != nil && home != c.pop {
			target.RawQuery = url.Values{protocol.ForParam: {home.ID}}.Encode()
		}
		choices = append(choices, choice{strings.TrimRight(c.url, "/") + target.RequestURI(), c.id, c.pop.ID, c.pop.Role, c.holds})
	}
	return choices, nil
}
