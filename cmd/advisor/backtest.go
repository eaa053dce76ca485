package main

import (
	"errors"
	"log/slog"
	"os"
	"path/filepath"
	"runtime/debug"
	"strconv"
	"time"

	"github.com/schollz/progressbar/v3"
	"github.com/spf13/cobra"
	"golang.org/x/term"

	"cacheadvisor/internal/ingest/accesslog"
	"cacheadvisor/internal/offline/backtest"
	"cacheadvisor/internal/offline/safecsv"
	"cacheadvisor/internal/shared/cachepolicy"
	"cacheadvisor/internal/shared/catalog"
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
		Short: "Replay history, and see what you would have saved beside your cache",
		Long: "Replay access logs, or the input files in DIR, or both, with no services. The report compares the cache that\n" +
			"you run today with that cache warmed, and with an appliance in its place, and ends in a recommendation.\n" +
			"Each night sees only earlier days and the release calendar.",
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
	flags.StringVar(&b.plans, "plans", "", "write day,pop_id,title_id for all that our plans held to this `file`")
	flags.StringVar(&b.moves, "moves", "", "write at,pop_id,title_id,offset,action for all that the appliance added and dropped to this `file`")
	flags.Var((*units.Bytes)(&b.options.ChunkSize), "chunk-size",
		"replay renditions and large files in chunks of this size (default: 32 chunks to a rendition, and files in slices of 16 MiB)")
	b.options.Peak = backtest.DefaultPeak
	flags.Var(parsedFlag(&b.options.Peak, parsePeak), "peak", "local `hours` whose upstream traffic is reported as the peak")
	pricesFlags(flags, &b.options.Prices)
	flags.StringVar(&b.html, "html", "", "write a report with charts to this `file`")
	flags.Var((*units.Bytes)(&b.options.Capacity), "capacity", "give every PoP this much disk, in place of its own")
	flags.Float64SliceVar(&b.options.Sweep, "sweep", nil, "`multiples` of the capacity to try as well; 1 for none")
	flags.Lookup("sweep").DefValue = "0.5,0.8,1.2,1.5,2"
	flags.Float64Var(&b.options.PlanShare, "plan-share", cachepolicy.DefaultPlanShare, "`share` of a disk for the plan when LRU runs beside it")
	b.options.WarmUp = flags.Int("warm-up", backtest.WarmUpDays, "first `days` to leave unscored; unless it is set, a history under eight weeks spares a quarter")
	forecastFlags(flags, &b.options.Options)
	b.reading.AddFlags(flags)
	b.reading.Reading.AddFlags(flags)
	b.clickHouse.addFlags(cmd, "clickhouse-", "so that there are eight weeks")
	b.asJSON = cli.JSONFlag(cmd)
	return cmd
}

func (b *backtestCommand) run(cmd *cobra.Command, paths []string) error {
	if !cmd.Flags().Changed("warm-up") {
		b.options.WarmUp = nil
	}
	b.reading.Reading.Note = func(message string) { cmd.PrintErrln("warning:", cli.Printable(message)) }
	data, err := backtest.Load(cmd.Context(), paths, cmd.InOrStdin(), b.reading)
	if err != nil {
		return err
	}
	if err := b.clickHouse.addTo(cmd.Context(), &data); err != nil {
		return err
	}
	if os.Getenv("GOGC") == "" {
		// The replayed caches are large and hold few pointers, so collecting often costs little.
		debug.SetGCPercent(30)
	}
	b.options.OnProgress = nightsProgress()
	result, err := b.replay(cmd, data)
	if err != nil {
		return err
	}
	if err := printResult(cmd, *b.asJSON, result, result.Print); err != nil || b.html == "" {
		return err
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

type csvFile struct {
	*safecsv.Writer
	file *os.File
}

func createCSV(path string, header ...string) (csvFile, error) {
	file, err := os.Create(path)
	if err != nil {
		return csvFile{}, err
	}
	f := csvFile{safecsv.NewWriter(file), file}
	return f, f.Write(header...)
}

func (f csvFile) close() error { return errors.Join(f.Flush(), f.file.Close()) }

func (f csvFile) writePlan(day catalog.Day, popID string, titleIDs []string) error {
	date := day.String()
	for _, id := range titleIDs {
		if err := f.Write(date, popID, id); err != nil {
			return err
		}
	}
	return nil
}

func (f csvFile) writeMove(m backtest.Move) error {
	action := "drop"
	if m.Added {
		action = "add"
	}
	return f.Write(strconv.FormatInt(m.At, 10), m.PoPID, m.TitleID, strconv.FormatInt(m.Offset, 10), action)
}

// nightsProgress reports on a run once it proves long: with a bar on a
// terminal, and with a log line now and then elsewhere.
func nightsProgress() func(done, nights int) {
	const barDelay, logEvery = time.Second, 10 * time.Second
	var bar *progressbar.ProgressBar
	last := time.Now()
	terminal := term.IsTerminal(int(os.Stderr.Fd()))
	return func(done, nights int) {
		switch {
		case bar != nil:
			_ = bar.Set(done) // a bar that cannot be drawn is no reason to stop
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
