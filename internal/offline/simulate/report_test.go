package simulate

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestReportsLabelSyntheticTraffic(t *testing.T) {
	config := configOf(1e8, "lru", "cafe")
	config.Capacities, config.Alphas = append(config.Capacities, Capacity{Bytes: 5e7}), []float64{2, 1}
	results := run(t, generated(t, 1, 100), config)

	var table strings.Builder
	page, path := Page(results, []string{"<b>.csv"}), filepath.Join(t.TempDir(), "report.html")
	if WriteTable(&table, results) != nil || page.WriteFile(path) != nil {
		t.Fatal("writing failed")
	}
	html, _ := os.ReadFile(path)
	if !strings.Contains(table.String(), "synthetic") || !strings.Contains(string(html), "synthetic") || strings.Contains(string(html), "<b>.csv") {
		t.Errorf("want both labelled, and the file's name as text:\n%s", table.String())
	}
	// The charts go by rising alpha and capacity, whatever order they were asked in.
	if got, want := page.Sections[0].Chart.Series[1].Values[1], results[5].Efficiency; got != want {
		t.Errorf("cafe at 100 MB and alpha 1 is charted as %v, want %v", got, want)
	}
}
