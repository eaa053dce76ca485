package trace

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"time"
	"unicode"

	"cacheadvisor/internal/ingest/unpack"
	"cacheadvisor/internal/shared/cachepolicy"
)

// A record of libCacheSim's oracleGeneral format has four little-endian fields, at these offsets.
const (
	oracleSeconds = 0  // uint32
	oracleObject  = 4  // uint64
	oracleSize    = 12 // uint32
	oracleNext    = 16 // int64: the position of the object's next request, or −1

	oracleRecord = 24 // the size of a record
)

func (r *reader) readOracle(packed io.Reader) error {
	content, err := unpack.Reader(packed, int64(r.MaxUnpacked))
	if err != nil {
		return err
	}
	defer content.Close()
	buffer := make([]byte, 4096*oracleRecord)
	filled := 0
	for {
		n, readErr := content.Read(buffer[filled:])
		rest, err := r.addRecords(buffer[:filled+n])
		filled = copy(buffer, rest)
		switch {
		case err != nil:
			return err
		case readErr == io.EOF && filled > 0:
			return fmt.Errorf("%d bytes are left after record %d: the file is cut short, or is not %s", filled, r.count, oracleGeneral)
		case readErr == io.EOF:
			return nil
		case errors.Is(readErr, unpack.ErrTooLarge):
			return fmt.Errorf("%w: raise it with --max-unpacked", readErr)
		case readErr != nil:
			return readErr
		}
	}
}

// addRecords adds the whole records in data, and returns what is left.
func (r *reader) addRecords(data []byte) ([]byte, error) {
	isBinary := func(c rune) bool { return c == unicode.ReplacementChar || unicode.IsControl(c) && !unicode.IsSpace(c) }
	if r.count == 0 && len(data) >= oracleRecord && !bytes.ContainsFunc(data[:oracleRecord], isBinary) {
		return nil, fmt.Errorf("this is text, and %s is binary: choose another --format", oracleGeneral)
	}
	le := binary.LittleEndian
	for ; len(data) >= oracleRecord; data = data[oracleRecord:] {
		next := int64(le.Uint64(data[oracleNext:]))
		if next < 0 {
			next = cachepolicy.Never
		}
		key := cachepolicy.Key{Video: le.Uint64(data[oracleObject:])}
		at := time.Duration(le.Uint32(data[oracleSeconds:])) * time.Second
		size := int64(le.Uint32(data[oracleSize:]))
		if err := r.addObject(key, size, at, next); err != nil {
			return nil, err
		}
	}
	return data, nil
}
