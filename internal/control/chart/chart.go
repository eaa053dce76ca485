// Package chart draws line and bar charts as SVG that can be put inline in a page, for
// the console and for the offline reports. A chart needs no script, font or other file.
package chart

import (
	"fmt"
	"html/template"
	"math"
	"slices"
	"strings"

	"github.com/go-analyze/charts"
)

const (
	width  = 900
	height = 340

	// A line chart with more points than this has no dots, and only sparseLabels labels.
	maxDottedPoints = 20
	sparseLabels    = 5
)

// Series is one line or set of bars, with a value for each label. NaN leaves a gap.
type Series struct {
	Name   string
	Values []float64
}

// Chart is some series over evenly spaced labels.
type Chart struct {
	Labels []string
	Series []Series
	Format func(float64) string // writes the labels of the value axis; nil for plain numbers
	Bars   bool                 // draws bars in place of lines
}

// Percent writes a fraction as a percentage with at most one decimal.
func Percent(v float64) string { return strings.TrimSuffix(fmt.Sprintf("%.1f", 100*v), ".0") + "%" }

// palette has colours that colour-blind readers can tell apart.
var palette = []string{"#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#7f7f7f", "#000000"}

// SVG draws the chart, which scales to the width of its container. Names and
// labels are drawn as text, whatever they hold. A chart with no values is empty.
func (c Chart) SVG() (template.HTML, error) {
	var names []string
	var values [][]float64
	low := math.Inf(1)
	high := math.Inf(-1)
	for _, s := range c.Series {
		row := slices.Clone(s.Values)
		for i, v := range row {
			if math.IsNaN(v) || math.IsInf(v, 0) {
				row[i] = charts.GetNullValue()
			} else {
				low = min(low, v)
				high = max(high, v)
			}
		}
		names = append(names, s.Name)
		values = append(values, row)
	}
	if low > high {
		return "", nil
	}
	if c.Bars {
		low = min(low, 0)
	}
	painter := charts.NewPainter(charts.PainterOptions{OutputFormat: charts.ChartOutputSVG, Width: width, Height: height})
	if err := c.draw(painter, names, values, c.valueAxis(low, high)); err != nil {
		return "", fmt.Errorf("drawing a chart: %w", err)
	}
	svg, err := painter.Bytes()
	return template.HTML(svg), err
}

func (c Chart) draw(painter *charts.Painter, names []string, values [][]float64, axis charts.ValueAxisOption) error {
	colours := make([]charts.Color, len(palette))
	for i, hex := range palette {
		colours[i] = charts.ParseColor(hex)
	}
	theme := charts.GetTheme(charts.ThemeLight).WithSeriesColors(colours)
	font := charts.NewFontStyleWithSize(10)
	legend := charts.LegendOption{SeriesNames: names, FontStyle: font, Padding: charts.NewBox(0, 0, 0, 12)}
	labels := charts.CategoryAxisOption{Labels: c.Labels, LabelFontStyle: font}
	axis.LabelFontStyle = font
	if c.Bars {
		o := charts.NewBarChartOptionWithData(values)
		o.Theme = theme
		o.Legend = legend
		o.CategoryAxis = labels
		o.ValueAxis = []charts.ValueAxisOption{axis}
		return painter.BarChart(o)
	}
	o := charts.NewLineChartOptionWithData(values)
	o.Theme = theme
	o.Legend = legend
	o.XAxis = labels
	o.YAxis = []charts.YAxisOption{axis}
	o.Symbol.Shape = charts.SymbolDot
	if len(c.Labels) > maxDottedPoints {
		o.Symbol.Shape = charts.SymbolNone
		o.XAxis.LabelCount = sparseLabels
	}
	return painter.LineChart(o)
}

// valueAxis returns an axis that covers the values in a few steps, each of 1, 2 or 5
// times a power of ten.
func (c Chart) valueAxis(low, high float64) charts.ValueAxisOption {
	const mostSteps = 6
	span := high - low
	if span == 0 {
		span = max(math.Abs(high), 1)
	}
	power := math.Pow(10, math.Floor(math.Log10(span/mostSteps)))
	step := 10 * power
	for _, multiple := range []float64{5, 2, 1} {
		if span <= mostSteps*multiple*power {
			step = multiple * power
		}
	}
	first := math.Floor(low / step)
	steps := max(math.Ceil(high/step)-first, 1)
	axis := charts.ValueAxisOption{Min: new(first * step), Max: new((first + steps) * step), LabelCount: int(steps) + 1}
	if c.Format != nil {
		axis.ValueFormatter = c.Format
	}
	return axis
}
