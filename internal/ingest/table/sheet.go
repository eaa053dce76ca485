package table

import (
	"encoding/xml"
	"errors"
	"fmt"
	"io"
	"math"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"cacheadvisor/internal/ingest/lines"
)

// sheet yields the rows of a worksheet as the text that a CSV export would hold.
type sheet struct {
	book   *workbook
	part   *xmlPart
	number int      // of the last row
	titles []string // nil until the header is found
}

func (b *workbook) openSheet(part sheetPart) (*sheet, error) {
	p, err := b.openPart(part.path)
	return &sheet{book: b, part: p}, err
}

// findHeader returns the first row that has the required columns. If none are
// required, that is the first row with more than one cell.
func (s *sheet) findHeader(schema Schema, h *header) ([]string, error) {
	var closest error = missingColumnsError("the sheet is empty")
	most := -1
	for range maxPreamble {
		r, err := s.next(nil)
		if errors.Is(err, io.EOF) {
			break
		}
		if err != nil {
			return nil, err
		}
		found, missing := h.match(schema, r.cells)
		if len(missing) == 0 && (found > 0 || len(r.cells) > 1) {
			s.titles = r.cells
			return r.cells, nil
		}
		if found > most && len(missing) > 0 {
			most = found
			closest = fmt.Errorf("row %d: %w", r.line, missingColumns(schema, missing))
		}
	}
	return nil, closest
}

// next passes over empty rows and repeats of the header, and over notes to the right of the table.
func (s *sheet) next(cells []string) (row, error) {
	cells = cells[:0]
	var asText []int
	column := 0
	rowBytes := 0
	for {
		token, err := s.part.next()
		if err != nil {
			return row{}, err
		}
		if end, ok := token.(xml.EndElement); ok && end.Name.Local == "row" {
			if !blank(cells) && !slices.Equal(cells, s.titles) {
				return row{line: s.number, cells: padded(cells, len(s.titles)), asText: asText}, nil
			}
			cells = cells[:0]
		}
		switch e, _ := token.(xml.StartElement); e.Name.Local {
		case "row":
			stated, _ := strconv.Atoi(attribute(e, "r"))
			s.number = max(s.number+1, stated)
			asText = nil
			column = 0
			rowBytes = 0
		case "c":
			column = max(column+1, columnNumber(attribute(e, "r")))
			text, err := s.cell(e)
			rowBytes += len(text)
			switch {
			case err != nil:
				return row{}, fmt.Errorf("row %d: %w", s.number, err)
			case rowBytes > lines.MaxBytes:
				return row{}, fmt.Errorf("row %d is longer than the limit of 1 MiB", s.number)
			case text != "" && column <= maxColumns && (s.titles == nil || column <= len(s.titles)):
				cells = append(padded(cells, column-1), text)
				if kind := attribute(e, "t"); kind != "" && kind != "n" {
					asText = append(asText, column-1)
				}
			}
		}
	}
}

func padded(cells []string, length int) []string {
	for len(cells) < length {
		cells = append(cells, "")
	}
	return cells
}

// columnNumber returns 28 for the cell AB7, and 0 for a cell with no reference.
func columnNumber(reference string) int {
	n := 0
	for _, letter := range strings.TrimRight(reference, "0123456789") {
		n = min(n*26+int(letter-'A')+1, math.MaxInt32)
	}
	return n
}

func (s *sheet) cell(e xml.StartElement) (string, error) {
	text, err := s.part.textUntil("c")
	if err != nil || text == "" {
		return "", err
	}
	switch attribute(e, "t") {
	case "s":
		i, err := strconv.Atoi(text)
		shared, ok := s.book.sharedString(i)
		if err != nil || !ok {
			return "", errors.New("the workbook is damaged: a cell refers to text that is not there")
		}
		return trim(shared), nil
	case "b":
		return strconv.FormatBool(text == "1"), nil
	case "", "n":
		var format numberFormat
		if style, _ := strconv.Atoi(attribute(e, "s")); 0 <= style && style < len(s.book.styles) {
			format = s.book.styles[style]
		}
		return format.show(text, s.book.from1904), nil
	}
	return trim(text), nil
}

// numberFormat is the part of a cell's format that changes what its number means.
type numberFormat struct {
	isDate, isTime bool
	digits         int // a whole number is padded with zeros to this many, as an id such as 007 is
}

// builtInFormat knows the formats that a workbook need not spell out (ECMA-376, part 1, 18.8.30).
func builtInFormat(id string) numberFormat {
	n, _ := strconv.Atoi(id)
	return numberFormat{
		isDate: 14 <= n && n <= 17 || n == 22 || 27 <= n && n <= 31 || n == 36 || 50 <= n && n <= 58,
		isTime: 18 <= n && n <= 22 || 32 <= n && n <= 35 || 45 <= n && n <= 47,
	}
}

// formatLiteral matches what a format code shows as it stands, and its colours and locales.
var formatLiteral = regexp.MustCompile(`"[^"]*"|[\\_*].|\[[^\]hms][^\]]*\]|general`)

func formatOfCode(code string) numberFormat {
	code = formatLiteral.ReplaceAllString(strings.ToLower(code), "")
	format := numberFormat{isDate: strings.ContainsAny(code, "dy"), isTime: strings.ContainsAny(code, "hs")}
	if strings.Trim(code, "0") == "" {
		format.digits = min(len(code), 64)
	}
	return format
}

// show turns a stored number into text. A date is a count of days.
func (f numberFormat) show(stored string, from1904 bool) string {
	const lastDay = 2_958_465 // in the year 9999
	n, err := strconv.ParseFloat(stored, 64)
	switch {
	case err != nil:
		return stored
	case (f.isDate || f.isTime) && 0 <= n && n <= lastDay:
		epoch := time.Date(1899, time.December, 30, 0, 0, 0, 0, time.UTC)
		if from1904 {
			epoch = time.Date(1904, time.January, 1, 0, 0, 0, 0, time.UTC)
		}
		seconds := int64(math.Round(n * secondsPerDay))
		at := time.Unix(epoch.Unix()+seconds, 0).UTC()
		if n <= 1 {
			return at.Format(time.TimeOnly)
		}
		if seconds%secondsPerDay == 0 {
			return at.Format(time.DateOnly)
		}
		return at.Format(time.DateTime)
	case strings.Trim(stored, "0123456789") == "":
		return strings.Repeat("0", max(0, f.digits-len(stored))) + stored
	}
	// Excel shows 15 digits and stores 17, so that 0.3 may be stored as 0.30000000000000004.
	n, _ = strconv.ParseFloat(strconv.FormatFloat(n, 'g', 15, 64), 64)
	return strconv.FormatFloat(n, 'f', -1, 64)
}

var escapedCharacter = regexp.MustCompile(`_x[0-9A-Fa-f]{4}_`)

// unescapeCharacters undoes the _x000D_ with which Excel writes what XML cannot hold.
func unescapeCharacters(text string) string {
	if !strings.Contains(text, "_x") {
		return text
	}
	return escapedCharacter.ReplaceAllStringFunc(text, func(escape string) string {
		code, _ := strconv.ParseUint(escape[2:6], 16, 16)
		return string(rune(code))
	})
}
