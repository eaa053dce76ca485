package report

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"cacheadvisor/internal/control/chart"
)

func TestPageEscapesTextAndDrawsChartsInline(t *testing.T) {
	const markup = "<script>x</script>"
	path := filepath.Join(t.TempDir(), "report.html")
	err := Page{Title: markup, Notes: []string{markup}, Sections: []Section{{
		Heading: markup,
		Chart:   &chart.Chart{Labels: []string{markup}, Series: []chart.Series{{Name: markup, Values: []float64{1}}}},
		Table:   &Table{Headings: []string{markup}, Rows: [][]string{{markup}}},
	}}}.WriteFile(path)
	if err != nil {
		t.Fatal(err)
	}
	html, _ := os.ReadFile(path)
	if s := string(html); strings.Contains(s, "<script") || !strings.Contains(s, "<svg") || !strings.Contains(s, "<td>&lt;script") {
		t.Errorf("got %s", s)
	}
}
