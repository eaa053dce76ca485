package logline

import (
	"fmt"
	"regexp"
	"slices"
	"strings"
)

var pointsInThousands = regexp.MustCompile(`^\d{1,3}(\.\d{3})+$`)

// headed is a log whose columns are named by a line above them: the #Fields line
// of the W3C format, or the header row of a CSV file.
type headed struct {
	titles []string
	given  names
	// separator is 0 in the W3C format, where it is a tab if the line has any,
	// and otherwise a space.
	separator byte
	// hasSoftwareLine tells other W3C logs from CloudFront's, which has no #Software line.
	hasSoftwareLine bool

	columns *columns // nil until a line has been read
	values  []string
}

// minKnownTitles is how many known names make a line a header row. Fewer may be chance.
const minKnownTitles = 3

// headerRow returns the format that a header row announces, or nil for any other line.
// A header row that lacks a needed field is an error.
func headerRow(line string, given names) (*headed, error) {
	var closest error
	for _, separator := range []byte(",;\t|") {
		titles := splitQuoted(nil, line, separator)
		found, err := given.resolve(titles, nil)
		if err == nil {
			return &headed{titles: titles, given: given, separator: separator}, nil
		}
		isAbsent := func(name string) bool { return name == "" || !slices.Contains(titles, name) }
		if len(slices.DeleteFunc(found[:], isAbsent)) >= minKnownTitles {
			closest = &LogError{err}
		}
	}
	return nil, closest
}

func (h *headed) split(line string, r *record) error {
	separator := h.separator
	if separator == 0 {
		separator = ' '
		if strings.Contains(line, "\t") {
			separator = '\t'
		}
	}
	h.values = splitQuoted(h.values[:0], line, separator)
	// A value too many would shift the rest. Tabs are never part of a value, so there
	// the extra ones can only be at the end.
	extra := h.values[min(len(h.titles), len(h.values)):]
	if len(h.values) < len(h.titles) || separator != '\t' && strings.Join(extra, "") != "" {
		return fmt.Errorf("the line has %d columns, and the header names %d", len(h.values), len(h.titles))
	}
	if err := h.fill(r, h.values[:len(h.titles)]); err != nil {
		return err
	}
	if separator == ';' && pointsInThousands.MatchString(r.text[fieldBytes]) {
		// Spreadsheets separate with semicolons where the comma is the decimal mark.
		r.text[fieldBytes] = strings.ReplaceAll(r.text[fieldBytes], ".", "")
	}
	if h.separator == 0 {
		r.inUTC = true // The W3C format is defined so.
		r.escapedTwice = r.escapedTwice && separator == '\t' && !h.hasSoftwareLine
	}
	return nil
}

func (h *headed) fill(r *record, values []string) error {
	if h.columns == nil {
		found, err := h.given.resolve(h.titles, values)
		if err != nil {
			return &LogError{err}
		}
		h.columns = found.columnsOf(h.titles)
	}
	return h.columns.fill(r, values)
}

// isHeaderOrBlank reports whether the last line was an empty row, or the header row of
// a file that was joined onto this one.
func (h *headed) isHeaderOrBlank() bool {
	return slices.Equal(h.values, h.titles) || strings.Join(h.values, "") == ""
}

// splitQuoted appends the values of a line. A value in double quotes may hold the
// separator, and quotes that are doubled or follow a backslash.
func splitQuoted(values []string, line string, separator byte) []string {
	for {
		if separator == ' ' || strings.HasPrefix(line, ` "`) {
			line = strings.TrimLeft(line, " ")
		}
		text, rest, quoted := cutQuoted(line, separator)
		if !quoted {
			end := strings.IndexByte(line, separator)
			if end < 0 {
				end = len(line)
			}
			text = strings.TrimSpace(line[:end])
			rest = line[end:]
		}
		values = append(values, text)
		if rest == "" {
			return values
		}
		line = rest[1:]
	}
}

// cutQuoted takes a quoted value off the start of line. rest is empty, or starts with the separator.
func cutQuoted(line string, separator byte) (text, rest string, ok bool) {
	if !strings.HasPrefix(line, `"`) {
		return "", "", false
	}
	for i := 1; i < len(line); i++ {
		switch {
		case strings.HasPrefix(line[i:], `""`), separator == ' ' && line[i] == '\\':
			i++
		case line[i] == '"' && (i+1 == len(line) || line[i+1] == separator):
			return strings.TrimSpace(strings.ReplaceAll(line[1:i], `""`, `"`)), line[i+1:], true
		}
	}
	return "", "", false
}
