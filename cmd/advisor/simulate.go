package main

import (
	"encoding/json"
	"fmt"
	"io"
	"log/slog"
	"os"
	"strings"

	"github.com/spf13/cobra"

	"cacheadvisor/internal/ingest/records"
	"cacheadvisor/internal/offline/simulate"
	"cacheadvisor/internal/offline/trace"
	"cacheadvisor/internal/shared/cachepolicy"
	"cacheadvisor/internal/shared/catalog"
	"cacheadvisor/internal/shared/cli"
	"cacheadvisor/internal/shared/units"
)

// simulateFlags are the settings of one simulation.
type simulateFlags struct {
	source         trace.Source
	config         simulate.Config
	capacities     []string
	releases, html string
}

func newSimulateCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "simulate TRACE...",
		Short: "Replay a trace of requests through classic cache policies",
		Long: `Replay a trace through every combination of policy, capacity and alpha.
To judge Cache Advisor itself, use 'advisor backtest'.

A trace is an access log, a table, or a file in libCacheSim's oracleGeneral format, and may
be compressed. A table needs object_id, and either size_bytes or an inclusive first_byte and
last_byte. It may also have time and title_id.

--plan-share gives a fixed part of the cache to the nightly planner, which sees only earlier
days but knows the whole catalogue. Its fills are reported separately, as plan_fill_bytes.
In the JSON, ingress_ratio is the filled bytes divided by the bytes that were not redirected.

Memory follows the objects held, not the length of the trace. However, a capacity in percent,
--plan-share, belady and psychic read the trace twice, so they need a file and remember every
distinct chunk.

A run takes at most 4,096 combinations, and objects of at most 10 TB. The policy optimal takes
50,000 chunk requests, and --plan-share takes 3,660 days and 200,000 titles.`,
		Example: "  advisor simulate traffic.csv --policy lru,xlru,cafe --capacity 10GB,50GB --alpha 1,2 --html report.html",
		Args:    cli.MinimumArgs(1),
	}
	f := addSimulateFlags(cmd)
	asJSON := cli.JSONFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, paths []string) error {
		f.source.Paths = paths
		if err := f.complete(); err != nil {
			return err
		}
		results, err := simulate.Run(cmd.Context(), f.source, f.config)
		if err != nil {
			return err
		}
		write := simulate.WriteTable
		if *asJSON {
			write = printJSONLines
		}
		if err := write(cmd.OutOrStdout(), results); err != nil {
			return err
		}
		if f.html == "" {
			return nil
		}
		return simulate.Page(results, paths).WriteFile(f.html)
	}
	return cmd
}

func addSimulateFlags(cmd *cobra.Command) *simulateFlags {
	f := &simulateFlags{}
	flags := cmd.Flags()
	flags.StringVar(&f.source.Format, "format", "",
		"oracle-general, csv, combined, varnishncsa, cloudfront, json, or a server's log `format` string (default: detect it)")
	flags.StringToStringVar(&f.source.LogFields, "log-field", nil, "an access log's own name for a field, as `field=name`")
	flags.StringSliceVar(&f.config.Policies, "policy", []string{"lru", cachepolicy.Default},
		"`names` of the policies to run, from: "+strings.Join(append(cachepolicy.Names(), simulate.Optimal), ", "))
	flags.StringSliceVar(&f.capacities, "capacity", []string{"1%", "5%", "10%", "25%"}, "`sizes` of the cache, or percentages of the trace's distinct bytes")
	flags.Float64SliceVar(&f.config.Alphas, "alpha", []float64{cachepolicy.DefaultAlpha}, "`ratios` of the cost of filling a byte to that of redirecting one")
	flags.Float64SliceVar(&f.config.PlanShares, "plan-share", nil, "`shares` of the cache, from 0 to 1, that follow the nightly plan")
	// pflag would print these defaults as lists with six decimals.
	flags.Lookup("alpha").DefValue = fmt.Sprint(cachepolicy.DefaultAlpha)
	flags.Lookup("plan-share").DefValue = ""
	flags.StringVar(&f.releases, "releases", "", "releases `file` for the nightly plan")
	flags.Var(&f.config.WarmUp, "warm-up", "start of the trace to replay without counting, such as 100000 or 15d")
	flags.Var((*units.Bytes)(&f.source.ChunkBytes), "chunk-size", "divide objects into chunks (default: 2MB for byte ranges, and whole objects stay whole)")
	flags.StringVar(&f.html, "html", "", "`file` to write a report with charts to")
	f.source.AddFlags(flags)
	f.source.Note = func(message string) { slog.Warn(message) }
	return f
}

// complete parses the capacities and reads the releases file into the configuration.
func (f *simulateFlags) complete() (err error) {
	for _, text := range f.capacities {
		capacity, err := simulate.ParseCapacity(text)
		if err != nil {
			return fmt.Errorf("--capacity: %w", err)
		}
		f.config.Capacities = append(f.config.Capacities, capacity)
	}
	if f.releases != "" {
		f.config.Releases, err = readReleases(f.releases, f.source.Options)
	}
	return err
}

func readReleases(path string, options records.Options) ([]catalog.Release, error) {
	content, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer content.Close()
	file, err := records.Open(records.KindReleases, path, content, options)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	return records.Collect(file.Releases())
}

func printJSONLines(w io.Writer, results []simulate.Result) error {
	for _, result := range results {
		if err := json.NewEncoder(w).Encode(result); err != nil {
			return err
		}
	}
	return nil
}
