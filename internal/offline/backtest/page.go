package backtest

import (
	"fmt"
	"math"
	"slices"

	"cacheadvisor/internal/control/chart"
	"cacheadvisor/internal/offline/report"
)

// Page returns the result as a report on the data called name.
func (r *Result) Page(name string) report.Page {
	sections := []report.Section{
		{Heading: "Beside your cache today", Text: choicesLegend + " " + r.loggedLine(), Table: r.choiceTable()},
		r.daySection(),
		r.hitRateSection(),
	}
	if len(r.Sweep) > 1 {
		sections = append(sections, r.sweepSection())
	}
	if len(r.PoPs)+len(r.Shields) > 1 {
		sections = append(sections, report.Section{Heading: "Each PoP", Table: r.popTable()})
	}
	sections = append(sections,
		report.Section{
			Heading: "How good the forecast is", Table: r.planTable(),
			Text: "Each of these nightly plans has the disk to itself. All but perfect foresight saw only earlier days and the calendar.",
		},
		report.Section{Heading: "Recommendation", Text: r.Recommendation.Text},
	)
	return report.Page{Title: "Backtest of " + name, Subtitle: r.summary(), Figures: r.figures(), Notes: r.Notes, Sections: sections}
}

func (r *Result) figures() []report.Figure {
	today, measure := r.billed(LRU)
	warmed, _ := r.billed(Warmed)
	appliance, _ := r.billed(Appliance)
	return []report.Figure{
		{Value: formatRate(r.Of(LRU).P95Mbps), Label: "your cache today, upstream at the 95th percentile"},
		{Value: formatChange(warmed, today), Label: "in " + measure + ", with your cache warmed"},
		{Value: formatChange(appliance, today), Label: "in " + measure + ", with an appliance in its place"},
	}
}

func (r *Result) daySection() report.Section {
	c := &chart.Chart{Format: formatRate}
	for hour := range 24 {
		c.Labels = append(c.Labels, fmt.Sprintf("%02d:00", hour))
	}
	for _, p := range choices {
		hours := r.HourlyMbps[p]
		c.Series = append(c.Series, chart.Series{Name: policyNames[p], Values: hours[:]})
	}
	return report.Section{
		Heading: "Upstream traffic over the day", Chart: c,
		Text: "This is the mean of each local hour, summed over the PoPs. Fills move traffic from the evening to the night.",
	}
}

func (r *Result) sweepSection() report.Section {
	c := &chart.Chart{Format: formatSize, Bars: true}
	for _, point := range r.Sweep {
		c.Labels = append(c.Labels, formatSize(float64(point.CapacityBytes)))
	}
	for _, p := range []Policy{LRU, Warmed, Appliance} {
		series := chart.Series{Name: policyNames[p]}
		for _, point := range r.Sweep {
			series.Values = append(series.Values, point.Of(p).PeakBytes)
		}
		c.Series = append(c.Series, series)
	}
	return report.Section{
		Heading: "What more disk would buy", Chart: c, Table: r.sweepTable(),
		Text: "The bars are upstream bytes at peak, with every PoP's disks scaled alike.",
	}
}

// hitRateSection charts the hit rate day by day. If there are too many days to tell
// apart, each point covers some whole weeks.
func (r *Result) hitRateSection() report.Section {
	const mostPoints = 70
	section := report.Section{Heading: "Hit rate by day", Chart: &chart.Chart{Format: chart.Percent}}
	days := 1
	if len(r.Daily) > mostPoints {
		days = week * int(math.Ceil(float64(len(r.Daily))/week/mostPoints))
		section.Heading = "Hit rate over time"
		section.Text = fmt.Sprintf("Each point covers %d days.", days)
	}
	for period := range slices.Chunk(r.Daily, days) {
		section.Chart.Labels = append(section.Chart.Labels, period[0].Day.String())
	}
	for _, p := range choices {
		series := chart.Series{Name: policyNames[p]}
		for period := range slices.Chunk(r.Daily, days) {
			var sum hitCount
			for _, d := range period {
				sum = sum.plus(hitCount{demand: d.DemandBytes, hits: d.DemandBytes * d.HitRates[p]})
			}
			series.Values = append(series.Values, sum.hits/sum.demand)
		}
		section.Chart.Series = append(section.Chart.Series, series)
	}
	return section
}
