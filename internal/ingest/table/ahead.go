package table

import (
	"cmp"
	"errors"
	"io"
	"slices"
	"strings"

	"cacheadvisor/internal/ingest/value"
)

// Some cells can be read only in the light of later rows. Say that a file's first date
// is 03/04/2026. The Reader holds rows back until it finds one such as 24/04/2026, which
// proves that the day comes first, and then reads the whole file in that order.

const (
	// maxLookAhead bounds the memory of the rows that are held back.
	maxLookAhead = 64 << 20
	// cellOverhead is about what a cell takes in memory, apart from its text.
	cellOverhead = 32
)

// readAhead adds a row to t.ahead, and reports whether there was one.
func (t *Reader) readAhead() bool {
	if t.aheadErr != nil {
		return false
	}
	next, err := t.source.next(nil)
	t.aheadErr = err
	if err == nil {
		t.ahead = append(t.ahead, next)
	}
	return err == nil
}

// seek returns the first proof that a cell of the given columns gives, from this row on.
// It returns the zero value if there is none within maxLookAhead.
func seek[T comparable](t *Reader, columns []string, proofIn func(cell string) T) T {
	var none T
	r := t.row
	held := 0
	for i := 0; held < maxLookAhead; i++ {
		for _, column := range columns {
			proof := proofIn(t.cellIn(r, column))
			if proof != none && (!t.isSheet || t.isTyped(r, column)) {
				return proof
			}
		}
		if i == len(t.ahead) && !t.readAhead() {
			break
		}
		r = t.ahead[i]
		for _, cell := range r.cells {
			held += len(cell) + cellOverhead
		}
	}
	return none
}

// isTyped reports whether a cell is free text, in which a number may be spelled in any
// way. JSON, Parquet and a workbook's number cells have only one way.
func (t *Reader) isTyped(r row, column string) bool {
	return t.separator != 0 || slices.Contains(r.asText, t.header.places[column])
}

// readNumber reads a cell with the file's decimal mark, and looks ahead for the mark if need be.
func readNumber[T any](t *Reader, column, text string, read func(string, value.Mark) (T, error)) (T, error) {
	if !t.isTyped(t.row, column) {
		return read(text, value.Point)
	}
	if t.mark == 0 {
		t.mark = value.MarkOf(text)
	}
	n, err := read(text, t.mark)
	if !errors.Is(err, value.ErrDecimalMark) {
		return n, err
	}
	if !t.soughtMark {
		t.mark = t.seekMark()
		t.soughtMark = true
	}
	return read(text, cmp.Or(t.mark, t.customaryMark(text)))
}

// seekMark looks for a number whose spelling proves the decimal mark. Failing that, a
// count of 1.234 shows that the point marks thousands, since counts are whole. That
// rule is not used between commas, where 1.234 is more likely a fraction out of place.
func (t *Reader) seekMark() value.Mark {
	mark := seek(t, slices.Concat(t.schema.Counts, t.schema.Numbers), value.MarkOf)
	if mark == 0 && t.separator != ',' {
		return seek(t, t.schema.Counts, value.MarkOfWhole)
	}
	return mark
}

// customaryMark is the decimal mark to take when no value shows it, or 0 if the user must say.
func (t *Reader) customaryMark(text string) value.Mark {
	switch {
	case t.separator == ',':
		return value.Point // Spreadsheets do not separate with their decimal mark.
	case t.separator == ';', strings.Contains(text, ","), strings.HasSuffix(text, ".000"):
		return 0 // A spreadsheet may have written a thousand as 1.000.
	}
	return value.Point // Tabs and bars mostly come from programs.
}

// readDated reads a cell in the file's date order, and looks ahead for the order if need be.
func readDated[T any](t *Reader, text string, read func(string, value.Order) (T, error)) (T, error) {
	if t.order == "" {
		t.order = value.OrderOf(text)
	}
	v, err := read(text, t.order)
	if errors.Is(err, value.ErrDateOrder) && !t.soughtOrder {
		t.order = seek(t, t.schema.Dates, value.OrderOf)
		t.soughtOrder = true
		return read(text, t.order)
	}
	return v, err
}

func (t *Reader) atEnd() bool {
	return len(t.ahead) == 0 && !t.readAhead() && errors.Is(t.aheadErr, io.EOF)
}

// isTotal reports whether a row is the one that a spreadsheet adds: a label such as
// "Total", and then nothing but numbers.
func isTotal(cells []string) bool {
	first := slices.IndexFunc(cells, func(cell string) bool { return cell != "" })
	if first < 0 || len(cells[first]) > len("grand total:") || len(cells) == 1 {
		return false
	}
	switch strings.ToLower(strings.TrimSuffix(cells[first], ":")) {
	case "total", "totals", "grand total", "sum", "summe", "gesamt", "合計":
		return !slices.ContainsFunc(cells[first+1:], func(cell string) bool {
			return strings.Trim(cell, "0123456789.,+-eE ") != ""
		})
	}
	return false
}
