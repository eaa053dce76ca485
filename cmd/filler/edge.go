package main

import (
	"strings"

	"github.com/spf13/pflag"

	"cacheadvisor/internal/appliance/edge"
	"cacheadvisor/internal/shared/cachepolicy"
	"cacheadvisor/internal/shared/units"
)

// edgeFlags adds the settings for serving viewers and for fetching their misses.
func edgeFlags(flags *pflag.FlagSet) *edge.Settings {
	s := edge.DefaultSettings()
	s.TLS.AddFlags(flags)
	s.SigningKeys.AddFlags(flags)
	flags.StringVar(&s.PeerCAFile, "peer-ca", "", "PEM `file` of the authority that signed the other appliances' certificates")

	var policies []string
	for _, name := range cachepolicy.Names() {
		if kind, _ := cachepolicy.Lookup(name); kind.Online {
			policies = append(policies, name)
		}
	}
	flags.StringVar(&s.Misses, "misses", s.Misses, "`kind` of missing files to fetch for viewers: all, catalog (only catalogued files and live events) or off")
	flags.StringVar(&s.CachePolicy, "cache-policy", s.CachePolicy,
		"keep misses in separate space under this `policy`, instead of scoring them with planned files: "+strings.Join(policies, ", "))
	flags.Float64Var(&s.CacheAlpha, "cache-alpha", s.CacheAlpha, "for --cache-policy, the `ratio` of the cost of fetching a byte to that of redirecting it to a shield")
	flags.Var(spaceFlag{&s.CacheSize}, "cache-size",
		"keep misses in separate space of this size, on top of the capacity (default with --cache-policy: a quarter of the capacity)")
	flags.DurationVar(&s.CacheTTL, "cache-ttl", s.CacheTTL, "how long to keep a miss if the origin gives it no lifetime")
	flags.StringSliceVar(&s.IgnoredParameters, "cache-ignore-query", s.IgnoredParameters,
		"`names` of query parameters to leave out of the cache key, or * for all; the origin still gets them on a miss")
	flags.Var(spaceFlag{&s.LiveSize}, "live-size", "disk space for the segments of live events")
	flags.Var(spaceFlag{&s.DiskHeadroom}, "disk-headroom", "disk space that misses and live events leave free")

	flags.Var(&s.ServeRate, "serve-rate", "bytes a second that count as full load, for steering")
	flags.IntVar(&s.MaxConnections, "max-connections", s.MaxConnections, "`number` of connections to accept at once")
	flags.IntVar(&s.MaxFetches, "max-fetches", s.MaxFetches, "`number` of misses to fetch at once; above half of it, rewinds of live events are refused")
	flags.DurationVar(&s.RequestTimeout, "request-timeout", s.RequestTimeout, "how long a client may take to send a request")
	flags.DurationVar(&s.IdleTimeout, "idle-timeout", s.IdleTimeout, "close a connection that has been idle for this long")
	flags.DurationVar(&s.PeerTimeout, "peer-timeout", s.PeerTimeout, "give up on a sibling or shield after this long without a byte")
	return &s
}

// spaceFlag is an amount of disk space. It turns 0 into one byte, because a user who gives 0
// wants no space, while edge.Settings reads 0 as the default.
type spaceFlag struct{ *units.Bytes }

func (f spaceFlag) Set(text string) error {
	err := f.Bytes.Set(text)
	*f.Bytes = max(*f.Bytes, 1)
	return err
}
