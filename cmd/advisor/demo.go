package main

import (
	"log/slog"

	"github.com/spf13/cobra"

	"cacheadvisor/internal/offline/demo"
)

func newDemoCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "demo",
		Short: "Do the whole job on generated data, with no set-up",
		Long: `Start the embedded stack, import generated viewing, plan tomorrow, fill four
appliances and purge a title. Then keep serving, to a generated audience.`,
		Args: cobra.NoArgs,
	}
	var config demo.Config
	flags := cmd.Flags()
	flags.StringVar(&config.Dir, "dir", "", "`folder` to keep the data in; an earlier demo there is erased (default: a temporary one)")
	flags.BoolVar(&config.Once, "once", false, "exit at the end of the story")
	flags.StringVar(&config.Listen, "listen", "", "loopback `address` of the control plane (default: a free port)")
	postgresBinFlag(cmd, &config.PostgresBin)

	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		// The services' routine logs would bury the story.
		if !slog.Default().Enabled(cmd.Context(), slog.LevelDebug) {
			slog.SetDefault(slog.New(slog.NewTextHandler(cmd.ErrOrStderr(), &slog.HandlerOptions{Level: slog.LevelWarn})))
		}
		return demo.Run(cmd.Context(), config, cmd.OutOrStdout())
	}
	return cmd
}
