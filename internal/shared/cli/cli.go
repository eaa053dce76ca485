// Package cli holds the command-line behaviour that advisor and filler share.
//
// Start at [Main], which runs a tree of cobra commands. It lets every flag be set by
// an environment variable (environment.go) or a settings file (settings.go), groups
// flags in the help (help.go), and rejects mistyped commands (arguments.go).
// Commands print their results with [Table] or [PrintJSON].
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

// execute adds the shared flags and checks to a program, and runs the command that was named.
func execute(ctx context.Context, root *cobra.Command, defaultFile string) error {
	var level slog.LevelVar
	slog.SetDefault(slog.New(slog.NewTextHandler(os.Stderr, &slog.HandlerOptions{Level: &level})))
	verbose := root.PersistentFlags().BoolP("verbose", "v", false, "log in more detail")
	file := root.PersistentFlags().String(configFlag, defaultFile, "settings `file`, with lines such as 'flag-name = value'")

	var unreadable error
	root.PersistentPreRunE = func(cmd *cobra.Command, _ []string) error {
		if err := applyEnvironment(cmd.Flags()); err != nil {
			return err
		}
		settings, err := readSettings(*file)
		isDefaultFile := !cmd.Flags().Changed(configFlag)
		switch {
		case isDefaultFile && errors.Is(err, fs.ErrPermission):
			// The installed file holds secrets, so most users may not read it. They can
			// still run a backtest, so this is reported only if the command fails.
			unreadable = err
		case isDefaultFile && errors.Is(err, fs.ErrNotExist):
			// A program that was not installed from a package has no settings file.
		case err != nil:
			return err
		}
		if err := settings.apply(cmd); err != nil {
			return err
		}
		if *verbose {
			level.Set(slog.LevelDebug)
		}
		return checkRequiredFlags(cmd)
	}

	rejectUnknownSubcommands(root)
	nameVariables(root)
	setUpHelp(root)
	root.Version = version()
	root.SilenceErrors = true
	root.SilenceUsage = true
	root.SetFlagErrorFunc(pointToHelp)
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
