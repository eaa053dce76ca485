package main

import (
	"strings"

	"github.com/spf13/pflag"

	"cacheadvisor/internal/appliance/edge"
	"cacheadvisor/internal/shared/cachepolicy"
	"cacheadvisor/internal/shared/units"
)

// edgeFlags adds the settings of serving and of the miss path.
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
	flags.StringVar(&s.Misses, "misses", s.Misses, "`which` missing files to fetch for a viewer: all, catalog or off")
	flags.StringVar(&s.CachePolicy, "cache-policy", s.CachePolicy, "give misses a room of their own under this `policy`, in place of one score for the whole disk: "+strings.Join(policies, ", "))
	flags.Float64Var(&s.CacheAlpha, "cache-alpha", s.CacheAlpha, "`ratio` of the cost of a fetched byte to that of one redirected to a shield")
	flags.Var(roomFlag{&s.CacheSize}, "cache-size", "give misses a room of their own, on top of the capacity (a quarter of it, if only --cache-policy is set)")
	flags.DurationVar(&s.CacheTTL, "cache-ttl", s.CacheTTL, "how long to keep a miss for which the origin names no time")
	flags.StringSliceVar(&s.IgnoredParameters, "cache-ignore-query", s.IgnoredParameters,
		"`names` of query parameters that do not select another file, or * for all; the origin still gets them on a miss")
	flags.Var(roomFlag{&s.LiveSize}, "live-size", "room for the segments of live events")
	flags.Var(roomFlag{&s.DiskHeadroom}, "disk-headroom", "disk space that misses and live events leave free")

	flags.Var(&s.ServeRate, "serve-rate", "bytes a second that count as full load, for steering")
	flags.IntVar(&s.MaxConnections, "max-connections", s.MaxConnections, "`number` of connections to accept at once")
	flags.IntVar(&s.MaxFetches, "max-fetches", s.MaxFetches, "`number` of misses to fetch at once; rewinds are shed above half of it")
	flags.DurationVar(&s.RequestTimeout, "request-timeout", s.RequestTimeout, "how long a client may take to send a request")
	flags.DurationVar(&s.IdleTimeout, "idle-timeout", s.IdleTimeout, "how long a client may neither ask nor read")
	flags.DurationVar(&s.PeerTimeout, "peer-timeout", s.PeerTimeout, "give up on a sibling or shield after this long without a byte")
	return &s
}

// roomFlag is a size for which 0 means no room. edge.Settings would take it for the default.
type roomFlag struct{ *units.Bytes }

func (f roomFlag) Set(text string) error {
	err := f.Bytes.Set(text)
	*f.Bytes = max(*f.Bytes, 1)
	return err
}
