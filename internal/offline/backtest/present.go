package backtest

import (
	"fmt"
	"io"
	"math"
	"slices"

	"github.com/dustin/go-humanize"

	"cacheadvisor/internal/control/chart"
	"cacheadvisor/internal/offline/report"
	"cacheadvisor/internal/shared/units"
)

var policyNames = map[Policy]string{
	Ours: "ours", Classic: "classic", Yesterday: "yesterday's top", LastWeek: "last week's top",
	Global: "one global list", Oracle: "perfect foresight", LRU: "LRU alone", OursAndLRU: "ours beside LRU",
}

// size has three digits, since policies often differ by a few percent.
func size(bytes float64) string {
	value, prefix := humanize.ComputeSI(math.Round(bytes))
	return fmt.Sprintf("%.3g %sB", min(value, 999), prefix)
}

var scoreHeadings = []string{"hit rate", "opening day", "filled", "fills a night", "never watched", "upstream", "peak hour"}

func (s Score) cells() []string {
	opening := "-"
	if s.OpeningHitRate != nil {
		opening = units.FormatPercent(*s.OpeningHitRate)
	}
	return []string{
		units.FormatPercent(s.HitRate), opening, size(s.FilledBytes), fmt.Sprintf("%.2f", s.FillsPerNight),
		size(s.UnwatchedFillBytes), size(s.UpstreamBytes), size(s.PeakHourBytes),
	}
}

func (r *Result) summary() string {
	pops := "1 PoP"
	if len(r.PoPs) > 1 {
		pops = fmt.Sprintf("%d PoPs", len(r.PoPs))
	}
	return fmt.Sprintf("%s with %s of disk, asked for %s from %s to %s, after a warm-up from %s.",
		pops, size(float64(r.CapacityBytes)), size(r.DemandBytes), r.FirstScored, r.LastDay, r.FirstDay)
}

func (r *Result) policyTable() *report.Table {
	t := &report.Table{Headings: append([]string{"placement"}, scoreHeadings...)}
	for _, s := range r.Policies {
		t.Rows = append(t.Rows, append([]string{policyNames[s.Policy]}, s.cells()...))
	}
	return t
}

func (r *Result) popTable() *report.Table {
	t := &report.Table{Headings: slices.Concat([]string{"PoP", "demand", policyNames[Yesterday], policyNames[Ours]}, scoreHeadings[1:])}
	for _, pop := range r.PoPs {
		row := []string{pop.PoPID, size(pop.DemandBytes), units.FormatPercent(pop.Of(Yesterday).HitRate)}
		t.Rows = append(t.Rows, append(row, pop.Of(Ours).cells()...))
	}
	return t
}

// swept returns the policies that every point of the sweep has.
func (r *Result) swept() (policies []Policy) {
	for _, s := range r.Policies {
		if !slices.ContainsFunc(r.Sweep, func(p SweepPoint) bool { return p.Of(s.Policy).Policy == "" }) {
			policies = append(policies, s.Policy)
		}
	}
	return policies
}

func (r *Result) sweepTable() *report.Table {
	t, policies := &report.Table{Headings: []string{"disk", "change"}}, r.swept()
	for _, p := range policies {
		t.Headings = append(t.Headings, policyNames[p])
	}
	t.Headings = append(t.Headings, "our upstream")
	for _, point := range r.Sweep {
		row := []string{size(float64(point.CapacityBytes)), fmt.Sprintf("%+.0f%%", 100*(point.Scale-1))}
		for _, p := range policies {
			row = append(row, units.FormatPercent(point.Of(p).HitRate))
		}
		t.Rows = append(t.Rows, append(row, size(point.Of(Ours).UpstreamBytes)))
	}
	return t
}

// Print writes the result for a terminal.
func (r *Result) Print(w io.Writer) error {
	type part struct {
		text  string
		table *report.Table
	}
	parts := []part{{r.summary() + "\n", r.policyTable()}}
	if len(r.Sweep) > 1 {
		parts = append(parts, part{"\nHit rate by capacity:", r.sweepTable()})
	}
	if len(r.PoPs) > 1 {
		parts = append(parts, part{"\nEach PoP (from its hit rate on, the figures are ours):", r.popTable()})
	}
	for _, note := range r.Notes {
		parts = append(parts, part{"\n" + note, nil})
	}
	for _, p := range parts {
		if _, err := fmt.Fprintln(w, p.text); err != nil {
			return err
		}
		if p.table != nil {
			if err := p.table.Print(w); err != nil {
				return err
			}
		}
	}
	return nil
}

// Page returns the result as a report on the data called name.
func (r *Result) Page(name string) report.Page {
	page := report.Page{Title: "Backtest of " + name, Subtitle: r.summary(), Figures: r.figures(), Notes: r.Notes}
	page.Sections = []report.Section{{
		Heading: "Placements side by side", Table: r.policyTable(),
		Text: "Rates are of bytes. Each night saw only earlier days and the calendar, except for perfect foresight. " +
			"Upstream is misses and fills together. Fills a night are renditions in one PoP.",
	}, r.timeSection()}
	if len(r.Sweep) > 1 {
		sweep := &chart.Chart{Format: chart.Percent, Bars: true}
		for _, point := range r.Sweep {
			sweep.Labels = append(sweep.Labels, size(float64(point.CapacityBytes)))
		}
		for _, p := range r.swept() {
			s := chart.Series{Name: policyNames[p]}
			for _, point := range r.Sweep {
				s.Values = append(s.Values, point.Of(p).HitRate)
			}
			sweep.Series = append(sweep.Series, s)
		}
		page.Sections = append(page.Sections, report.Section{
			Heading: "What more disk would buy", Text: "Hit rate with every PoP's disks scaled alike.", Chart: sweep, Table: r.sweepTable(),
		})
	}
	if len(r.PoPs) > 1 {
		page.Sections = append(page.Sections, report.Section{
			Heading: "Each PoP", Text: "The hit rate of yesterday's top list, and then our figures.", Table: r.popTable(),
		})
	}
	return page
}

func (r *Result) figures() []report.Figure {
	ours, yesterday := r.Of(Ours), r.Of(Yesterday)
	figures := []report.Figure{
		{Value: units.FormatPercent(ours.HitRate), Label: "of bytes served from cache; " + units.FormatPercent(yesterday.HitRate) + " with yesterday's top list"},
		{Value: fmt.Sprintf("%+.0f%%", 100*(ours.UpstreamBytes/max(yesterday.UpstreamBytes, 1)-1)), Label: "upstream bytes against that list, fills included"},
	}
	if ours.OpeningHitRate != nil {
		figures = append(figures, report.Figure{
			Value: units.FormatPercent(*ours.OpeningHitRate), Label: "hits on opening days; " + units.FormatPercent(*yesterday.OpeningHitRate) + " with that list",
		})
	}
	if i := slices.IndexFunc(r.Sweep, func(p SweepPoint) bool { return p.Scale > 1 }); i >= 0 {
		more := r.Sweep[i]
		figures = append(figures, report.Figure{
			Value: fmt.Sprintf("%+.1f points", 100*(more.Of(Ours).HitRate-ours.HitRate)),
			Label: fmt.Sprintf("of hit rate from %.0f%% more disk", 100*(more.Scale-1)),
		})
	}
	return figures
}

// timeSection charts the hit rate day by day or, where that would be a blur, by whole weeks.
func (r *Result) timeSection() report.Section {
	const mostPoints = 70
	section, days := report.Section{Heading: "Hit rate by day", Chart: &chart.Chart{Format: chart.Percent}}, 1
	if len(r.Daily) > mostPoints {
		days = week * int(math.Ceil(float64(len(r.Daily))/week/mostPoints))
		section.Heading, section.Text = "Hit rate over time", fmt.Sprintf("Each point covers %d days.", days)
	}
	for period := range slices.Chunk(r.Daily, days) {
		section.Chart.Labels = append(section.Chart.Labels, period[0].Day.String())
	}
	for _, p := range []Policy{Ours, Yesterday, Oracle, LRU} {
		if r.Of(p).Policy == "" {
			continue
		}
		s := chart.Series{Name: policyNames[p]}
		for period := range slices.Chunk(r.Daily, days) {
			var sum hitCount
			for _, d := range period {
				sum = hitCount{sum.demand + d.DemandBytes, sum.hits + d.DemandBytes*d.HitRates[p]}
			}
			s.Values = append(s.Values, sum.hits/sum.demand)
		}
		section.Chart.Series = append(section.Chart.Series, s)
	}
	return section
}
