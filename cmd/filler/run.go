package main

import (
	"context"
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"cacheadvisor/internal/appliance"
	"cacheadvisor/internal/appliance/refill"
	"cacheadvisor/internal/appliance/store"
	"cacheadvisor/internal/shared/origin"
	"cacheadvisor/internal/shared/units"
)

func newRunCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "run --appliance ID --store DIR --origin URL",
		Short: "Run a cache server that follows the advisor's plan",
		Long: `Run a cache server that follows the advisor's plan.

It fills the planned files into --store, keeps the misses that are worth keeping, enforces
purges, and serves each file at its catalogue path. It serves nothing until it has reached
the advisor. --listen also serves /healthz, /readyz and /metrics.`,
		Example: "  filler run --appliance ams-1 --store /srv/cache --origin https://origin.example.com --listen :8080",
		Args:    cobra.NoArgs,
	}
	common := addApplianceFlags(cmd)
	flags := cmd.Flags()
	settings := edgeFlags(flags)
	refillConfig := refillFlags(flags)
	var originConfig origin.Config
	originConfig.AddFlags(flags)
	primary := flags.String("origin", "", "where the content is: an http, https or s3 `URL`, or a folder")
	fallbacks := flags.StringArray("fallback-origin", nil, "`URL` or folder to try when the origin fails; may be repeated")
	scrub := store.Scrub{BytesPerSecond: store.DefaultScrubBytesPerSecond}
	flags.Var((*units.Bytes)(&scrub.BytesPerSecond), "scrub-rate", "bytes a second at which stored files are read and checked again")
	flags.DurationVar(&scrub.CheckInterval, "check-interval", store.DefaultCheckInterval, "pause between searches for deleted or altered files")

	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		if *primary == "" {
			return errors.New("--origin is required: an http, https or s3 URL, or a folder")
		}
		var origins []origin.Origin
		for _, location := range append([]string{*primary}, *fallbacks...) {
			o, err := origin.New(location, originConfig)
			if err != nil {
				return fmt.Errorf("open the origin: %w", err)
			}
			defer o.Close()
			origins = append(origins, o)
		}
		refiller, err := refill.New(*refillConfig)
		if err != nil {
			return err
		}
		defer refiller.Close()
		// Viewers who are held during an outage must not delay a shutdown.
		context.AfterFunc(cmd.Context(), refiller.Close)
		edge := appliance.Edge{Origins: origins, Settings: *settings, Scrub: scrub, Refiller: refiller}
		return common.run(cmd.Context(), edge.Backend)
	}
	return cmd
}
