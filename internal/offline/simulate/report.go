package simulate

import (
	"fmt"
	"io"
	"maps"
	"math"
	"slices"
	"strings"

	"cacheadvisor/internal/control/chart"
	"cacheadvisor/internal/offline/report"
	"cacheadvisor/internal/shared/units"
)

// label names the policy, and the plan beside it if there is one.
func (r Result) label() string {
	if r.PlanShare > 0 {
		return fmt.Sprintf("%s + %s plan", r.Policy, chart.Percent(r.PlanShare))
	}
	return r.Policy
}

func tableOf(results []Result) *report.Table {
	table := &report.Table{Headings: []string{"POLICY", "CAPACITY", "ALPHA", "MISSES", "MISS BYTES", "BYTE HITS", "INGRESS", "REDIRECT", "EFFICIENCY"}}
	hybrid := slices.ContainsFunc(results, func(r Result) bool { return r.PlanShare > 0 })
	if hybrid {
		table.Headings = append(table.Headings, "NIGHT FILL")
	}
	for _, r := range results {
		misses := "-"
		if r.Misses != nil {
			misses = fmt.Sprint(*r.Misses)
		}
		row := []string{
			r.label(), units.FormatBytes(r.CapacityBytes), fmt.Sprint(r.Alpha), misses, units.FormatBytes(r.MissBytes),
			units.FormatPercent(r.ByteHitRatio), units.FormatPercent(r.IngressRatio),
			units.FormatPercent(r.RedirectRatio), units.FormatPercent(r.Efficiency),
		}
		if hybrid {
			row = append(row, units.FormatPercent(ratio(r.PlanFillBytes, r.RequestBytes)))
		}
		table.Rows = append(table.Rows, row)
	}
	return table
}

func notesOn(results []Result) []string {
	notes := []string{fmt.Sprintf("%d requests for %s were counted.", results[0].Requests, units.FormatBytes(results[0].RequestBytes))}
	if results[0].Synthetic {
		notes = append(notes, "The traffic is synthetic: it comes from 'advisor generate', not from viewers.")
	}
	return notes
}

// WriteTable prints the results of a Run for people.
func WriteTable(w io.Writer, results []Result) error {
	if err := tableOf(results).Print(w); err != nil {
		return err
	}
	_, err := fmt.Fprintf(w, "\n%s\n", strings.Join(notesOn(results), "\n"))
	return err
}

// Page charts the results of a Run on the named files.
func Page(results []Result, paths []string) report.Page {
	page := report.Page{Title: "Cache simulation", Subtitle: strings.Join(paths, ", "), Notes: notesOn(results)}
	byAlpha := map[float64][]Result{}
	for _, r := range results {
		byAlpha[r.Alpha] = append(byAlpha[r.Alpha], r)
	}
	for _, alpha := range slices.Sorted(maps.Keys(byAlpha)) {
		page.Sections = append(page.Sections, report.Section{
			Heading: fmt.Sprintf("Efficiency by capacity, at α = %v", alpha),
			Text:    fmt.Sprintf("Filling a byte costs %v times as much as redirecting it. At 100%% every byte is a hit.", alpha),
			Chart:   efficiencyChart(byAlpha[alpha]), Table: tableOf(byAlpha[alpha]),
		})
	}
	return page
}

func efficiencyChart(results []Result) *chart.Chart {
	var capacities []int64
	for _, r := range results {
		capacities = append(capacities, r.CapacityBytes)
	}
	slices.Sort(capacities)
	capacities = slices.Compact(capacities)
	c := &chart.Chart{Format: chart.Percent, Bars: len(capacities) == 1}
	for _, capacity := range capacities {
		c.Labels = append(c.Labels, units.FormatBytes(capacity))
	}
	// Results with the same label are next to each other.
	for _, r := range results {
		if len(c.Series) == 0 || c.Series[len(c.Series)-1].Name != r.label() {
			gaps := slices.Repeat([]float64{math.NaN()}, len(capacities))
			c.Series = append(c.Series, chart.Series{Name: r.label(), Values: gaps})
		}
		series := c.Series[len(c.Series)-1]
		series.Values[slices.Index(capacities, r.CapacityBytes)] = r.Efficiency
	}
	return c
}
