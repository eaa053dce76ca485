package table

import (
	"errors"
	"fmt"
	"io"
	"math/big"
	"net/url"
	"path/filepath"
	"strconv"
	"strings"
	"time"

	"github.com/parquet-go/parquet-go"
	"github.com/parquet-go/parquet-go/format"

	"cacheadvisor/internal/ingest/lines"
)

const (
	parquetMagic  = "PAR1"
	parquetBatch  = 256
	julianOf1970  = 2440588
	secondsPerDay = 24 * 60 * 60
	maxScale      = 76
)

// parquetFile yields a Parquet file's values as the text that a CSV export would hold.
type parquetFile struct {
	groups []parquet.RowGroup // not yet started
	rows   parquet.Rows       // of the current group
	batch  []parquet.Row
	unread []parquet.Row
	number int

	leaves []leaf
	// blank is a row with only the values that the file's folders give.
	blank []string
}

// leaf is a column of values, of which a list has several for one cell.
type leaf struct {
	place int
	text  func(parquet.Value) string
}

func (t *Reader) openParquet(file io.ReaderAt, size int64) (err error) {
	defer refuseDamage(&err)
	p := &parquetFile{batch: make([]parquet.Row, parquetBatch)}
	t.source = p
	t.closers = append(t.closers, p)
	t.unit = "row"
	f, err := parquet.OpenFile(file, size, parquet.SkipPageIndex(true), parquet.SkipBloomFilters(true))
	if err != nil {
		return damaged(err)
	}
	if err := checkPages(f, int64(t.options.MaxUnpacked)); err != nil {
		return err
	}
	p.groups = f.RowGroups()
	for _, column := range f.Root().Columns() {
		if err := p.addColumn(column, t.header, len(t.schema.Required) == 0); err != nil {
			return err
		}
	}
	p.blank = make([]string, t.header.width)
	return errors.Join(p.addPartitions(t.name, t.header), t.checkColumns())
}

// addColumn gives a column its place. If splitsGroups is set, each member of a group
// gets a place of its own, under a name such as httpRequest.status.
func (p *parquetFile) addColumn(column *parquet.Column, h *header, splitsGroups bool) error {
	if !splitsGroups || column.Leaf() || column.Repeated() || column.Type().LogicalType() != nil {
		p.addLeaves(column, h.width)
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

// addPartitions takes the columns that Hive and Spark move into folder names,
// as in views/day=2026-03-04/part-0.parquet.
func (p *parquetFile) addPartitions(path string, h *header) error {
	for folder := range strings.SplitSeq(filepath.Dir(path), string(filepath.Separator)) {
		title, escaped, found := strings.Cut(folder, "=")
		name, known := h.name(title)
		text, err := url.PathUnescape(escaped)
		if _, taken := h.places[name]; !found || !known || taken || err != nil {
			continue
		}
		p.blank = append(p.blank, strings.TrimPrefix(text, "__HIVE_DEFAULT_PARTITION__"))
		if err := h.add(title); err != nil {
			return err
		}
	}
	return nil
}

func (p *parquetFile) next(cells []string) (r row, err error) {
	defer refuseDamage(&err)
	for len(p.unread) == 0 {
		if err := p.readBatch(); err != nil {
			return row{}, err
		}
	}
	p.number++
	cells = append(cells[:0], p.blank...)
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
	// Not wrapped, lest an io.EOF in the cause be taken for the end of the rows.
	return errors.New("the Parquet file is damaged or cut short: " + err.Error())
}

// refuseDamage turns the panics with which the library meets some damage into errors.
func refuseDamage(err *error) {
	if cause := recover(); cause != nil {
		*err = damaged(fmt.Errorf("%v", cause))
	}
}

func textOf(t parquet.Type) func(parquet.Value) string {
	var logical format.LogicalTypeValue
	if l := t.LogicalType(); l != nil {
		logical = l.Value
	}
	switch l := logical.(type) {
	case *format.DateType:
		return func(v parquet.Value) string {
			return time.Unix(integer(v)*secondsPerDay, 0).UTC().Format(time.DateOnly)
		}
	case *format.TimeType:
		return func(v parquet.Value) string { return sinceEpoch(integer(v), l.Unit).Format(time.TimeOnly) }
	case *format.TimestampType:
		layout := time.RFC3339Nano
		if !l.IsAdjustedToUTC {
			layout = "2006-01-02T15:04:05.999999999"
		}
		return func(v parquet.Value) string { return sinceEpoch(integer(v), l.Unit).Format(layout) }
	case *format.DecimalType:
		return func(v parquet.Value) string { return decimal(v, min(max(int(l.Scale), 0), maxScale)) }
	case *format.IntType:
		if !l.IsSigned && t.Kind() == parquet.Int32 {
			return func(v parquet.Value) string { return strconv.FormatUint(uint64(v.Uint32()), 10) }
		}
	case *format.UUIDType:
		return func(v parquet.Value) string {
			b := v.ByteArray()
			return fmt.Sprintf("%x-%x-%x-%x-%x", b[:4], b[4:6], b[6:8], b[8:10], b[10:])
		}
	}
	return physicalText
}

func physicalText(v parquet.Value) string {
	switch v.Kind() {
	case parquet.Float:
		return strconv.FormatFloat(float64(v.Float()), 'f', -1, 32)
	case parquet.Double:
		return strconv.FormatFloat(v.Double(), 'f', -1, 64)
	case parquet.Int96: // how Hive and Spark write a timestamp
		parts := v.Int96()
		return time.Unix((int64(parts[2])-julianOf1970)*secondsPerDay, int64(parts[1])<<32|int64(parts[0])).UTC().Format(time.RFC3339Nano)
	}
	return trim(v.String())
}

func integer(v parquet.Value) int64 {
	if v.Kind() == parquet.Int32 {
		return int64(v.Int32())
	}
	return v.Int64()
}

func sinceEpoch(n int64, unit format.TimeUnit) time.Time {
	switch unit.Value.(type) {
	case *format.MilliSeconds:
		return time.UnixMilli(n).UTC()
	case *format.MicroSeconds:
		return time.UnixMicro(n).UTC()
	}
	return time.Unix(0, n).UTC()
}

func decimal(v parquet.Value, scale int) string {
	n := new(big.Int)
	if v.Kind() == parquet.Int32 || v.Kind() == parquet.Int64 {
		n.SetInt64(integer(v))
	} else if b := v.ByteArray(); n.SetBytes(b).Bit(max(8*len(b)-1, 0)) == 1 {
		n.Sub(n, new(big.Int).Lsh(big.NewInt(1), uint(8*len(b)))) // two's complement
	}
	return new(big.Rat).SetFrac(n, new(big.Int).Exp(big.NewInt(10), big.NewInt(int64(scale)), nil)).FloatString(scale)
}
