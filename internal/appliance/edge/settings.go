package edge

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"time"

	"cacheadvisor/internal/shared/cachepolicy"
	"cacheadvisor/internal/shared/secure"
	"cacheadvisor/internal/shared/signedurl"
	"cacheadvisor/internal/shared/units"
)

// The values of Settings.Misses.
const (
	MissesAll     = "all"     // fetch any path
	MissesCatalog = "catalog" // fetch only the catalogue's files and live events
	MissesOff     = "off"     // serve only what was filled
)

// Settings is what an operator may choose. A zero field takes its default.
type Settings struct {
	TLS         secure.KeyPair
	SigningKeys signedurl.Keys
	PeerCAFile  string

	Misses      string
	CachePolicy string
	CacheAlpha  float64
	CacheSize   units.Bytes   // of the copies of misses; by default it follows the appliance's capacity
	CacheTTL    time.Duration // the lifetime of a copy if the origin states none
	// IgnoredParameters are left out of the cache key, though the origin still gets them. "*" means all.
	IgnoredParameters []string
	LiveSize          units.Bytes
	DiskHeadroom      units.Bytes // the space that copies must leave free

	ServeRate      units.Bytes // the bytes a second at which Health.Load is 1
	MaxConnections int
	MaxFetches     int
	RequestTimeout time.Duration
	IdleTimeout    time.Duration
	PeerTimeout    time.Duration
}

// DefaultSettings returns what zero fields stand for.
func DefaultSettings() Settings {
	return Settings{
		Misses:            MissesAll,
		CacheAlpha:        cachepolicy.DefaultAlpha,
		CacheTTL:          24 * time.Hour,
		IgnoredParameters: []string{"CMCD"},
		LiveSize:          20e9,
		DiskHeadroom:      1e9,
		ServeRate:         1.25e9,
		MaxConnections:    10_000,
		MaxFetches:        1024,
		RequestTimeout:    10 * time.Second,
		IdleTimeout:       30 * time.Second,
		PeerTimeout:       10 * time.Second,
	}
}

// complete fills in the defaults, and checks the settings.
func (s *Settings) complete() error {
	d := DefaultSettings()
	s.Misses = cmp.Or(s.Misses, d.Misses)
	if s.CacheSize != 0 || s.CacheAlpha != 0 && s.CacheAlpha != d.CacheAlpha {
		s.CachePolicy = cmp.Or(s.CachePolicy, cachepolicy.Default)
	}
	if s.IgnoredParameters == nil {
		s.IgnoredParameters = d.IgnoredParameters
	}
	if s.Misses != MissesAll && s.Misses != MissesCatalog && s.Misses != MissesOff {
		return fmt.Errorf("--misses is %q: it must be all, catalog or off", s.Misses)
	}
	return errors.Join(
		positive("cache-alpha", &s.CacheAlpha, d.CacheAlpha),
		positive("cache-ttl", &s.CacheTTL, d.CacheTTL),
		positive("live-size", &s.LiveSize, d.LiveSize),
		positive("disk-headroom", &s.DiskHeadroom, d.DiskHeadroom),
		positive("serve-rate", &s.ServeRate, d.ServeRate),
		positive("max-connections", &s.MaxConnections, d.MaxConnections),
		positive("max-fetches", &s.MaxFetches, d.MaxFetches),
		positive("request-timeout", &s.RequestTimeout, d.RequestTimeout),
		positive("idle-timeout", &s.IdleTimeout, d.IdleTimeout),
		positive("peer-timeout", &s.PeerTimeout, d.PeerTimeout),
	)
}

// positive gives a zero setting its default, and refuses a negative one.
func positive[T ~int | ~int64 | ~float64](flag string, value *T, fallback T) error {
	*value = cmp.Or(*value, fallback)
	if *value > 0 {
		return nil
	}
	return fmt.Errorf("--%s must be above zero", flag)
}

// hasSeparateCache reports whether the operator has given misses a space and a policy of
// their own.
func (s *Settings) hasSeparateCache() bool { return s.CachePolicy != "" }

// cacheBytes returns the size of the separate cache. The plan may use all of the capacity,
// so the cache comes on top of that. By default the two are in the proportion at which the
// cache policies were measured.
func (s *Settings) cacheBytes(capacity int64) int64 {
	const ratio = (1 - cachepolicy.DefaultPlanShare) / cachepolicy.DefaultPlanShare
	return cmp.Or(int64(s.CacheSize), int64(math.Round(float64(capacity)*ratio)))
}
