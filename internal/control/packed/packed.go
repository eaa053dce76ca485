// Package packed reads and writes the compact values of the night's cache.
package packed

import (
	"cmp"
	"encoding/binary"
	"errors"
	"math"
	"slices"
)

// ErrDamaged means that a value ended too soon, or held something impossible.
var ErrDamaged = errors.New("the night's cache is damaged: run 'advisor run --rebuild'")

// Writer is a value under construction. It has no field names, so a Reader must
// ask for the same things in the same order.
type Writer []byte

// Int appends a number. Small ones that are not negative take one byte.
func (w *Writer) Int(n int64) { *w = binary.AppendUvarint(*w, uint64(n)) }

// Count appends the length of a list that follows.
func (w *Writer) Count(n int) { w.Int(int64(n)) }

// Float32 appends a number in four bytes.
func (w *Writer) Float32(x float32) { *w = binary.LittleEndian.AppendUint32(*w, math.Float32bits(x)) }

// Float64 appends a number in eight bytes.
func (w *Writer) Float64(x float64) { *w = binary.LittleEndian.AppendUint64(*w, math.Float64bits(x)) }

// Text appends a string.
func (w *Writer) Text(s string) {
	w.Count(len(s))
	*w = append(*w, s...)
}

// Reader reads what a Writer wrote. Once it has met damage it returns zeros, so a
// caller need only check Err at the end.
type Reader struct {
	data    []byte
	next    int
	damaged bool
}

// NewReader starts at the beginning of data.
func NewReader(data []byte) *Reader { return &Reader{data: data} }

// Err returns ErrDamaged if anything could not be read.
func (r *Reader) Err() error {
	if r.damaged {
		return ErrDamaged
	}
	return nil
}

func (r *Reader) fail() {
	r.damaged = true
	r.next = len(r.data)
}

// Int reads a number. It decodes as binary.Uvarint does, but is small enough to be inlined.
func (r *Reader) Int() int64 {
	var n uint64
	for i, shift := r.next, uint(0); i < len(r.data); i, shift = i+1, shift+7 {
		b := r.data[i]
		n |= uint64(b&0x7f) << (shift & 63)
		if b < 0x80 {
			r.next = i + 1
			return int64(n)
		}
	}
	r.damaged = true
	return 0
}

// Count reads the length of a list, which cannot be more than the bytes that are left.
func (r *Reader) Count() int {
	n := r.Int()
	if n < 0 || n > int64(len(r.data)-r.next) {
		r.fail()
		return 0
	}
	return int(n)
}

func (r *Reader) take(n int) []byte {
	if n > len(r.data)-r.next {
		r.fail()
		return make([]byte, n)
	}
	r.next += n
	return r.data[r.next-n : r.next]
}

// Float32 reads a number of four bytes.
func (r *Reader) Float32() float32 {
	return math.Float32frombits(binary.LittleEndian.Uint32(r.take(4)))
}

// Float64 reads a number of eight bytes.
func (r *Reader) Float64() float64 {
	return math.Float64frombits(binary.LittleEndian.Uint64(r.take(8)))
}

// Text reads a string. The result points into the Reader's data.
func (r *Reader) Text() []byte { return r.take(r.Count()) }

// Row is a row of view_daily without its PoP and day, and with a number in place
// of its title and episode.
type Row struct {
	Name, BitrateKbps int32
	Views, Bytes      int64
}

// Rows sorts rows and packs them, in about five bytes each.
func Rows(rows []Row) []byte {
	slices.SortFunc(rows, func(a, b Row) int {
		if a.Name != b.Name {
			return cmp.Compare(a.Name, b.Name)
		}
		return cmp.Compare(a.BitrateKbps, b.BitrateKbps)
	})
	w := make(Writer, 0, 6*len(rows))
	w.Count(len(rows))
	var previous int32
	for _, row := range rows {
		w.Int(int64(row.Name - previous))
		w.Int(int64(row.BitrateKbps))
		w.Int(row.Views)
		w.Int(row.Bytes)
		previous = row.Name
	}
	return w
}

// AppendRows unpacks what Rows packed.
func AppendRows(rows []Row, data []byte) ([]Row, error) {
	r := Reader{data: data}
	var name int32
	for range r.Count() {
		name += int32(r.Int())
		rows = append(rows, Row{Name: name, BitrateKbps: int32(r.Int()), Views: r.Int(), Bytes: r.Int()})
	}
	return rows, r.Err()
}
