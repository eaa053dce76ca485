package table

import (
	"encoding/xml"
	"errors"
	"fmt"
	"io"
	"math"
	"slices"
	"strconv"
	"strings"
	"unicode"

	"cacheadvisor/internal/ingest/lines"
	"cacheadvisor/internal/ingest/value"
)

// sheet yields the rows of a worksheet as the text that a CSV export would hold.
type sheet struct {
	book   *workbook
	part   *xmlPart
	header *header
	number int // of the last row

	titles    []string // nil until the header is found
	headerRow int
}

func (b *workbook) openSheet(part sheetPart, h *header) (*sheet, error) {
	p, err := b.openPart(part.path)
	return &sheet{book: b, part: p, header: h}, err
}

// findHeader returns the first row that has the required columns. If none are
// required, that is the first row with more than one cell.
func (s *sheet) findHeader(schema Schema) ([]string, error) {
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
		found, missing := s.header.match(schema, r.cells)
		if len(missing) == 0 && (found > 0 || len(r.cells) > 1) {
			s.titles = r.cells
			s.headerRow = r.line
			return r.cells, nil
		}
		if found > most && len(missing) > 0 {
			most = found
			closest = fmt.Errorf("row %d: %w", r.line, missingColumns(schema, missing))
		}
	}
	return nil, closest
}

// next passes over empty rows and repeats of the header.
func (s *sheet) next(cells []string) (row, error) {
	for {
		token, err := s.part.next()
		if err != nil {
			return row{}, err
		}
		element, _ := token.(xml.StartElement)
		switch element.Name.Local {
		case "mergeCell":
			if err := s.checkMerged(attribute(element, "ref")); err != nil {
				return row{}, err
			}
		case "row":
			stated, _ := strconv.Atoi(attribute(element, "r"))
			s.number = max(s.number+1, stated)
			r, err := s.readRow(cells[:0])
			if err != nil {
				return row{}, fmt.Errorf("row %d: %w", s.number, err)
			}
			if !blank(r.cells) && !slices.Equal(r.cells, s.titles) {
				r.cells = padded(r.cells, len(s.titles))
				return r, nil
			}
		}
	}
}

// readRow reads the cells up to the end of a row. It leaves out notes to the right of the table.
func (s *sheet) readRow(cells []string) (row, error) {
	r := row{line: s.number, cells: cells}
	column := 0 // counted from 1
	rowBytes := 0
	for {
		token, err := s.part.next()
		if errors.Is(err, io.EOF) {
			return row{}, errWorkbookCutShort
		}
		if end, isEnd := token.(xml.EndElement); err != nil || isEnd && end.Name.Local == "row" {
			return r, err
		}
		element, _ := token.(xml.StartElement)
		if element.Name.Local != "c" {
			continue
		}
		column = max(column+1, columnNumber(attribute(element, "r")))
		text, err := s.cell(element)
		kind := attribute(element, "t")
		rowBytes += len(text)
		switch {
		case err != nil:
			return row{}, err
		case rowBytes > lines.MaxBytes:
			return row{}, errors.New("it is longer than the limit of 1 MiB")
		case text == "" && s.part.hadFormula && kind != "str" && s.isUsed(column):
			return row{}, fmt.Errorf("the formula under %s has no stored result: open the workbook in a spreadsheet and save it", s.titles[column-1])
		case text != "" && column <= maxColumns && (s.titles == nil || column <= len(s.titles)):
			r.cells = append(padded(r.cells, column-1), text)
			if kind != "" && kind != "n" {
				r.asText = append(r.asText, column-1)
			}
		}
	}
}

// isUsed reports whether a column, counted from 1, is one that the schema names.
func (s *sheet) isUsed(column int) bool {
	if column < 1 || column > len(s.titles) {
		return false
	}
	_, known := s.header.name(s.titles[column-1])
	return known
}

// checkMerged refuses cells such as C2:C3 that are merged across rows of the table.
// People see the value in each of the rows, but it is stored only in the first.
func (s *sheet) checkMerged(span string) error {
	first, last, _ := strings.Cut(span, ":")
	if rowNumber(first) > s.headerRow && rowNumber(last) > rowNumber(first) && s.isUsed(columnNumber(first)) {
		return fmt.Errorf("the cells %s are merged, so only the first has the value: unmerge them and fill in each row", value.Quote(span))
	}
	return nil
}

// rowNumber returns 7 for the cell AB7.
func rowNumber(reference string) int {
	n, _ := strconv.Atoi(strings.TrimLeftFunc(reference, unicode.IsLetter))
	return n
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
	case "s": // The text is an index of the shared strings.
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
