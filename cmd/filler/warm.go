package main

import (
	"errors"
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"cacheadvisor/internal/appliance/warm"
	"cacheadvisor/internal/shared/cli"
	"cacheadvisor/internal/shared/origin"
)

func newWarmCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "warm",
		Short: "Fill and purge an HTTP cache that you already run, such as nginx or Varnish",
		Long: "Requests each planned file through the cache, as a viewer would, and checks that it stayed.\n" +
			"--store holds only the record of what was warmed, and --listen serves only health and metrics.",
		Example: "  filler warm --appliance ams-1 --store /var/lib/filler --cache http://127.0.0.1:8080 --host video.example.com",
		Args:    cobra.NoArgs,
	}
	common, flags := addApplianceFlags(cmd), cmd.Flags()
	var config warm.Config
	flags.StringVar(&config.URL, "cache", "", "`URL` of the cache, with any path that viewers put before catalogue paths")
	flags.StringSliceVar(&config.Hosts, "host", nil, "the Host that viewers send; of several `names`, the first is warmed and all are purged")
	flags.Var(origin.HeaderFlag(&config.Header), "cache-header", "`header` for every request to the cache, as 'Name: value' or @file; may be repeated")
	cli.Env(flags, "cache-header", "ADVISOR_CACHE_HEADER")
	flags.StringVar(&config.CAFile, "cache-ca", "", "PEM `file` of the certificates to trust at the cache")
	flags.DurationVar(&config.StallTimeout, "cache-timeout", 30*time.Second, "give up on a request after this long without a byte")
	flags.StringVar(&config.StatusHeader, "status-header", "", "`name` of the header in which the cache says HIT or MISS (default: the usual ones)")
	flags.StringVar(&config.PurgeMethod, "purge-method", "PURGE", "HTTP `method` that removes an object from the cache")
	checkAt := flags.String("check-at", "16:00", "the PoP's local `time` at which every warmed file is checked; choose one before the peak")
	flags.DurationVar(&config.SpotCheckInterval, "spot-check-interval", time.Hour, "how often to check one file of each rendition; 0 for never")

	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		if config.URL == "" {
			return errors.New("--cache is required: the URL at which this machine reaches the cache")
		}
		at, err := time.Parse("15:04", *checkAt)
		if err != nil {
			return fmt.Errorf("--check-at %q is not a time such as 16:00", *checkAt)
		}
		config.CheckAt = 60*at.Hour() + at.Minute()
		return common.run(cmd.Context(), config.Backend)
	}
	return cmd
}
