// Package cli is what the programs have in common: start-up, settings from the
// environment, and results as a table or as JSON.
package cli

import (
	"context"
	"fmt"
	"log/slog"
	"os"
	"os/signal"
	"runtime/debug"
	"syscall"
	_ "time/tzdata" // PoPs name their zones, and small images have no zoneinfo.

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
)

const envAnnotation = "env"

// Main runs a program and returns its exit code. The first SIGINT or SIGTERM
// cancels the command's context; a second one ends the process at once.
func Main(root *cobra.Command) int {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	context.AfterFunc(ctx, stop)

	var level slog.LevelVar
	slog.SetDefault(slog.New(slog.NewTextHandler(os.Stderr, &slog.HandlerOptions{Level: &level})))
	verbose := root.PersistentFlags().BoolP("verbose", "v", false, "log in more detail")
	root.PersistentPreRunE = func(cmd *cobra.Command, _ []string) error {
		if *verbose {
			level.Set(slog.LevelDebug)
		}
		return applyEnv(cmd.Flags())
	}
	root.Version = version()
	root.SilenceErrors, root.SilenceUsage = true, true
	root.SetFlagErrorFunc(func(cmd *cobra.Command, err error) error {
		return fmt.Errorf("%w (see '%s --help')", err, cmd.CommandPath())
	})
	if err := root.ExecuteContext(ctx); err != nil {
		fmt.Fprintf(os.Stderr, "%s: %v\n", root.Name(), err)
		return 1
	}
	return 0
}

// version is the tag or commit that the Go toolchain stamped on the binary.
func version() string {
	if build, ok := debug.ReadBuildInfo(); ok && build.Main.Version != "" {
		return build.Main.Version
	}
	return "unknown"
}

// Env lets an environment variable stand in for a flag that is not given. It is
// read after parsing, so that --help never prints a secret as a default.
func Env(flags *pflag.FlagSet, flag, variable string) {
	f := flags.Lookup(flag)
	f.Usage += " [$" + variable + "]"
	f.Annotations = map[string][]string{envAnnotation: {variable}}
}

func applyEnv(flags *pflag.FlagSet) (err error) {
	flags.VisitAll(func(f *pflag.Flag) {
		for _, variable := range f.Annotations[envAnnotation] {
			value := os.Getenv(variable)
			if f.Changed || value == "" || err != nil {
				continue
			}
			if setErr := f.Value.Set(value); setErr != nil {
				err = fmt.Errorf("$%s: %w", variable, setErr)
			}
		}
	})
	return err
}
