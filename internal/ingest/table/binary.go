package table

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"os"

	"cacheadvisor/internal/ingest/unpack"
)

// IsBinary reports whether a file is Parquet or a workbook, by its first bytes.
func IsBinary(content *bufio.Reader) bool {
	magic := magicOf(content)
	return magic == parquetMagic || magic == zipMagic
}

func magicOf(content *bufio.Reader) string {
	magic, _ := content.Peek(len(parquetMagic)) // The next read meets any error again.
	return string(magic)
}

// OpenBinary is Open for a caller that has asked IsBinary, and takes any columns.
// content is original with a buffer in front of it.
func OpenBinary(original io.Reader, content *bufio.Reader, options Options) (*Reader, error) {
	t := newReader("", Schema{}, options)
	if err := t.openBinary(original, content); err != nil {
		return nil, errors.Join(err, t.Close())
	}
	return t, nil
}

func (t *Reader) openBinary(original io.Reader, content *bufio.Reader) error {
	isParquet := magicOf(content) == parquetMagic
	file, size, err := t.seekable(original, content)
	if err != nil {
		return err
	}
	format := "workbook"
	if isParquet {
		format = "Parquet"
		err = t.openParquet(file, size)
	} else {
		err = t.openWorkbook(file, size)
	}
	if err != nil {
		return err
	}
	t.source = &boundedSource{source: t.source, format: format, packed: size, limit: int64(t.options.MaxUnpacked)}
	return nil
}

// seekable returns original if it is a file. Otherwise it copies content to one,
// because both formats keep their index at the end.
func (t *Reader) seekable(original, content io.Reader) (io.ReaderAt, int64, error) {
	switch file := original.(type) {
	case interface {
		io.ReaderAt
		Size() int64
	}:
		return file, file.Size(), nil
	case *os.File:
		if info, err := file.Stat(); err == nil && info.Mode().IsRegular() {
			return file, info.Size(), nil
		}
	}
	spool, size, err := unpack.Spool(content)
	if err != nil {
		return nil, 0, err
	}
	t.closers = append(t.closers, spool)
	return spool, size, nil
}

// boundedSource applies the limit on unpacking to the rows' text. Both formats can
// store a long value once and use it in every row, which their stated sizes do not show.
type boundedSource struct {
	source
	format                  string
	packed, limit, unpacked int64
}

func (b *boundedSource) next(cells []string) (row, error) {
	r, err := b.source.next(cells)
	for _, cell := range r.cells {
		b.unpacked += int64(len(cell)) + 1
	}
	if tooLarge := checkUnpacked(b.format, b.packed, b.unpacked, b.limit); tooLarge != nil {
		return row{}, tooLarge
	}
	return r, err
}

func checkUnpacked(format string, packed, unpacked, limit int64) error {
	if err := unpack.CheckSize(format, packed, unpacked, limit); err != nil {
		return fmt.Errorf("%w: raise it with --max-unpacked", err)
	}
	return nil
}
