package main

import (
	"fmt"
	"io"
	"os"
	"slices"

	"github.com/spf13/cobra"

	"cacheadvisor/db"
	"cacheadvisor/internal/ingest/importer"
	"cacheadvisor/internal/shared/cli"
)

func newImportBacktestCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "backtest FILE",
		Short: "Import a backtest's result, for the console to show beside the real traffic",
		Example: "  advisor backtest access.log --json > result.json\n" +
			"  advisor import backtest result.json --pop ams --installed warmed",
		Args: cli.ExactArgs(1),
	}
	var choice importer.BacktestChoice
	asJSON := cli.JSONFlag(cmd)
	cmd.Flags().StringVar(&choice.Installed, "installed", "",
		"`what` the PoPs run: warmed for 'filler warm', or appliance for 'filler run' (default: what the backtest recommends)")
	cmd.Flags().StringVar(&choice.PoPID, "pop", "", "`id` of the PoP that a backtest of one PoP is about")

	cmd.RunE = databaseFlag(cmd).run(func(cmd *cobra.Command, store *db.DB, args []string) error {
		if !slices.Contains([]string{"", "warmed", "appliance"}, choice.Installed) {
			return fmt.Errorf("--installed %q is neither warmed nor appliance", choice.Installed)
		}
		input := cmd.InOrStdin()
		if args[0] != "-" {
			file, err := os.Open(args[0])
			if err != nil {
				return err
			}
			defer file.Close()
			input = file
		}
		im := &importer.Importer{Store: store}
		im.Options.Reading.Note = warnOn(cmd)
		expected, err := im.Backtest(cmd.Context(), args[0], input, choice)
		if err != nil {
			return err
		}
		return printResult(cmd, *asJSON, expected, func(w io.Writer) error {
			table := cli.NewTable("POP", "INSTALLED", "EXPECTED P95", "LRU ALONE")
			for _, e := range expected {
				table.Row(e.PoPID, e.Policy, fmt.Sprintf("%.2f Mbit/s", e.P95Mbps), fmt.Sprintf("%.2f Mbit/s", e.BaselineP95Mbps))
			}
			return table.Print(w)
		})
	})
	return cmd
}
