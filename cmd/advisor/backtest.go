package main

import (
	"errors"
	"log/slog"
	"os"
	"path/filepath"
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
)

type backtestCommand struct {
	options     backtest.Options
	reading     accesslog.Options
	plans, html string
	asJSON      *bool
}

func newBacktestCommand() *cobra.Command {
	b := &backtestCommand{}
	cmd := &cobra.Command{
		Use:   "backtest DIR | LOG...",
		Short: "Replay history, and see what nightly plans would have saved",
		Long: "Replay the input files in DIR, or access logs, or both, night by night and with no services. Each night sees\n" +
			"only earlier days and the release calendar. Our plans are scored beside simpler placements and perfect foresight.",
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
	flags.StringVar(&b.html, "html", "", "write a report with charts to this `file`")
	flags.Var((*units.Bytes)(&b.options.Capacity), "capacity", "give every PoP this much disk, in place of its own")
	flags.Float64SliceVar(&b.options.Sweep, "sweep", nil, "`multiples` of the capacity to try as well; 1 for none")
	flags.Lookup("sweep").DefValue = "0.5,0.8,1.2,1.5,2"
	flags.Float64Var(&b.options.PlanShare, "plan-share", cachepolicy.DefaultPlanShare, "`share` of a disk for the plan when LRU runs beside it")
	b.options.WarmUp = flags.Int("warm-up", backtest.WarmUpDays, "first `days` to leave unscored; unless it is set, a short history spares a quarter")
	forecastFlags(flags, &b.options.Options)
	b.reading.AddFlags(flags)
	b.reading.Reading.AddFlags(flags)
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

// replay runs the backtest, and writes the plans as they come.
func (b *backtestCommand) replay(cmd *cobra.Command, data backtest.Data) (_ *backtest.Result, err error) {
	if b.plans == "" {
		return backtest.Run(cmd.Context(), data, b.options)
	}
	file, err := os.Create(b.plans)
	if err != nil {
		return nil, err
	}
	w := safecsv.NewWriter(file)
	defer func() { err = errors.Join(err, w.Flush(), file.Close()) }()
	if err := w.Write("day", "pop_id", "title_id"); err != nil {
		return nil, err
	}
	b.options.OnPlan = func(day catalog.Day, popID string, titleIDs []string) error {
		date := day.String()
		for _, id := range titleIDs {
			if err := w.Write(date, popID, id); err != nil {
				return err
			}
		}
		return nil
	}
	return backtest.Run(cmd.Context(), data, b.options)
}

// nightsProgress reports on a run once it proves long: with a bar on a
// terminal, and with a log line now and then elsewhere.
func nightsProgress() func(done, nights int) {
	const barDelay, logEvery = time.Second, 10 * time.Second
	var bar *progressbar.ProgressBar
	last, terminal := time.Now(), term.IsTerminal(int(os.Stderr.Fd()))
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
