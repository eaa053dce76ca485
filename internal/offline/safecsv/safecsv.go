// Package safecsv writes CSV in which no text can become a spreadsheet formula.
package safecsv

import (
	"encoding/csv"
	"io"
	"regexp"
	"strings"
	"unicode"
)

// formulaStarts includes the full-width forms, which East Asian spreadsheets accept.
const formulaStarts = "=+-@＝＋－＠"

var negativeNumber = regexp.MustCompile(`^-\d+(\.\d+)?([eE][-+]?\d+)?$`)

// Writer writes rows of CSV.
type Writer struct {
	csv *csv.Writer
	row []string
}

// NewWriter returns a Writer, which must be flushed.
func NewWriter(w io.Writer) *Writer { return &Writer{csv: csv.NewWriter(w)} }

// Write adds a row. A cell that a spreadsheet would evaluate gets a leading
// apostrophe, which makes it text. Numbers stay as they are.
func (w *Writer) Write(cells ...string) error {
	w.row = w.row[:0]
	for _, cell := range cells {
		w.row = append(w.row, escapeFormulas(cell))
	}
	return w.csv.Write(w.row)
}

// Flush writes what is buffered and returns the first error of any write.
func (w *Writer) Flush() error {
	w.csv.Flush()
	return w.csv.Error()
}

// escapeFormulas puts an apostrophe before whatever a spreadsheet would take for a
// formula. That includes text after a semicolon, a tab or a line break, where a
// spreadsheet that is set to another separator starts a new cell.
func escapeFormulas(cell string) string {
	if !strings.ContainsAny(cell, formulaStarts) || negativeNumber.MatchString(cell) {
		return cell
	}
	var safe strings.Builder
	for cell != "" {
		end := strings.IndexAny(cell, ";\t\r\n") + 1
		if end == 0 {
			end = len(cell)
		}
		visible := strings.TrimLeftFunc(cell[:end], func(r rune) bool { return unicode.IsSpace(r) || r == '"' })
		if strings.IndexAny(visible, formulaStarts) == 0 {
			safe.WriteByte('\'')
		}
		safe.WriteString(cell[:end])
		cell = cell[end:]
	}
	return safe.String()
}
