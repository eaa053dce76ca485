package safecsv

import (
	"encoding/csv"
	"strings"
	"testing"
)

func TestNoCellStartsAFormula(t *testing.T) {
	for cell, want := range map[string]string{
		"=1+1":            "'=1+1",
		"+cmd":            "'+cmd",
		"-2+3":            "'-2+3",
		"@SUM(A1)":        "'@SUM(A1)",
		"  =1":            "'  =1",
		"\t=1":            "\t'=1",
		"＝1":              "'＝1",
		"a;=1":            "a;'=1",
		"a\n=1":           "a\n'=1",
		"-12.5":           "-12.5",
		"2026-03-04":      "2026-03-04",
		`tamil-nadu, "x"`: `tamil-nadu, "x"`,
	} {
		var out strings.Builder
		w := NewWriter(&out)
		if err := w.Write("first", cell); err != nil || w.Flush() != nil {
			t.Fatal(err)
		}
		row, err := csv.NewReader(strings.NewReader(out.String())).Read()
		if err != nil || row[1] != want {
			t.Errorf("%q reads back as %q, %v; want %q", cell, row, err, want)
		}
	}
}
