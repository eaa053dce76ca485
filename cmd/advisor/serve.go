package main

import (
	"log/slog"

	"github.com/spf13/cobra"

	"cacheadvisor/db"
	"cacheadvisor/internal/control/server"
	"cacheadvisor/internal/shared/bus"
	"cacheadvisor/internal/shared/cli"
	"cacheadvisor/internal/shared/protocol"
)

func newServeCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "serve",
		Short: "Run the control plane: schedule, events, API, steering and console",
		Long: `Run the control plane until stopped.

It plans each PoP every night, publishes plans and purges, records the appliances' reports,
and serves the API, steering and the console. You may run several on one database.`,
		Args: cobra.NoArgs,
	}
	var config server.Config
	var kafkaConfig bus.Config
	database := databaseFlag(cmd)
	flags := cmd.Flags()
	kafkaConfig.AddFlags(flags)
	config.TLS.AddFlags(flags)
	config.Steering.AddFlags(flags)
	flags.StringVar(&config.Listen, "listen", protocol.DefaultAddress, "`address` to listen on")
	flags.StringVar(&config.Token, "token", "", "the server's own `token`, which may write; it is required unless --listen is a loopback address")
	cli.Env(flags, "token", "ADVISOR_TOKEN")
	flags.BoolVar(&config.RequireSignedReports, "require-signed-reports", false,
		"reject unsigned reports even from appliances that have never signed; set it once every filler is upgraded")
	addBackgroundJobs := backgroundFlags(cmd)
	addViewFeed := viewFeedFlags(cmd)

	cmd.RunE = database.run(func(cmd *cobra.Command, store *db.DB, _ []string) error {
		ctx := cmd.Context()
		kafka, err := bus.Open(kafkaConfig)
		if err != nil {
			return err
		}
		defer kafka.Close()
		s, err := server.New(ctx, store, kafka, config)
		if err != nil {
			return err
		}
		addBackgroundJobs(s, store)
		addViewFeed(s, store, kafka)
		slog.Info("serving", "url", s.URL())
		return s.Run(ctx)
	})
	return cmd
}
