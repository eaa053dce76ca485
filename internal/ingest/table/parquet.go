package table

import (
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/parquet-go/parquet-go"

	"cacheadvisor/internal/ingest/lines"
)

const (
	parquetMagic = "PAR1"
	parquetBatch = 256 // rows
)

// parquetFile yields a Parquet file's values as the text that a CSV export would hold.
type parquetFile struct {
	groups []parquet.RowGroup // not yet started
	rows   parquet.Rows       // of the current group
	batch  []parquet.Row
	unread []parquet.Row
	number int

	leaves []leaf // in the order of the file's columns
	width  int    // of a row
}

// leaf is a column of plain values. A list or a group has several values for one cell.
type leaf struct {
	place int // of its cell in a row
	text  func(parquet.Value) string
}

func (t *Reader) openParquet(file io.ReaderAt, size int64) (err error) {
	defer refuseDamage(&err)
	p := &parquetFile{batch: make([]parquet.Row, parquetBatch)}
	t.source = p
	t.closers = append(t.closers, p)
	t.unit = "row"
	t.rowsIncludeFolders = true
	f, err := parquet.OpenFile(file, size, parquet.SkipPageIndex(true), parquet.SkipBloomFilters(true))
	if err != nil {
		return damaged(err)
	}
	if err := checkPages(f, int64(t.options.MaxUnpacked)); err != nil {
		return err
	}
	// The library cannot read a row group with no rows, which pyarrow writes for an empty batch.
	p.groups = slices.DeleteFunc(slices.Clone(f.RowGroups()), func(g parquet.RowGroup) bool { return g.NumRows() == 0 })
	splitsGroups := len(t.schema.Required) == 0
	for _, column := range f.Root().Columns() {
		if err := p.addColumn(column, t.header, splitsGroups); err != nil {
			return err
		}
	}
	p.width = t.header.width()
	return t.checkColumns()
}

// addColumn gives a column its place. If splitsGroups is set, each member of a group
// gets a place of its own, under a name such as httpRequest.status.
func (p *parquetFile) addColumn(column *parquet.Column, h *header, splitsGroups bool) error {
	if !splitsGroups || column.Leaf() || column.Repeated() || column.Type().LogicalType() != nil {
		p.addLeaves(column, h.width())
		return h.add(strings.Join(column.Path(), "."))
	}
	for _, member := range column.Columns() {
		if err := p.addColumn(member, h, true); err != nil {
			return err
		}
	}
	return nil
}

func (p *parquetFile) addLeaves(column *parquet.Column, place int) {
	if column.Leaf() {
		p.leaves = append(p.leaves, leaf{place: place, text: textOf(column.Type())})
	}
	for _, child := range column.Columns() {
		p.addLeaves(child, place)
	}
}

func (p *parquetFile) next(cells []string) (r row, err error) {
	defer refuseDamage(&err)
	for len(p.unread) == 0 {
		if err := p.readBatch(); err != nil {
			return row{}, err
		}
	}
	p.number++
	cells = padded(cells[:0], p.width)
	for _, v := range p.unread[0] {
		if v.IsNull() {
			continue
		}
		l := p.leaves[v.Column()]
		if cells[l.place] != "" {
			cells[l.place] += "|"
		}
		cells[l.place] += l.text(v)
		if len(cells[l.place]) > lines.MaxBytes {
			return row{}, fmt.Errorf("row %d holds a value longer than the limit of 1 MiB", p.number)
		}
	}
	p.unread = p.unread[1:]
	return row{line: p.number, cells: cells}, nil
}

func (p *parquetFile) readBatch() error {
	if p.rows == nil {
		if len(p.groups) == 0 {
			return io.EOF
		}
		p.rows = p.groups[0].Rows()
		p.groups = p.groups[1:]
	}
	n, err := p.rows.ReadRows(p.batch)
	p.unread = p.batch[:n]
	// The rows point into the reader's buffers, so it stays open until they are used.
	if n == 0 && ignoreEOF(err) == nil {
		err = p.rows.Close()
		p.rows = nil
	}
	return damaged(ignoreEOF(err))
}

func (p *parquetFile) Close() error {
	if p.rows == nil {
		return nil
	}
	return p.rows.Close()
}

func damaged(err error) error {
	if err == nil {
		return nil
	}
	// The cause is not wrapped, because an io.EOF in it would be taken for the end of the rows.
	return errors.New("the Parquet file is damaged or cut short: " + err.Error())
}

// refuseDamage turns a panic into an error. The library panics on some damaged files.
func refuseDamage(err *error) {
	if cause := recover(); cause != nil {
		*err = damaged(fmt.Errorf("%v", cause))
	}
}
