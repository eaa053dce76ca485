package main

import (
	"fmt"
	"io"
	"strings"

	"github.com/spf13/cobra"

	"cacheadvisor/internal/shared/cli"
	"cacheadvisor/internal/shared/units"
)

// namesInColumn is how many names a cell of a table lists before it counts the rest.
const namesInColumn = 5

// printResult writes a command's result as JSON, or else through asText.
func printResult(cmd *cobra.Command, asJSON bool, result any, asText func(io.Writer) error) error {
	if asJSON {
		return cli.PrintJSON(cmd.OutOrStdout(), result)
	}
	return asText(cmd.OutOrStdout())
}

// firstOf joins the first few names, and says how many more there are.
func firstOf(names []string, shown int) string {
	if len(names) <= shown {
		return strings.Join(names, " ")
	}
	return fmt.Sprintf("%s and %d more", strings.Join(names[:shown], " "), len(names)-shown)
}

// formatPace writes the rate that fills must stay under in Mbit/s, as transit contracts do.
func formatPace(bytesPerSecond float64) string {
	const bytesPerMegabit = 1e6 / 8
	megabits := bytesPerSecond / bytesPerMegabit
	if megabits < 100 {
		return fmt.Sprintf("%.3g Mbit/s", megabits)
	}
	return fmt.Sprintf("%.0f Mbit/s", megabits)
}

// formatPlanned says how much of a rendition is planned.
func formatPlanned(plannedBytes, sizeBytes int64) string {
	switch {
	case plannedBytes >= sizeBytes:
		return "all"
	case plannedBytes == 0:
		return "-"
	}
	return fmt.Sprintf("first %s (%.0f%%)", units.FormatBytes(plannedBytes), 100*float64(plannedBytes)/float64(sizeBytes))
}
