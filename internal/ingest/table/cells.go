package table

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/unicode/norm"

	"cacheadvisor/internal/ingest/value"
	"cacheadvisor/internal/shared/catalog"
)

// The methods in this file return the zero value for a cell that is empty or
// wrong, and for a column that the file lacks. Need insists on a value.

var errEmpty = errors.New("the value is missing")

// Need fails unless each of the columns has a value in this row.
func (t *Reader) Need(columns ...string) {
	for _, column := range columns {
		if t.cell(column) == "" {
			t.Fail(column, errEmpty)
		}
	}
}

// Empty reports whether a cell holds no number, date or flag. People type n/a
// or a dash for that, which in a text column may be meant as written.
func (t *Reader) Empty(column string) bool { return isPlaceholder(t.cell(column)) }

func isPlaceholder(text string) bool {
	switch text {
	case "", "-", "n/a", "N/A", "NA", "null", "None":
		return true
	}
	return false
}

// HasBoth reports whether two cells that belong together both have a value. It fails if only one has.
func (t *Reader) HasBoth(a, b string) bool {
	if t.Empty(b) {
		a, b = b, a
	}
	if t.Empty(a) && !t.Empty(b) {
		t.Fail(a, fmt.Errorf("the value is missing, though %s is given", b))
	}
	return !t.Empty(a)
}

func (t *Reader) cell(column string) string {
	s := t.cellIn(t.row, column)
	if t.separator != 0 && (s == `\N` || s == "NULL") { // Databases export no value so.
		return ""
	}
	return s
}

func (t *Reader) cellIn(r row, column string) string {
	place, inFile := t.header.places[column]
	if !inFile {
		text, _ := t.header.fromFolder(column)
		return text
	}
	if place < len(r.cells) {
		return r.cells[place]
	}
	return ""
}

// Verbatim returns text as it is, for a path, whose bytes must match the origin's.
func (t *Reader) Verbatim(column string) string { return t.validText(column, t.cell(column)) }

func (t *Reader) validText(column, text string) string {
	if utf8.ValidString(text) {
		return text
	}
	western, _ := charmap.Windows1252.NewDecoder().String(text)
	t.Fail(column, fmt.Errorf("the text is not UTF-8: name its code page with --encoding, "+
		"such as --encoding windows-1252 if it should read %s", value.Quote(western)))
	return ""
}

// Text returns text for people, on one line and with its accents composed.
func (t *Reader) Text(column string) string {
	s := norm.NFC.String(plainSpaces(t.Verbatim(column)))
	return strings.Join(strings.FieldsFunc(s, unicode.IsControl), " ")
}

var formulaErrors = []string{"#N/A", "#REF!", "#VALUE!", "#NAME?", "#DIV/0!", "#NUM!", "#NULL!"}

// ID returns an identifier, as catalog.CleanID does.
func (t *Reader) ID(column string) string {
	s := t.Verbatim(column)
	if s == "" {
		return ""
	}
	if s[0] == '#' && slices.Contains(formulaErrors, s) {
		t.Fail(column, fmt.Errorf("%s is the error of a spreadsheet's formula", s))
	}
	id, err := catalog.CleanID(plainSpaces(s))
	t.Fail(column, err)
	return id
}

// plainSpaces undoes the no-break spaces that come with text copied from a web page.
func plainSpaces(s string) string { return strings.ReplaceAll(s, "\u00a0", " ") }

// Bool returns a yes or a no.
func (t *Reader) Bool(column string) bool { return parsed(t, column, value.Bool) }

// Minute returns a time of day, in minutes after midnight.
func (t *Reader) Minute(column string) int { return parsed(t, column, value.Minute) }

// Float returns a number from lowest to highest.
func (t *Reader) Float(column string, lowest, highest float64) float64 {
	read := func(text string, mark value.Mark) (float64, error) {
		n, err := value.Float(text, mark)
		if !errors.Is(err, value.ErrDecimalMark) {
			return n, err
		}
		// The range may settle it: a latitude of 47.376 cannot be forty-seven thousand.
		smaller, _ := value.Float(text, value.Point)
		larger, _ := value.Float(text, value.Comma)
		if math.Abs(smaller) > math.Abs(larger) {
			smaller, larger = larger, smaller
		}
		if larger < lowest || larger > highest {
			return smaller, nil
		}
		return n, err
	}
	n := parsed(t, column, func(text string) (float64, error) { return readNumber(t, column, text, read) })
	return within(t, column, n, lowest, highest)
}

// Count returns a whole number from 0 to highest. read is value.Int, value.Size
// or another of their kind.
func (t *Reader) Count(column string, read func(string, value.Mark) (int64, error), highest int64) int64 {
	n := parsed(t, column, func(text string) (int64, error) { return readNumber(t, column, text, read) })
	return within(t, column, n, 0, highest)
}

// Date returns a calendar date.
func (t *Reader) Date(column string) catalog.Day {
	return parsed(t, column, func(text string) (catalog.Day, error) { return readDated(t, text, value.Date) })
}

// Instant returns a point in time, in UTC.
func (t *Reader) Instant(column string) time.Time {
	cell := t.cell(column)
	if cell == t.lastInstant.cell {
		return t.lastInstant.at
	}
	read := func(text string, order value.Order) (time.Time, error) {
		return value.Instant(text, order, t.options.Zone)
	}
	at := parsed(t, column, func(text string) (time.Time, error) { return readDated(t, text, read) })
	if !at.IsZero() {
		t.lastInstant.cell = cell
		t.lastInstant.at = at
	}
	return at
}

// parsed returns what read makes of a cell. In a required column, a placeholder such as
// n/a goes to read too, so that it is an error.
func parsed[T any](t *Reader, column string, read func(string) (T, error)) (v T) {
	text := t.cell(column)
	if text == "" || isPlaceholder(text) && !t.isRequired(column) {
		return v
	}
	text = t.validText(column, text)
	if t.err != nil {
		return v
	}
	v, err := read(text)
	t.Fail(column, err)
	return v
}

func (t *Reader) isRequired(column string) bool {
	return slices.ContainsFunc(t.schema.Required, func(set []string) bool { return slices.Contains(set, column) })
}

func within[T int64 | float64](t *Reader, column string, n, lowest, highest T) T {
	switch {
	case n < 0 && lowest == 0:
		t.Fail(column, fmt.Errorf("%s is negative", value.Quote(t.cell(column))))
	case n < lowest || n > highest:
		t.Fail(column, fmt.Errorf("%s is not between %v and %v", value.Quote(t.cell(column)), lowest, highest))
	}
	return n
}
