// Package unpack reads input that may be compressed with gzip or zstd. It goes
// by the first bytes and not by a name, so it works on standard input too.
package unpack

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/klauspost/compress/gzip"
	"github.com/klauspost/compress/zstd"

	"cacheadvisor/internal/shared/units"
)

// With no limit given, input may unpack to freeBytes, or to maxRatio times its
// own size if that is more. Logs and tables shrink about 10 to 50 times.
const (
	freeBytes = 256 << 20
	maxRatio  = 200
	// maxWindow is the most that the zstd program decodes without being told to.
	maxWindow = 128 << 20
)

// ErrTooLarge is wrapped by the error of a read past the limit.
var ErrTooLarge = errors.New("unpacks to more than the limit")

// Reader returns the content of r, decompressed if need be. limit bounds the
// decompressed size; 0 bounds it in proportion to the compressed size. Closing
// the result does not close r.
func Reader(r io.Reader, limit int64) (io.ReadCloser, error) {
	packed := &counter{r: r}
	buffered := bufio.NewReader(packed)
	magic, err := buffered.Peek(len(zstdMagic))
	if err != nil && !errors.Is(err, io.EOF) {
		return nil, err
	}
	switch {
	case bytes.HasPrefix(magic, []byte(gzipMagic)):
		content, err := gzip.NewReader(buffered)
		if err != nil {
			return nil, damaged("gzip", err)
		}
		return &bounded{ReadCloser: content, format: "gzip", packed: packed, limit: limit}, nil
	case isZstd(magic):
		content, err := zstd.NewReader(buffered, zstd.WithDecoderConcurrency(1), zstd.WithDecoderMaxWindow(maxWindow))
		if err != nil {
			return nil, damaged("zstd", err)
		}
		return &bounded{ReadCloser: content.IOReadCloser(), format: "zstd", packed: packed, limit: limit}, nil
	}
	return io.NopCloser(buffered), nil
}

const (
	gzipMagic = "\x1f\x8b"
	zstdMagic = "\x28\xb5\x2f\xfd"
)

// isZstd also accepts the skippable frame with which pzstd starts a file.
func isZstd(magic []byte) bool {
	isSkippable := len(magic) == len(zstdMagic) && magic[0]&0xf0 == 0x50 && string(magic[1:]) == "\x2a\x4d\x18"
	return string(magic) == zstdMagic || isSkippable
}

func damaged(format string, err error) error {
	return fmt.Errorf("the %s data is damaged or cut short: %w", format, err)
}

// counter counts the packed bytes that have been read.
type counter struct {
	r io.Reader
	n int64
}

func (c *counter) Read(p []byte) (int, error) {
	n, err := c.r.Read(p)
	c.n += int64(n)
	return n, err
}

// bounded fails a read once the unpacked bytes are past the limit.
type bounded struct {
	io.ReadCloser
	format   string
	packed   *counter
	limit, n int64
}

func (b *bounded) Read(p []byte) (int, error) {
	n, err := b.ReadCloser.Read(p)
	b.n += int64(n)
	if err := CheckSize(b.format, b.packed.n, b.n, b.limit); err != nil {
		return 0, err
	}
	if err != nil && !errors.Is(err, io.EOF) {
		return n, damaged(b.format, err)
	}
	return n, err
}

// CheckSize applies Reader's limit to a format that states its own sizes.
func CheckSize(format string, packed, unpacked, limit int64) error {
	switch {
	case limit > 0 && unpacked > limit:
		return fmt.Errorf("the %s data %w of %s", format, ErrTooLarge, units.FormatBytes(limit))
	case limit == 0 && unpacked > max(freeBytes, maxRatio*packed):
		return fmt.Errorf("the %s data %w of %d times its own size", format, ErrTooLarge, maxRatio)
	}
	return nil
}

// Spool copies a stream to a temporary file, for a reader that must seek or read it
// twice. The file has no name, so nothing is left behind if the program is killed.
func Spool(r io.Reader) (file *os.File, size int64, err error) {
	file, err = os.CreateTemp("", "advisor-*")
	if err != nil {
		return nil, 0, err
	}
	err = os.Remove(file.Name())
	if err == nil {
		size, err = io.Copy(file, r)
	}
	if err != nil {
		return nil, 0, errors.Join(err, file.Close())
	}
	return file, size, nil
}
