package main

import (
	"log/slog"

	"github.com/spf13/cobra"

	"cacheadvisor/internal/offline/demo"
)

func newDemoCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "demo",
		Short: "Plan, fill and purge on generated data, with no set-up",
		Long: `Start Postgres and a Kafka broker, import generated views, plan a night, fill four
appliances, purge a title and run a backtest. Then print the console's address, and serve
a generated audience until stopped.`,
		Args: cobra.NoArgs,
	}
	var config demo.Config
	flags := cmd.Flags()
	flags.StringVar(&config.Dir, "dir", "", "`folder` to keep the data in; an earlier demo there is erased (default: a temporary one)")
	flags.BoolVar(&config.Once, "once", false, "exit after the last step instead of serving an audience")
	flags.StringVar(&config.Listen, "listen", "", "loopback `address` of the control plane (default: a free port)")
	postgresBinFlag(cmd, &config.PostgresBin)

	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		// The services' routine log lines would hide the demo's own output.
		if !slog.Default().Enabled(cmd.Context(), slog.LevelDebug) {
			slog.SetDefault(slog.New(slog.NewTextHandler(cmd.ErrOrStderr(), &slog.HandlerOptions{Level: slog.LevelWarn})))
		}
		return demo.Run(cmd.Context(), config, cmd.OutOrStdout())
	}
	return cmd
}
