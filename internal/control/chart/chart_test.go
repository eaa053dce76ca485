package chart

import (
	"encoding/xml"
	"math"
	"strings"
	"testing"
)

func TestChartsAreWellFormedAndKeepTextAsText(t *testing.T) {
	for _, values := range [][]float64{{0.2, math.NaN(), 0.9}, {0, 0, 0}, {5e12, 5e12, 5e12}, {-3, 0, 4}} {
		for _, bars := range []bool{false, true} {
			svg, err := Chart{
				Labels: []string{"</svg><script>", "a & b", "c"}, Bars: bars, Format: Percent,
				Series: []Series{{Name: "<img src=x>", Values: values}},
			}.SVG()
			if err != nil {
				t.Fatal(err)
			}
			if err := xml.Unmarshal([]byte(svg), new(struct{})); err != nil {
				t.Errorf("%v: %v", values, err)
			}
			if s := string(svg); strings.Contains(s, "<script") || strings.Contains(s, "<img") || !strings.Contains(s, "img src=x") {
				t.Errorf("%v: the names are not text in %s", values, s)
			}
		}
	}
}

func TestChartWithoutValuesIsEmpty(t *testing.T) {
	svg, err := Chart{Labels: []string{"a"}, Series: []Series{{Values: []float64{math.NaN()}}}}.SVG()
	if svg != "" || err != nil {
		t.Errorf("got %q, %v", svg, err)
	}
}
