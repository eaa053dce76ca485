package main

import (
	"encoding/json"
	"fmt"
	"io"
	"log/slog"
	"os"

	"github.com/spf13/cobra"

	"cacheadvisor/internal/appliance/refill/decide"
	"cacheadvisor/internal/offline/outage"
	"cacheadvisor/internal/shared/cli"
)

func newRefillCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "refill",
		Short: "Train and measure the policies that refill a live stream after an outage",
	}
	cmd.AddCommand(newRefillTrainCommand(), newRefillEvaluateCommand())
	return cmd
}

func newRefillTrainCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "train [TRACES...] --output FILE",
		Short: "Train a refill model on throughput traces, or on generated ones",
	}
	output := cmd.Flags().String("output", "", "`file` to write the model to")
	steps := cmd.Flags().Int("steps", outage.DefaultSteps, "`number` of batches to learn from")
	seed := cmd.Flags().Uint64("seed", 1, "`number` that seeds all randomness")
	cobra.CheckErr(cmd.MarkFlagRequired("output"))
	cmd.RunE = func(cmd *cobra.Command, paths []string) (err error) {
		var traces []*outage.Trace
		if len(paths) > 0 {
			traces, err = outage.ReadTraces(paths)
			if err != nil {
				return err
			}
		}
		slog.Info("training", "steps", *steps, "recorded_traces", len(traces))
		model, err := outage.Train(cmd.Context(), traces, *steps, *seed)
		if err != nil {
			return err
		}
		text, err := json.Marshal(model)
		if err != nil {
			return err
		}
		return os.WriteFile(*output, append(text, '\n'), 0o644)
	}
	return cmd
}

func newRefillEvaluateCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "evaluate TRACES...",
		Short: "Score the refill policies on throughput traces, beside the exact optimum",
		Long: `Score the refill policies on throughput traces, beside the exact optimum.

A trace is a JSON list of {"duration_ms": 1000, "bandwidth_kbps": 4200}, of up to 64 MiB.
Folders are searched for .json files. Traces that the model was trained on are left out.`,
		Args: cli.MinimumArgs(1),
	}
	evaluation := outage.DefaultEvaluation()
	flags := cmd.Flags()
	asJSON := cli.JSONFlag(cmd)
	var defaultWeights []string
	for _, w := range evaluation.Weights {
		defaultWeights = append(defaultWeights, w.String())
	}
	weights := flags.StringArray("weights", defaultWeights, "costs of a second of stall, latency and lost video, as `STALL,LATENCY,LOSS`; may be repeated")
	model := flags.String("model", "", "model `file` to score (default: the shipped model)")
	flags.DurationSliceVar(&evaluation.Outages, "outage", evaluation.Outages, "`durations` of the outages to try")
	flags.DurationSliceVar(&evaluation.Thresholds, "threshold", evaluation.Thresholds, "`durations` to try for the threshold policy")
	flags.Float64SliceVar(&evaluation.LinkMbps, "link-mbps", evaluation.LinkMbps, "mean `rates` to scale each trace to, for a 4 Mb/s stream; 0 keeps the recorded rates")
	flags.Lookup("link-mbps").DefValue = fmt.Sprint(evaluation.LinkMbps) // pflag would print six decimals.
	flags.IntVar(&evaluation.Repeats, "repeats", evaluation.Repeats, "`number` of outages for each trace, link and length")
	flags.Uint64Var(&evaluation.Seed, "seed", evaluation.Seed, "`number` that seeds the placing of the outages")
	cmd.RunE = func(cmd *cobra.Command, paths []string) (err error) {
		evaluation.Weights = make([]decide.Weights, len(*weights))
		for i, text := range *weights {
			if err := evaluation.Weights[i].Set(text); err != nil {
				return fmt.Errorf("--weights: %w", err)
			}
		}
		evaluation.Model, err = decide.LoadModel(*model)
		if err != nil {
			return err
		}
		traces, err := outage.ReadTraces(paths)
		if err != nil {
			return err
		}
		scores, err := evaluation.Run(cmd.Context(), traces)
		if err != nil {
			return err
		}
		slog.Info("evaluated", "traces", scores[0].Traces, "left_out_as_training_data", len(traces)-scores[0].Traces)
		if *asJSON {
			return cli.PrintJSON(cmd.OutOrStdout(), scores)
		}
		return printRefillScores(cmd.OutOrStdout(), scores)
	}
	return cmd
}

func printRefillScores(w io.Writer, scores []outage.Score) error {
	table := cli.NewTable("WEIGHTS", "OUTAGE", "POLICY", "STALL (s)", "LATENCY (s)", "LOSS (s)", "QOE", "BELOW OPTIMUM")
	for _, s := range scores {
		table.Row(s.Weights.String(), fmt.Sprintf("%gs", s.OutageSeconds), s.Policy, s.Stall, s.Latency, s.Loss, s.QoE, s.Regret)
	}
	return table.Print(w)
}
