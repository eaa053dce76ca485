package backtest

import (
	"fmt"
	"io"
	"math"
	"slices"

	"github.com/dustin/go-humanize"

	"cacheadvisor/internal/offline/report"
	"cacheadvisor/internal/shared/units"
)

var policyNames = map[Policy]string{
	LRU: "your cache today", Warmed: "warmed", Appliance: "appliance", S3FIFO: "S3-FIFO",
	Ours: "ours", Classic: "classic", Yesterday: "yesterday's top", LastWeek: "last week's top",
	Global: "one global list", Oracle: "perfect foresight", OursAndLRU: "ours beside LRU",
}

const choicesLegend = "Your cache today is an LRU, as nginx is. Warmed is that cache with 'filler warm' beside it, and appliance is\n" +
	"'filler run' in its place. S3-FIFO is a stronger cache that needs no forecast. Upstream traffic includes fills."

// threeDigits writes an amount with three digits, since policies often differ by a few percent.
func threeDigits(amount float64, unit string) string {
	value, prefix := humanize.ComputeSI(math.Round(amount))
	return fmt.Sprintf("%.3g %s%s", min(value, 999), prefix, unit)
}

func formatSize(bytes float64) string { return threeDigits(bytes, "B") }

func formatRate(mbps float64) string { return threeDigits(mbps*1e6, "bit/s") }

// formatChange writes how an amount differs from today's.
func formatChange(amount, today float64) string {
	if today == 0 {
		return "-"
	}
	percent := math.Round(100 * (amount/today - 1))
	if percent == 0 {
		return "0%"
	}
	return fmt.Sprintf("%+.0f%%", percent)
}

func (r *Result) summary() string {
	pops := "1 PoP"
	if len(r.PoPs) > 1 {
		pops = fmt.Sprintf("%d PoPs", len(r.PoPs))
	}
	return fmt.Sprintf("%s with %s of disk, asked for %s from %s to %s, after a warm-up from %s.",
		pops, formatSize(float64(r.CapacityBytes)), formatSize(r.DemandBytes), r.FirstScored, r.LastDay, r.FirstDay)
}

// loggedLine compares the replayed LRU with the real cache. It is empty if the logs do not say what hit.
func (r *Result) loggedLine() string {
	if r.LoggedHitRate == nil {
		return ""
	}
	// A larger difference suggests that the replay is not of the real cache.
	const tolerance = 0.05
	replayed := r.Of(LRU).HitRate
	line := fmt.Sprintf("Your logs show a real hit rate of %s, beside %s for the replayed LRU.",
		units.FormatPercent(*r.LoggedHitRate), units.FormatPercent(replayed))
	if math.Abs(*r.LoggedHitRate-replayed) > tolerance {
		line += " Check that --capacity is your cache's size, and that the cache keeps unused files for days."
	}
	return line
}

// choiceTable is the headline: the caches that an operator can choose among.
func (r *Result) choiceTable() *report.Table {
	today := r.Of(LRU)
	t := &report.Table{Headings: []string{"cache", "hit rate", "peak " + r.Peak, "95th percentile", "total"}}
	if today.OriginBytes != nil {
		t.Headings = append(t.Headings, "from the origin")
	}
	if today.MonthlyCost != nil {
		t.Headings = append(t.Headings, "cost a month")
	}
	for _, p := range choices {
		s := r.Of(p)
		cell := func(format func(float64) string, amount, today float64) string {
			if p == LRU {
				return format(amount)
			}
			return fmt.Sprintf("%s (%s)", format(amount), formatChange(amount, today))
		}
		row := []string{
			policyNames[p], units.FormatPercent(s.HitRate), cell(formatSize, s.PeakBytes, today.PeakBytes),
			cell(formatRate, s.P95Mbps, today.P95Mbps), cell(formatSize, s.UpstreamBytes, today.UpstreamBytes),
		}
		if s.OriginBytes != nil {
			row = append(row, cell(formatSize, *s.OriginBytes, *today.OriginBytes))
		}
		if s.MonthlyCost != nil {
			row = append(row, cell(formatMoney, *s.MonthlyCost, *today.MonthlyCost))
		}
		t.Rows = append(t.Rows, row)
	}
	return t
}

func (s Score) cells() []string {
	opening := "-"
	if s.OpeningHitRate != nil {
		opening = units.FormatPercent(*s.OpeningHitRate)
	}
	return []string{
		units.FormatPercent(s.HitRate), opening, formatSize(s.FilledBytes), fmt.Sprintf("%.2f", s.FillsPerNight),
		formatSize(s.UnwatchedFillBytes), formatSize(s.UpstreamBytes), formatSize(s.PeakHourBytes),
	}
}

// planTable judges the forecast, by plans that have the disk to themselves.
func (r *Result) planTable() *report.Table {
	t := &report.Table{Headings: []string{"plan", "hit rate", "opening day", "filled", "fills a night", "never watched", "upstream", "peak hour"}}
	for _, s := range r.Policies {
		if !slices.Contains(choices, s.Policy) {
			t.Rows = append(t.Rows, append([]string{policyNames[s.Policy]}, s.cells()...))
		}
	}
	return t
}

var gainHeadings = []string{"hit rate today", "peak today", "warmed", "appliance", "95th percentile today", "warmed", "appliance"}

// gainCells shows today's traffic, and how warming and an appliance would change it.
func (s Scores) gainCells() []string {
	today := s.Of(LRU)
	warmed := s.Of(Warmed)
	appliance := s.Of(Appliance)
	return []string{
		units.FormatPercent(today.HitRate),
		formatSize(today.PeakBytes), formatChange(warmed.PeakBytes, today.PeakBytes), formatChange(appliance.PeakBytes, today.PeakBytes),
		formatRate(today.P95Mbps), formatChange(warmed.P95Mbps, today.P95Mbps), formatChange(appliance.P95Mbps, today.P95Mbps),
	}
}

func (r *Result) popTable() *report.Table {
	t := &report.Table{Headings: append([]string{"PoP"}, gainHeadings...)}
	for _, pop := range r.PoPs {
		t.Rows = append(t.Rows, append([]string{pop.PoPID}, pop.gainCells()...))
	}
	for _, shield := range r.Shields {
		t.Rows = append(t.Rows, append([]string{shield.PoPID + " (shield)"}, shield.gainCells()...))
	}
	return t
}

func (r *Result) sweepTable() *report.Table {
	t := &report.Table{Headings: append([]string{"disk"}, gainHeadings...)}
	for _, point := range r.Sweep {
		t.Rows = append(t.Rows, append([]string{formatSize(float64(point.CapacityBytes))}, point.gainCells()...))
	}
	return t
}

// paragraph is some text, and perhaps a table under it.
type paragraph struct {
	text  string
	table *report.Table
}

// Print writes the result for a terminal.
func (r *Result) Print(w io.Writer) error {
	paragraphs := []paragraph{
		{text: r.summary() + "\n", table: r.choiceTable()},
		{text: choicesLegend},
		{text: r.loggedLine()},
	}
	if len(r.Sweep) > 1 {
		paragraphs = append(paragraphs, paragraph{text: "With other sizes of disk:", table: r.sweepTable()})
	}
	if len(r.PoPs)+len(r.Shields) > 1 {
		paragraphs = append(paragraphs, paragraph{text: "In each PoP:", table: r.popTable()})
	}
	paragraphs = append(paragraphs, paragraph{
		text:  "How good the forecast is. Each of these nightly plans has the disk to itself:",
		table: r.planTable(),
	})
	for _, note := range r.Notes {
		paragraphs = append(paragraphs, paragraph{text: note})
	}
	return printAll(w, append(paragraphs, paragraph{text: r.Recommendation.Text}))
}

// PrintHeadline writes only the comparison with today's cache, and the recommendation.
func (r *Result) PrintHeadline(w io.Writer) error {
	return printAll(w, []paragraph{{text: r.summary(), table: r.choiceTable()}, {text: r.Recommendation.Text}})
}

func printAll(w io.Writer, paragraphs []paragraph) error {
	gap := ""
	for _, p := range paragraphs {
		if p.text == "" {
			continue
		}
		if _, err := fmt.Fprintln(w, gap+p.text); err != nil {
			return err
		}
		gap = "\n"
		if p.table == nil {
			continue
		}
		if err := p.table.Print(w); err != nil {
			return err
		}
	}
	return nil
}
