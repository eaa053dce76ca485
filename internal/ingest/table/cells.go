package table

import (
	"cmp"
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
func (t *Reader) Empty(column string) bool {
	switch t.cell(column) {
	case "", "-", "n/a", "N/A", "NA", "null", "None":
		return true
	}
	return false
}

// HasBoth is for two columns of which one is no use without the other, and fails if only one is given.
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
	if t.separator != 0 && (s == `\N` || s == "NULL") {
		return ""
	}
	return s
}

// Verbatim returns text as it is, for a path, whose bytes must match the origin's.
func (t *Reader) Verbatim(column string) string {
	s := t.cell(column)
	if !utf8.ValidString(s) {
		western, _ := charmap.Windows1252.NewDecoder().String(s)
		t.Fail(column, fmt.Errorf("the text is not UTF-8: name its code page with --encoding, "+
			"such as --encoding windows-1252 if it should read %s", value.Quote(western)))
		return ""
	}
	return s
}

// Text returns text for people, on one line and with its accents composed.
func (t *Reader) Text(column string) string {
	s := norm.NFC.String(plainSpaces(t.Verbatim(column)))
	return strings.Join(strings.FieldsFunc(s, unicode.IsControl), " ")
}

// ID returns an identifier, as catalog.CleanID does.
func (t *Reader) ID(column string) string {
	s := t.Verbatim(column)
	if s == "" {
		return ""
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
	read := func(s string, mark value.Mark) (float64, error) {
		n, err := value.Float(s, mark)
		if errors.Is(err, value.ErrDecimalMark) {
			// A latitude of 47.376 cannot be forty-seven thousand.
			a, _ := value.Float(s, value.Point)
			b, _ := value.Float(s, value.Comma)
			if math.Abs(a) > math.Abs(b) {
				a, b = b, a
			}
			if b < lowest || b > highest {
				return a, nil
			}
		}
		return n, err
	}
	return within(t, column, number(t, column, read), lowest, highest)
}

// Count returns a whole number from 0 to highest. read is value.Int, value.Size
// or another of their kind.
func (t *Reader) Count(column string, read func(string, value.Mark) (int64, error), highest int64) int64 {
	return within(t, column, number(t, column, read), 0, highest)
}

// Date returns a calendar date.
func (t *Reader) Date(column string) catalog.Day { return dated(t, column, value.Date) }

// Instant returns a point in time, in UTC.
func (t *Reader) Instant(column string) time.Time {
	return dated(t, column, func(s string, order value.Order) (time.Time, error) {
		return value.Instant(s, order, t.options.Zone)
	})
}

func parsed[T any](t *Reader, column string, read func(string) (T, error)) (v T) {
	if t.Empty(column) && !t.isRequired(column) {
		return v
	}
	s := t.Verbatim(column)
	if t.err != nil || s == "" {
		return v
	}
	v, err := read(s)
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

// number reads a cell with the file's decimal mark, looking ahead for it if need be.
func number[T any](t *Reader, column string, read func(string, value.Mark) (T, error)) T {
	return parsed(t, column, func(s string) (T, error) {
		if !t.isSpelled(t.row, column) {
			return read(s, value.Point)
		}
		if t.mark == 0 {
			t.mark = value.MarkOf(s)
		}
		n, err := read(s, t.mark)
		if !errors.Is(err, value.ErrDecimalMark) {
			return n, err
		}
		if !t.soughtMark {
			t.mark = t.seekMark()
			t.soughtMark = true
		}
		return read(s, cmp.Or(t.mark, t.customaryMark(s)))
	})
}

// seekMark takes a count of 1.234 for thousands only if nothing surer tells, and
// not between commas, where it is more likely a fraction that is out of place.
func (t *Reader) seekMark() value.Mark {
	mark := seek(t, slices.Concat(t.schema.Counts, t.schema.Numbers), value.MarkOf)
	if mark == 0 && t.separator != ',' {
		return seek(t, t.schema.Counts, value.MarkOfWhole)
	}
	return mark
}

// customaryMark is the decimal mark to take when no value shows it. Where the
// comma is the decimal mark, spreadsheets do not separate with it. Tabs come
// from programs, which write a point, but also from spreadsheets, which may
// write a thousand as 1.000.
func (t *Reader) customaryMark(s string) value.Mark {
	if t.separator == ',' || t.separator != ';' && !strings.Contains(s, ",") && !strings.HasSuffix(s, ".000") {
		return value.Point
	}
	return 0
}

// dated reads a cell in the file's date order, looking ahead for it if need be.
func dated[T any](t *Reader, column string, read func(string, value.Order) (T, error)) T {
	return parsed(t, column, func(s string) (T, error) {
		if t.order == "" {
			t.order = value.OrderOf(s)
		}
		v, err := read(s, t.order)
		if errors.Is(err, value.ErrDateOrder) && !t.soughtOrder {
			t.order = seek(t, t.schema.Dates, value.OrderOf)
			t.soughtOrder = true
			return read(s, t.order)
		}
		return v, err
	})
}
