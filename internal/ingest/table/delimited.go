package table

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"unicode/utf8"

	"cacheadvisor/internal/ingest/lines"
)

const (
	separators = ",;\t|"
	// maxPreamble is how many lines of titles and export details may precede the header.
	maxPreamble = 50
)

// delimited is a table with commas, semicolons, tabs or bars between its cells.
// It does not use encoding/csv, which has no bound on a record, and which either refuses
// the inch mark in 5" or lets an unclosed quote swallow the rest of the file in silence.
type delimited struct {
	lines     *lines.Scanner
	separator byte
	titles    []string
}

// openDelimited finds the header, which is the first line that has the required columns
// under some separator. If there is none, the error is for the line that came closest.
func openDelimited(s *lines.Scanner, schema Schema, h *header) (*delimited, error) {
	closest := errors.New("the file is empty")
	mostKnown := -1
	for tried := 0; tried < maxPreamble && s.Scan(); {
		line := string(s.Bytes())
		if tried == 0 && (trim(line) == "" || lines.IsRemark(line)) {
			continue
		}
		tried++
		d, known, missing := trySeparators(line, schema, h)
		if len(missing) == 0 {
			d.lines = s
			return d, atLine(s.Number(), h.addAll(d.titles))
		}
		if known > mostKnown {
			mostKnown = known
			closest = atLine(s.Number(), missingColumns(schema, missing))
		}
	}
	return nil, cmp.Or(s.Err(), closest)
}

// trySeparators splits a line at the separator that gives the most known titles.
func trySeparators(line string, schema Schema, h *header) (best *delimited, mostKnown int, missing []string) {
	noMoreLines := func() (string, bool) { return "", false }
	for _, separator := range []byte(separators) {
		d := &delimited{separator: separator}
		d.titles, _ = d.split(nil, line, noMoreLines)
		for len(d.titles) > 0 && d.titles[len(d.titles)-1] == "" {
			d.titles = d.titles[:len(d.titles)-1]
		}
		known, lacking := h.match(schema, d.titles)
		if best == nil || known > mostKnown {
			best = d
			mostKnown = known
			missing = lacking
		}
	}
	return best, mostKnown, missing
}

func (d *delimited) next(cells []string) (row, error) {
	for d.lines.Scan() {
		number := d.lines.Number()
		cells, err := d.split(cells[:0], string(d.lines.Bytes()), d.nextLine)
		if err != nil {
			return row{}, atLine(number, errors.Join(err, d.lines.Err()))
		}
		// Files that were joined repeat their header.
		if blank(cells) || len(cells) == 1 && strings.HasPrefix(cells[0], lines.Fence) || slices.Equal(cells, d.titles) {
			continue
		}
		if len(cells) < len(d.titles) || !blank(cells[len(d.titles):]) {
			return row{}, atLine(number, d.wrongWidth(len(cells)))
		}
		return row{line: number, cells: cells[:len(d.titles)]}, nil
	}
	return row{}, cmp.Or(d.lines.Err(), io.EOF)
}

func (d *delimited) wrongWidth(fields int) error {
	if fields < len(d.titles) {
		return fmt.Errorf("the row ends before column %s: it has %d of the header's %d fields", d.titles[fields], fields, len(d.titles))
	}
	return fmt.Errorf("the row has %d fields and the header %d: put quotes round a value that holds %q", fields, len(d.titles), d.separator)
}

func (d *delimited) nextLine() (string, bool) {
	if !d.lines.Scan() {
		return "", false
	}
	return string(d.lines.Bytes()), true
}

// split appends the trimmed fields of a record, which goes on into more lines
// while a quote is open.
func (d *delimited) split(cells []string, line string, more func() (string, bool)) ([]string, error) {
	room := lines.MaxBytes
	for {
		cell := ""
		rest := line
		quoted := false
		if inner, ok := strings.CutPrefix(strings.TrimLeft(line, " "), `"`); ok {
			var err error
			cell, rest, err = unquote(inner, more, room)
			if err != nil {
				return cells, err
			}
			quoted = true
			room -= len(cell)
		}
		end := strings.IndexByte(rest, d.separator)
		tail := rest
		if end >= 0 {
			tail = rest[:end]
		}
		switch {
		case !quoted:
			cell = tail
		case trim(tail) != "" && strings.Contains(cell, "\n"):
			return cells, errUnclosed
		case trim(tail) != "": // "Weird Al" Yankovic, from a program that never quotes
			cell = `"` + cell + `"` + tail
		}
		cells = append(cells, trim(cell))
		if end < 0 {
			return cells, nil
		}
		line = rest[end+1:]
	}
}

var errUnclosed = errors.New("a quote is opened and not closed")

// unquote reads up to the closing quote, and returns the rest of that line too.
func unquote(s string, more func() (string, bool), room int) (cell, rest string, err error) {
	var text strings.Builder
	for text.Len() <= room {
		before, after, found := strings.Cut(s, `"`)
		doubled := strings.HasPrefix(after, `"`)
		if found && !doubled && text.Len() == 0 {
			return before, after, nil
		}
		text.WriteString(before)
		switch {
		case doubled:
			text.WriteByte('"')
			s = after[1:]
		case found:
			return text.String(), after, nil
		default:
			text.WriteByte('\n')
			s, found = more()
			if !found {
				return "", "", errUnclosed
			}
		}
	}
	return "", "", fmt.Errorf("%w within the limit of 1 MiB for a row", errUnclosed)
}

func blank(cells []string) bool {
	return !slices.ContainsFunc(cells, func(cell string) bool { return cell != "" })
}

// trim removes spaces, the padding of fixed-width exports, DOS's end-of-file
// mark, and the zero-width spaces that come with pasted text.
func trim(s string) string {
	isPlain := func(c byte) bool { return ' ' < c && c < utf8.RuneSelf }
	if s == "" || isPlain(s[0]) && isPlain(s[len(s)-1]) {
		return s
	}
	return strings.Trim(s, " \t\n\x00\x1a\u00a0\u200b\u202f\u3000\ufeff")
}
