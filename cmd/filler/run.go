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
		Use:     "run",
		Short:   "Fill, purge and serve this appliance's own store",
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
	flags.DurationVar(&scrub.CheckInterval, "check-interval", store.DefaultCheckInterval, "rest between searches for deleted or altered files")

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
		context.AfterFunc(cmd.Context(), refiller.Close) // held viewers must not delay a shutdown
		return common.run(cmd.Context(), appliance.Edge{Origins: origins, Settings: *settings, Scrub: scrub, Refiller: refiller}.Backend)
	}
	return cmd
}
