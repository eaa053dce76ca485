// Package table reads a table by column name, however people and their programs
// saved it: CSV with any separator, JSON, Parquet or an Excel workbook.
//
// A Reader keeps its first error, which names the file, the line, the column and
// the cause. So a caller takes the cells that it wants from each row, and checks Err once.
//
// Start at Open. Each file format is a source, which yields rows of text. The methods in
// cells.go turn that text into values with package value, the same way for every format.
package table

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"time"

	"cacheadvisor/internal/ingest/lines"
	"cacheadvisor/internal/ingest/value"
)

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
	unit    string // "line" or "row", for messages
	schema  Schema
	options Options
	header  *header
	source  source
	closers []io.Closer

	separator byte // 0 unless the file is CSV or its kin
	isSheet   bool
	// rowsIncludeFolders is set for Parquet, and for any file that needs its folders' columns.
	rowsIncludeFolders bool

	row      row
	rows     int   // yielded so far
	ahead    []row // read early, to settle an ambiguity or to find the last row
	aheadErr error // what ended the source, once the rows ahead are used up
	err      error

	// What the flags, or else the file's own values, have settled.
	mark                    value.Mark
	order                   value.Order
	soughtMark, soughtOrder bool

	// lastInstant saves most of the parsing in a file of events, whose rows share their seconds.
	lastInstant struct {
		cell string
		at   time.Time
	}
}

// Open reads up to the header. name is the file's path, for messages and for columns in
// the names of its folders. Closing the Reader does not close r.
func Open(name string, r io.Reader, schema Schema, options Options) (*Reader, error) {
	t := newReader(name, schema, options)
	t.header.addFolders(name)
	if err := t.open(r); err != nil {
		return nil, errors.Join(t.named(err), t.Close())
	}
	_, lacking := newHeader(schema).match(schema, t.header.titles)
	t.rowsIncludeFolders = t.rowsIncludeFolders || len(lacking) > 0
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
	if s.IsJSON() {
		return t.openJSON(s)
	}
	d, err := openDelimited(s, t.schema, t.header)
	if err != nil {
		return err
	}
	t.source = d
	t.separator = d.separator
	return nil
}

// openJSON takes the keys of the first object for the header.
func (t *Reader) openJSON(s *lines.Scanner) error {
	s.SplitObjects()
	t.source = &jsonFile{objects: newObjects(t.header), scanner: s}
	if !t.readAhead() {
		return ignoreEOF(t.aheadErr)
	}
	return atLine(t.ahead[0].line, t.checkColumns())
}

func (t *Reader) checkColumns() error {
	if _, missing := t.header.match(t.schema, t.header.titles); len(missing) > 0 {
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
	_, inFile := t.header.places[column]
	_, inFolder := t.header.fromFolder(column)
	return inFile || inFolder
}

// Others lists the columns so far that the schema does not name, in snake case.
func (t *Reader) Others() []string { return t.header.others }

// AppendRow appends the text of the row's cells, to tell it from other rows.
// Checkpoints hold hashes of this text, so it must stay the same from release to release.
func (t *Reader) AppendRow(text []byte) []byte {
	for _, cell := range t.row.cells {
		if cell != "" {
			text = append(append(text, 0), cell...)
		}
	}
	for _, column := range t.header.fromFolders {
		_, inFile := t.header.places[column.name]
		if t.rowsIncludeFolders && !inFile && column.text != "" {
			text = append(append(text, 0), column.text...)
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
	// A first row with no digits probably gives units. It is not passed over, because
	// they may differ from the units in the columns' names.
	if t.rows == 1 && t.separator != 0 && !strings.ContainsAny(strings.Join(t.row.cells, ""), "0123456789") {
		t.err = fmt.Errorf("%w (if this row holds units or notes, remove it)", t.err)
	}
}

// Note tells the user of something that is no error.
func (t *Reader) Note(format string, args ...any) {
	t.options.Notef("%s: %s", t.name, fmt.Sprintf(format, args...))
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
