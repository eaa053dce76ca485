// Package lines reads a text file line by line, however it was saved: packed or
// plain, in any marked or named encoding, with any line ends. It can also split a file
// into JSON objects. The readers of tables and of access logs share it. Start at NewScanner.
package lines

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"

	"github.com/spf13/pflag"

	"cacheadvisor/internal/ingest/unpack"
	"cacheadvisor/internal/shared/units"
)

// MaxBytes is the longest line accepted.
const MaxBytes = 1 << 20

const bufferBytes = 64 << 10

// Options settle what a file cannot say about itself.
type Options struct {
	Encoding    string      // of a file with no byte-order mark; empty for UTF-8
	MaxUnpacked units.Bytes // 0 for a limit in proportion to the packed size
}

// AddFlags adds --encoding and --max-unpacked.
func (o *Options) AddFlags(flags *pflag.FlagSet) {
	flags.StringVar(&o.Encoding, "encoding", "", "`name` of the code page of files that are not Unicode, such as windows-1252 or shift_jis")
	flags.Var(&o.MaxUnpacked, "max-unpacked", "most that a compressed file may unpack to (default: 200 times its size, or 256MiB)")
}

// Scanner yields the lines of a file as UTF-8, which it does not validate.
type Scanner struct {
	scanner *bufio.Scanner
	text    *bufio.Reader
	content io.Closer

	number, nextNumber int
	ended              bool // the line has a line end
}

// NewScanner starts reading r. Closing the Scanner does not close r.
func NewScanner(r io.Reader, o Options) (*Scanner, error) {
	content, err := unpack.Reader(r, int64(o.MaxUnpacked))
	if err != nil {
		return nil, err
	}
	text, err := Decode(content, o.Encoding)
	if err != nil {
		return nil, errors.Join(err, content.Close())
	}
	s := &Scanner{text: bufio.NewReader(text), content: content, nextNumber: 1}
	s.scanner = bufio.NewScanner(s.text)
	s.scanner.Buffer(make([]byte, bufferBytes), MaxBytes+len("\r\n"))
	s.scanner.Split(s.split)
	return s, nil
}

// Scan moves to the next line. After it returns false, see Err.
func (s *Scanner) Scan() bool {
	// After a failed read, bufio would still pass on the part of a line that it has.
	if !s.scanner.Scan() || !s.ended && s.scanner.Err() != nil {
		return false
	}
	s.number = s.nextNumber
	s.nextNumber++
	return true
}

// Bytes returns the line without its end. It is valid until the next Scan.
func (s *Scanner) Bytes() []byte {
	// Files that were joined have byte-order marks in the middle.
	return bytes.TrimPrefix(s.scanner.Bytes(), []byte(byteOrderMark))
}

// Number returns the line's number, counted from 1.
func (s *Scanner) Number() int { return s.number }

// Err returns what stopped the scan before the end of the file.
func (s *Scanner) Err() error {
	err := s.scanner.Err()
	switch {
	case errors.Is(err, bufio.ErrTooLong):
		return fmt.Errorf("line %d is longer than the limit of 1 MiB", s.nextNumber)
	case errors.Is(err, unpack.ErrTooLarge):
		return fmt.Errorf("%w: raise it with --max-unpacked", err)
	}
	return err
}

// Close frees the decompressor.
func (s *Scanner) Close() error { return s.content.Close() }

// split ends a line at LF, CRLF or a lone CR.
func (s *Scanner) split(data []byte, atEOF bool) (advance int, line []byte, err error) {
	end := bytes.IndexByte(data, '\n')
	if end < 0 {
		end = len(data)
	}
	advance = end + 1
	if cr := bytes.IndexByte(data[:end], '\r'); cr >= 0 {
		isLone := cr+1 < end || cr+1 == len(data) && atEOF
		if isLone {
			advance = cr + 1
		}
		end = cr
	}
	s.ended = advance <= len(data)
	switch {
	case s.ended:
		return advance, data[:end], nil
	case atEOF && len(data) > 0:
		return len(data), data, nil
	}
	return 0, nil, nil
}
