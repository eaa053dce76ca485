// Package cli is what the two programs have in common: start-up, settings from
// flags, the environment and a file, help, and results as a table or as JSON.
package cli

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"os/signal"
	"path/filepath"
	"syscall"
	_ "time/tzdata" // PoPs name their zones, and small images have no zoneinfo.

	"github.com/spf13/cobra"
)

// settingsFolder is where the packages install each program's settings file.
const settingsFolder = "/etc/cacheadvisor"

// Main runs a program and returns its exit code. The first SIGINT or SIGTERM
// cancels the command's context; a second one ends the process at once.
func Main(root *cobra.Command) int {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	context.AfterFunc(ctx, stop)

	err := execute(ctx, root, filepath.Join(settingsFolder, root.Name()+".conf"))
	if err != nil {
		fmt.Fprintf(os.Stderr, "%s: %v\n", root.Name(), err)
		return 1
	}
	return 0
}

// execute adds what every program has to its commands, and runs the one that was named.
func execute(ctx context.Context, root *cobra.Command, defaultFile string) error {
	var level slog.LevelVar
	slog.SetDefault(slog.New(slog.NewTextHandler(os.Stderr, &slog.HandlerOptions{Level: &level})))
	verbose := root.PersistentFlags().BoolP("verbose", "v", false, "log in more detail")
	file := root.PersistentFlags().String(configFlag, defaultFile, "settings `file`, with lines such as 'flag-name = value'")

	// The installed file holds secrets, so most users may not read it. That must not stop
	// them from running a backtest, but it may be why another command fails.
	var unreadable error
	root.PersistentPreRunE = func(cmd *cobra.Command, _ []string) error {
		if err := applyEnvironment(cmd.Flags()); err != nil {
			return err
		}
		settings, err := readSettings(*file)
		isDefault := !cmd.Flags().Changed(configFlag)
		switch {
		case isDefault && errors.Is(err, fs.ErrPermission):
			unreadable = err
		case isDefault && errors.Is(err, fs.ErrNotExist):
		case err != nil:
			return err
		}
		if err := settings.apply(cmd); err != nil {
			return err
		}
		if *verbose {
			level.Set(slog.LevelDebug)
		}
		return nil
	}

	nameVariables(root)
	setUpHelp(root)
	root.Version = version()
	root.SilenceErrors = true
	root.SilenceUsage = true
	root.SetFlagErrorFunc(func(cmd *cobra.Command, err error) error {
		return fmt.Errorf("%w (see '%s --help')", err, cmd.CommandPath())
	})
	err := root.ExecuteContext(ctx)
	if err != nil && unreadable != nil {
		return fmt.Errorf("%w\nThe installed settings were not used: %w", err, unreadable)
	}
	return err
}

// forEachCommand visits a command and all the commands under it.
func forEachCommand(cmd *cobra.Command, visit func(*cobra.Command)) {
	visit(cmd)
	for _, child := range cmd.Commands() {
		forEachCommand(child, visit)
	}
}
