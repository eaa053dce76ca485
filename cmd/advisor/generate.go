package main

import (
	"bytes"
	"os"

	"github.com/spf13/cobra"

	"cacheadvisor/internal/offline/synth"
	"cacheadvisor/internal/shared/units"
)

func newGenerateCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "generate",
		Short: "Print a synthetic trace of video traffic, as CSV for 'advisor simulate'",
		Long: `Print a synthetic trace of video traffic, as CSV for 'advisor simulate'.
The same flags always give the same trace.

Titles have Zipf popularity. A release opens at 30 times its lasting popularity, and then
fades. Arrivals peak at 21:00 UTC. Three viewers in ten watch to the end, and the others
stop after a quarter of the title on average.`,
		Example: "  advisor generate --releases releases.csv > traffic.csv",
		Args:    cobra.NoArgs,
	}
	config := synth.DefaultConfig()
	flags := cmd.Flags()
	flags.Uint64Var(&config.Seed, "seed", config.Seed, "`number` that seeds all randomness")
	flags.IntVar(&config.Days, "days", config.Days, "length of the trace, in `days`")
	flags.IntVar(&config.Titles, "titles", config.Titles, "`number` of titles on the first day")
	flags.IntVar(&config.ReleasesPerDay, "releases-per-day", config.ReleasesPerDay, "`number` of titles added on each later day")
	flags.IntVar(&config.ViewsPerDay, "views-per-day", config.ViewsPerDay, "mean `number` of viewers in a day")
	flags.Float64Var(&config.Zipf, "zipf", config.Zipf, "`exponent` of the popularity curve")
	flags.Var((*units.Bytes)(&config.TitleBytes), "title-size", "median size of a title")
	releases := flags.String("releases", "", "`file` to write the release calendar to")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		traffic, err := synth.New(config)
		if err != nil {
			return err
		}
		if *releases != "" {
			var calendar bytes.Buffer
			if err := traffic.WriteReleases(&calendar); err != nil {
				return err
			}
			if err := os.WriteFile(*releases, calendar.Bytes(), 0o644); err != nil {
				return err
			}
		}
		return traffic.WriteTrace(cmd.Context(), cmd.OutOrStdout())
	}
	return cmd
}
