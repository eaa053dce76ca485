package main

import (
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"cacheadvisor/internal/offline/stack"
	"cacheadvisor/internal/shared/bus"
	"cacheadvisor/internal/shared/cli"
)

func newStackCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "stack --dir DIR",
		Short: "Run a local Postgres and Kafka broker, for trying the other commands",
		Long: `Run Postgres and a Kafka broker on free loopback ports until stopped.

Once both answer and the schema is up to date, DIR/env holds the settings that
the other commands need. The data stays in DIR for the next start.`,
		Example: "  advisor stack --dir ./stack &\n  until [ -f ./stack/env ]; do sleep 1; done\n  . ./stack/env",
		Args:    cobra.NoArgs,
	}
	var config stack.Config
	flags := cmd.Flags()
	flags.StringVar(&config.Dir, "dir", "", "`folder` for the data")
	flags.BoolVar(&config.NoSync, "no-sync", false, "skip fsync, which is faster, but lets a power cut destroy the data")
	flags.StringArrayVar(&config.PostgresSettings, "postgres-setting", nil, "Postgres parameter, as `name=value`; may be repeated")
	flags.StringVar(&config.TopicPrefix, "kafka-topic-prefix", bus.DefaultTopicPrefix, "start of every topic's `name`")
	cli.Env(flags, "kafka-topic-prefix", "ADVISOR_KAFKA_TOPIC_PREFIX")
	postgresBinFlag(cmd, &config.PostgresBin)

	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		if config.Dir == "" {
			return errors.New("name a folder for the data with --dir")
		}
		running, err := stack.Start(cmd.Context(), config)
		if err != nil {
			return err
		}
		fmt.Fprintf(cmd.OutOrStdout(), "PostgreSQL %s and a Kafka broker (%s) are ready. To use them:\n  . %s\n",
			running.PostgresVersion, running.KafkaBroker, stack.ShellWord(running.EnvFile))
		err = running.Wait(cmd.Context())
		return errors.Join(err, running.Stop())
	}
	return cmd
}

func postgresBinFlag(cmd *cobra.Command, dir *string) {
	cmd.Flags().StringVar(dir, "postgres-bin", "", "`folder` with initdb and postgres (default: the newest installed release)")
	cli.Env(cmd.Flags(), "postgres-bin", "ADVISOR_POSTGRES_BIN")
}
