// Package table reads a table by column name, however people and their programs
// saved it: CSV with any separator, JSON, Parquet or an Excel workbook.
//
// A Reader keeps its first error, which names the file, the line, the column and
// the cause. So a caller takes the cells it wants from each row, and asks once.
package table

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"

	"cacheadvisor/internal/ingest/lines"
	"cacheadvisor/internal/ingest/value"
)

// maxLookAhead bounds the memory spent on reading ahead for a value that
// settles an ambiguous one.
const maxLookAhead = 64 << 20

type row struct {
	line  int
	cells []string
	// asText lists the places of a sheet's cells that hold text. A number there was typed
	// by a person, with their own decimal mark.
	asText []int
}

// source yields rows, reusing cells if it can, and io.EOF after the last.
type source interface {
	next(cells []string) (row, error)
}

// Reader yields the rows of one file.
type Reader struct {
	name    string
	unit    string // what rows are counted in
	schema  Schema
	options Options
	header  *header
	source  source
	closers []io.Closer

	separator byte // 0 unless the file is CSV or its kin
	isSheet   bool
	row       row
	rows      int // yielded so far
	ahead     []row
	aheadErr  error // what ended the source, once the rows ahead are used up
	err       error

	// What the flags, or else the file's own values, have settled.
	mark                    value.Mark
	order                   value.Order
	soughtMark, soughtOrder bool
}

// Open reads up to the header. name is for messages. Closing the Reader does not close r.
func Open(name string, r io.Reader, schema Schema, options Options) (*Reader, error) {
	t := newReader(name, schema, options)
	if err := t.open(r); err != nil {
		return nil, errors.Join(t.named(err), t.Close())
	}
	return t, nil
}

// OpenObject is Open for one JSON object in memory, such as a message.
func OpenObject(name string, object []byte, schema Schema, options Options) (*Reader, error) {
	t := newReader(name, schema, options)
	text := trim(string(object))
	switch {
	case !strings.HasPrefix(text, "{"):
		return nil, t.named(errors.New("this is not a JSON object"))
	case len(text) > lines.MaxBytes:
		return nil, t.named(errors.New("the object is longer than the limit of 1 MiB"))
	}
	if _, err := closingBrace(text, new(int)); err != nil {
		return nil, t.named(err)
	}
	cells, err := newObjects(t.header).cells(nil, text)
	if err != nil {
		return nil, t.named(err)
	}
	t.ahead = []row{{line: 1, cells: cells}}
	t.aheadErr = io.EOF
	return t, nil
}

func newReader(name string, schema Schema, options Options) *Reader {
	return &Reader{
		name: name, unit: "line", schema: schema, options: options, header: newHeader(schema),
		mark: options.Decimal, order: options.DateOrder,
	}
}

func (t *Reader) open(r io.Reader) error {
	content := bufio.NewReader(r)
	if IsBinary(content) {
		return t.openBinary(r, content)
	}
	s, err := lines.NewScanner(content, t.options.Options)
	if err != nil {
		return err
	}
	t.closers = append(t.closers, s)
	for s.Scan() {
		switch line := string(s.Bytes()); {
		case isRemark(line):
		case startsJSON(line):
			return t.openJSON(s, line)
		default:
			d, err := openDelimited(s, t.schema, t.header)
			if err == nil {
				t.source = d
				t.separator = d.separator
			}
			return err
		}
	}
	if err := s.Err(); err != nil {
		return err
	}
	return errors.New("the file is empty")
}

// openJSON takes the keys of the first object for the header.
func (t *Reader) openJSON(s *lines.Scanner, line string) error {
	t.source = &jsonFile{objects: newObjects(t.header), lines: s, rest: line}
	if !t.readAhead() {
		return ignoreEOF(t.aheadErr)
	}
	return atLine(t.ahead[0].line, t.checkColumns())
}

func (t *Reader) checkColumns() error {
	if _, missing := t.header.match(t.schema, slices.Collect(maps.Keys(t.header.places))); len(missing) > 0 {
		return missingColumns(t.schema, missing)
	}
	return nil
}

// Close frees what the Reader holds.
func (t *Reader) Close() error {
	var err error
	for _, c := range slices.Backward(t.closers) {
		err = errors.Join(err, c.Close())
	}
	return err
}

// Next moves to the next row. After it returns false, see Err.
func (t *Reader) Next() bool {
	if t.err != nil {
		return false
	}
	var err error
	switch {
	case len(t.ahead) > 0:
		t.row = t.ahead[0]
		t.ahead[0] = row{}
		t.ahead = t.ahead[1:]
	case t.aheadErr != nil:
		err = t.aheadErr
	default:
		t.row, err = t.source.next(t.row.cells)
	}
	if err != nil {
		t.aheadErr = err
		t.err = t.named(ignoreEOF(err))
		return false
	}
	if (t.separator != 0 || t.isSheet) && isTotal(t.row.cells) && t.atEnd() {
		t.Note("%s %d is a row of totals, and was left out", t.unit, t.row.line)
		return false
	}
	t.rows++
	return true
}

// Err returns the first error met in the file or in a cell that was asked for.
func (t *Reader) Err() error { return t.err }

// Line returns the number of the line on which the row starts.
func (t *Reader) Line() int { return t.row.line }

// Titles returns the columns' titles as they are written.
func (t *Reader) Titles() []string { return t.header.titles }

// Cells returns the row's text, in the order of Titles.
func (t *Reader) Cells() []string { return t.row.cells }

// Has reports whether the file has a column.
func (t *Reader) Has(column string) bool {
	_, ok := t.header.places[column]
	return ok
}

// Others lists the columns so far that the schema does not name, in snake case.
func (t *Reader) Others() []string { return t.header.others }

// AppendRow appends the text of the row's cells, to tell it from other rows.
func (t *Reader) AppendRow(text []byte) []byte {
	for _, cell := range t.row.cells {
		if cell != "" {
			text = append(append(text, 0), cell...)
		}
	}
	return text
}

// Fail records that a cell of the row is wrong, unless an error is already kept.
func (t *Reader) Fail(column string, cause error) {
	if t.err != nil || cause == nil {
		return
	}
	t.err = fmt.Errorf("%s: %s %d, column %s: %w", t.name, t.unit, t.row.line, column, cause)
	// Such a row is not passed over, since its units may not be those of the columns' names.
	if t.rows == 1 && t.separator != 0 && !strings.ContainsAny(strings.Join(t.row.cells, ""), "0123456789") {
		t.err = fmt.Errorf("%w (if this row holds units or notes, remove it)", t.err)
	}
}

// Note tells the user of something that is no error.
func (t *Reader) Note(format string, args ...any) {
	if t.options.Note != nil {
		t.options.Note(t.name + ": " + fmt.Sprintf(format, args...))
	}
}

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

func (t *Reader) atEnd() bool {
	return len(t.ahead) == 0 && !t.readAhead() && errors.Is(t.aheadErr, io.EOF)
}

// seek returns what the first telling cell in the given columns proves, from
// this row on, or the zero value if there is none within reach.
func seek[T comparable](t *Reader, columns []string, proves func(string) T) T {
	var nothing T
	r := t.row
	for i, held := 0, 0; held < maxLookAhead; i++ {
		for _, column := range columns {
			if proof := proves(t.cellIn(r, column)); proof != nothing && (!t.isSheet || t.isSpelled(r, column)) {
				return proof
			}
		}
		if i == len(t.ahead) && !t.readAhead() {
			break
		}
		r = t.ahead[i]
		for _, cell := range r.cells {
			const overhead = 32
			held += len(cell) + overhead
		}
	}
	return nothing
}

// isSpelled reports whether a cell is text that a person or a spreadsheet may have
// written in any way. JSON, Parquet and a workbook's number cells have only one way.
func (t *Reader) isSpelled(r row, column string) bool {
	return t.separator != 0 || slices.Contains(r.asText, t.header.places[column])
}

func (t *Reader) cellIn(r row, column string) string {
	if place, ok := t.header.places[column]; ok && place < len(r.cells) {
		return r.cells[place]
	}
	return ""
}

// isTotal knows the row that a spreadsheet adds: a label and nothing but numbers.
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

func (t *Reader) named(err error) error {
	if err == nil || t.name == "" {
		return err
	}
	return fmt.Errorf("%s: %w", t.name, err)
}

func atLine(number int, err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("line %d: %w", number, err)
}

func ignoreEOF(err error) error {
	if errors.Is(err, io.EOF) {
		return nil
	}
	return err
}
