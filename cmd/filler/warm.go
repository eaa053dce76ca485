package main

import (
	"errors"
	"fmt"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"cacheadvisor/internal/appliance/warm"
	"cacheadvisor/internal/shared/cli"
	"cacheadvisor/internal/shared/origin"
	"cacheadvisor/internal/shared/score"
)

const defaultStallTimeout = 30 * time.Second

func newWarmCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "warm --appliance ID --store DIR --cache URL",
		Short: "Fill and purge an HTTP cache that you already run: nginx, Varnish or Traffic Server",
		Long: `Request each planned file through the cache, as a viewer would, and check that the cache kept it.

With the shipped configurations the cache sends its misses to --listen, and the filler
fetches them from the origin unless a purge forbids it. Hits never reach the filler.
--listen also serves /healthz, /readyz and /metrics.

--store holds no content, only the record of what the cache has.`,
		Example: "  filler warm --appliance ams-1 --store /var/lib/filler --cache http://127.0.0.1:8080 --host video.example.com",
		Args:    cobra.NoArgs,
	}
	common := addApplianceFlags(cmd)
	flags := cmd.Flags()
	config := warmFlags(flags)
	defaultCheckAt := fmt.Sprintf("%02d:%02d", score.CheckMinute/60, score.CheckMinute%60)
	checkAt := flags.String("check-at", defaultCheckAt, "the PoP's local `time` at which every warmed file is checked; choose one before the peak")
	flags.DurationVar(&config.SpotCheckInterval, "spot-check-interval", time.Hour, "how often to check one file of each rendition; 0 means never")

	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		if config.Cache.URL == "" {
			return errors.New("--cache is required: the URL at which this machine reaches the cache")
		}
		at, err := time.Parse("15:04", *checkAt)
		if err != nil {
			return fmt.Errorf("--check-at %q is not a time such as 16:00", *checkAt)
		}
		config.CheckAt = 60*at.Hour() + at.Minute()
		if err := config.Check(); err != nil {
			return err
		}
		return common.run(cmd.Context(), config.Backend)
	}
	return cmd
}

// warmFlags adds the settings for the cache, its access log and its origin.
func warmFlags(flags *pflag.FlagSet) *warm.Config {
	config := &warm.Config{}
	flags.StringVar(&config.Cache.URL, "cache", "", "`URL` of this appliance's cache, with any path that viewers put before catalogue paths")
	flags.StringSliceVar(&config.Hosts, "host", nil, "host `names` that viewers request; the first is warmed, and all are purged")
	flags.StringVar(&config.BalancerURL, "balancer", "", "`URL` of a balancer that spreads files over the PoP's caches by a hash; files are warmed through it")

	flags.StringVar(&config.AccessLog, "access-log", "", "report demand and hits from this log `file` of the cache; viewers' addresses are not reported")
	config.LogFormat.AddFlags(flags)
	config.LogFormat.Zone = time.Local

	toCache := &config.Cache.Connection
	flags.Var(origin.HeaderFlag(&toCache.Header), "cache-header", "`header` for every request to the cache, as 'Name: value' or @file; may be repeated")
	cli.Env(flags, "cache-header", "ADVISOR_CACHE_HEADER")
	flags.StringVar(&toCache.CAFile, "cache-ca", "", "PEM `file` of the certificates to trust at the cache")
	flags.DurationVar(&toCache.StallTimeout, "cache-timeout", defaultStallTimeout, "give up on a request to the cache after this long without a byte")
	flags.StringVar(&config.Cache.StatusHeader, "status-header", "", "`name` of the header in which the cache says HIT or MISS "+
		"(default: the first of X-Cache-Status, X-Proxy-Cache, Cache-Status, X-Varnish, CF-Cache-Status and X-Cache)")
	flags.StringVar(&config.Cache.PurgeMethod, "purge-method", "PURGE", "HTTP `method` that removes an object from the cache")

	flags.Var(origin.HeaderFlag(&config.Origin.Header), "origin-header",
		"`header` for every miss that is fetched from the origin, as 'Name: value' or @file; may be repeated, and may set Host")
	cli.Env(flags, "origin-header", "ADVISOR_ORIGIN_HEADER")
	flags.StringVar(&config.Origin.CAFile, "origin-ca", "", "PEM `file` of the certificates to trust at the origin")
	flags.DurationVar(&config.Origin.StallTimeout, "origin-timeout", defaultStallTimeout, "give up on a miss after this long without a byte from the origin")
	return config
}
