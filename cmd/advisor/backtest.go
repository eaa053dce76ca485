package main

import (
	"errors"
	"log/slog"
	"os"
	"path/filepath"
	"runtime/debug"
	"time"

	"github.com/schollz/progressbar/v3"
	"github.com/spf13/cobra"
	"golang.org/x/term"

	"cacheadvisor/internal/ingest/accesslog"
	"cacheadvisor/internal/offline/backtest"
	"cacheadvisor/internal/shared/cachepolicy"
	"cacheadvisor/internal/shared/cli"
	"cacheadvisor/internal/shared/units"
	"cacheadvisor/internal/shared/window"
)

type backtestCommand struct {
	options            backtest.Options
	reading            accesslog.Options
	clickHouse         clickHouseDays
	plans, moves, html string
	asJSON             *bool
}

func newBacktestCommand() *cobra.Command {
	b := &backtestCommand{}
	cmd := &cobra.Command{
		Use:   "backtest DIR | [POP=]LOGS...",
		Short: "Replay your logs, and show what you would have saved",
		Long: `Replay access logs, the input files in DIR, or both. This needs no Postgres or Kafka.

The report compares the cache that you run today, that cache with 'filler warm' beside it,
and 'filler run' in its place. It ends with a recommendation. Each night's plan sees only
earlier days and the release calendar.`,
		Example: "  advisor backtest /var/log/nginx --capacity 2TB --html report.html\n" +
			"  advisor backtest ams=logs/ams fra=logs/fra --capacity 2TB --price-per-mbps 0.4",
		Args: func(_ *cobra.Command, args []string) error {
			if len(args) == 0 {
				return errors.New("name a folder of input files, or access logs")
			}
			return nil
		},
		RunE: b.run,
	}
	flags := cmd.Flags()
	flags.StringVar(&b.plans, "plans", "", "write the titles of each day's plan to this CSV `file`, as day,pop_id,title_id")
	flags.StringVar(&b.moves, "moves", "", "write each chunk that the appliance added or dropped to this CSV `file`, as at,pop_id,title_id,offset,action")
	flags.Var((*units.Bytes)(&b.options.ChunkSize), "chunk-size",
		"replay renditions and large files in chunks of this size (default: 32 chunks to a rendition, and files in slices of 16 MiB)")
	b.options.Peak = backtest.DefaultPeak
	flags.Var(parsedFlag(&b.options.Peak, parsePeak), "peak", "local `hours` whose upstream traffic is reported as the peak")
	pricesFlags(flags, &b.options.Prices)
	flags.StringVar(&b.html, "html", "", "write a report with charts to this `file`")
	flags.Var((*units.Bytes)(&b.options.Capacity), "capacity", "size of the cache in each PoP (default: as the pops file says, or a tenth of the requested content)")
	flags.Float64SliceVar(&b.options.Sweep, "sweep", nil, "`multiples` of the capacity to try as well; give 1 to try no others")
	flags.Lookup("sweep").DefValue = "0.5,0.8,1.2,1.5,2"
	flags.Float64Var(&b.options.PlanShare, "plan-share", cachepolicy.DefaultPlanShare, "`share` of a disk for the plan when LRU runs beside it")
	b.options.WarmUp = flags.Int("warm-up", backtest.WarmUpDays,
		"`days` at the start that are not scored; without this flag, a history under eight weeks uses its first quarter")
	forecastFlags(flags, &b.options.Options)
	b.reading.AddFlags(flags)
	b.reading.Reading.AddFlags(flags)
	b.clickHouse.addFlags(cmd, "clickhouse-", "eight weeks before the last")
	b.asJSON = cli.JSONFlag(cmd)
	return cmd
}

func (b *backtestCommand) run(cmd *cobra.Command, paths []string) error {
	if !cmd.Flags().Changed("warm-up") {
		b.options.WarmUp = nil
	}
	b.reading.Reading.Note = warnOn(cmd)
	data, err := backtest.Load(cmd.Context(), paths, cmd.InOrStdin(), b.reading)
	if err != nil {
		return err
	}
	if err := b.clickHouse.addTo(cmd.Context(), &data); err != nil {
		return err
	}
	if os.Getenv("GOGC") == "" {
		// The replayed caches are large and hold few pointers, so collecting often costs little.
		const gcPercent = 30
		debug.SetGCPercent(gcPercent)
	}
	b.options.OnProgress = nightsProgress()
	result, err := b.replay(cmd, data)
	if err != nil {
		return err
	}
	if err := printResult(cmd, *b.asJSON, result, result.Print); err != nil {
		return err
	}
	if b.html == "" {
		return nil
	}
	name, err := filepath.Abs(paths[0])
	if err != nil {
		return err
	}
	return result.Page(filepath.Base(name)).WriteFile(b.html)
}

func parsePeak(text string) (window.Window, error) {
	peak, err := window.Parse(text)
	if err == nil && peak.Always() {
		err = errors.New("the peak must be a part of the day, such as 20:00-24:00")
	}
	return peak, err
}

// replay runs the backtest, and writes the plans and the moves as they come.
func (b *backtestCommand) replay(cmd *cobra.Command, data backtest.Data) (_ *backtest.Result, err error) {
	if b.plans != "" {
		plans, createErr := createCSV(b.plans, "day", "pop_id", "title_id")
		if createErr != nil {
			return nil, createErr
		}
		defer func() { err = errors.Join(err, plans.close()) }()
		b.options.OnPlan = plans.writePlan
	}
	if b.moves != "" {
		moves, createErr := createCSV(b.moves, "at", "pop_id", "title_id", "offset", "action")
		if createErr != nil {
			return nil, createErr
		}
		defer func() { err = errors.Join(err, moves.close()) }()
		b.options.OnMove = moves.writeMove
	}
	return backtest.Run(cmd.Context(), data, b.options)
}

// nightsProgress returns a function that reports the progress of a long replay. It draws
// a bar on a terminal, and writes a log line now and then elsewhere.
func nightsProgress() func(done, nights int) {
	const (
		barDelay = time.Second
		logEvery = 10 * time.Second
	)
	var bar *progressbar.ProgressBar
	last := time.Now()
	terminal := term.IsTerminal(int(os.Stderr.Fd()))
	return func(done, nights int) {
		switch {
		case bar != nil:
			_ = bar.Set(done) // The replay goes on even if the bar cannot be drawn.
		case terminal && time.Since(last) > barDelay && done < nights:
			bar = progressbar.NewOptions(nights, progressbar.OptionSetWriter(os.Stderr),
				progressbar.OptionSetDescription("replaying nights"), progressbar.OptionShowCount(),
				progressbar.OptionThrottle(100*time.Millisecond), progressbar.OptionClearOnFinish())
		case !terminal && time.Since(last) > logEvery:
			last = time.Now()
			slog.Info("replaying", "night", done, "of", nights)
		}
	}
}
