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
		Args:  cobra.MinimumNArgs(1),
	}
	v := outage.DefaultEvaluation()
	flags := cmd.Flags()
	asJSON := cli.JSONFlag(cmd)
	var defaultWeights []string
	for _, w := range v.Weights {
		defaultWeights = append(defaultWeights, w.String())
	}
	weights := flags.StringArray("weights", defaultWeights, "costs of a second of `STALL,LATENCY,LOSS`; repeat for several sets")
	model := flags.String("model", "", "model `file` to use in place of the shipped one")
	flags.DurationSliceVar(&v.Outages, "outage", v.Outages, "`durations` of outage")
	flags.DurationSliceVar(&v.Thresholds, "threshold", v.Thresholds, "`durations` to try for the threshold policy")
	flags.Float64SliceVar(&v.LinkMbps, "link-mbps", v.LinkMbps, "mean `rates` to scale each trace to, for a 4 Mb/s stream; 0 is as recorded")
	flags.Lookup("link-mbps").DefValue = fmt.Sprint(v.LinkMbps) // pflag would print six decimals.
	flags.IntVar(&v.Repeats, "repeats", v.Repeats, "`number` of outages for each trace, link and length")
	flags.Uint64Var(&v.Seed, "seed", v.Seed, "`number` that seeds the placing of the outages")
	cmd.RunE = func(cmd *cobra.Command, paths []string) (err error) {
		v.Weights = make([]decide.Weights, len(*weights))
		for i, text := range *weights {
			if err := v.Weights[i].Set(text); err != nil {
				return fmt.Errorf("--weights: %w", err)
			}
		}
		v.Model, err = decide.LoadModel(*model)
		if err != nil {
			return err
		}
		traces, err := outage.ReadTraces(paths)
		if err != nil {
			return err
		}
		scores, err := v.Run(cmd.Context(), traces)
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
