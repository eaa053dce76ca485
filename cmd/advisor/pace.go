package main

import (
	"fmt"

	"cacheadvisor/internal/shared/units"
)

// formatPace gives a billed level in the unit of a transit contract.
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
