// Package report writes the results of an offline tool as one HTML file that
// needs no script and no other file.
package report

import (
	"bytes"
	_ "embed"
	"fmt"
	"html/template"
	"io"
	"os"

	"cacheadvisor/internal/control/chart"
	"cacheadvisor/internal/shared/cli"
)

//go:embed page.html
var pageHTML string

var page = template.Must(template.New("page").Parse(pageHTML))

// Page is a report. All its text is plain, and is escaped.
type Page struct {
	Title    string
	Subtitle string
	Figures  []Figure // the headline
	Notes    []string // what the reader must know before trusting it
	Sections []Section
}

// Figure is a headline number, which is shown at the top of the page.
type Figure struct{ Value, Label string }

// Section is a part of a page. Any of its fields may be left out, and the rest are shown
// in this order.
type Section struct {
	Heading string
	Text    string
	Chart   *chart.Chart
	Table   *Table
}

// Table has names in its first column and numbers in the others.
type Table struct {
	Headings []string
	Rows     [][]string
}

// Print writes the table for a terminal.
func (t *Table) Print(w io.Writer) error {
	cells := func(row []string) (all []any) {
		for _, cell := range row {
			all = append(all, cell)
		}
		return all
	}
	table := cli.NewTable(cells(t.Headings)...)
	for _, row := range t.Rows {
		table.Row(cells(row)...)
	}
	return table.Print(w)
}

// WriteFile writes the page to a file.
func (p Page) WriteFile(path string) error {
	var html bytes.Buffer
	if err := page.Execute(&html, p); err != nil {
		return fmt.Errorf("writing the report: %w", err)
	}
	return os.WriteFile(path, html.Bytes(), 0o644)
}
