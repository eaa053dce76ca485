package store

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"iter"
	"log/slog"
	"os"
	"path/filepath"
)

const (
	checksumChars = 2 * crc32.Size
	ioBufferBytes = 256 << 10
	// spareLines keeps a small journal from being rewritten at every change.
	spareLines = 1024
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// journal is a text file of records, one to a line, each behind its checksum.
// Damage costs only the lines that it touches. It is not safe for concurrent use.
type journal struct {
	path  string
	file  *os.File
	size  int64 // up to the end of the last whole line
	lines int
}

// openJournal passes each intact record to replay, which must not keep the slice.
func openJournal(path string, replay func(record []byte) error) (*journal, error) {
	file, err := os.OpenFile(path, os.O_RDWR|os.O_CREATE, fileMode)
	if err != nil {
		return nil, err
	}
	j := &journal{path: path, file: file}
	if err := errors.Join(j.read(replay), file.Truncate(j.size)); err != nil {
		return nil, errors.Join(fmt.Errorf("read %s: %w", path, err), file.Close())
	}
	if j.size == 0 {
		return j, syncDir(filepath.Dir(path))
	}
	return j, nil
}

func (j *journal) read(replay func([]byte) error) error {
	damaged := 0
	reader := bufio.NewReaderSize(j.file, ioBufferBytes)
	for {
		line, err := readLine(reader)
		if errors.Is(err, io.EOF) {
			break // What is left is a line that a crash cut short.
		}
		if err != nil {
			return err
		}
		j.lines++
		j.size += int64(len(line))
		if record, ok := unframe(line); !ok || replay(record) != nil {
			damaged++
		}
	}
	if damaged > 0 {
		slog.Warn("skipped damaged records; what they described will be fetched again", "file", j.path, "records", damaged)
	}
	return nil
}

// readLine copies only a line that is longer than the reader's buffer.
func readLine(reader *bufio.Reader) ([]byte, error) {
	line, err := reader.ReadSlice('\n')
	if !errors.Is(err, bufio.ErrBufferFull) {
		return line, err
	}
	line = bytes.Clone(line)
	rest, err := reader.ReadBytes('\n')
	return append(line, rest...), err
}

func appendChecksum(to, record []byte) []byte {
	var sum [crc32.Size]byte
	binary.BigEndian.PutUint32(sum[:], crc32.Checksum(record, castagnoli))
	return hex.AppendEncode(to, sum[:])
}

// appendFrame appends a record's line: its checksum, a space, the record and a newline.
func appendFrame(to, record []byte) []byte {
	to = appendChecksum(to, record)
	to = append(to, ' ')
	to = append(to, record...)
	return append(to, '\n')
}

// unframe returns the record in a line, and whether it matches the line's checksum.
func unframe(line []byte) (record []byte, ok bool) {
	if len(line) < checksumChars+2 {
		return nil, false
	}
	record = line[checksumChars+1 : len(line)-1]
	return record, bytes.HasPrefix(line, appendChecksum(make([]byte, 0, checksumChars), record))
}

// append adds records, which are durable only after sync. What a failed write
// leaves behind is overwritten by the next.
func (j *journal) append(records ...[]byte) error {
	var text []byte
	for _, record := range records {
		text = appendFrame(text, record)
	}
	if _, err := j.file.WriteAt(text, j.size); err != nil {
		return err
	}
	j.size += int64(len(text))
	j.lines += len(records)
	return nil
}

func (j *journal) sync() error { return j.file.Sync() }

// bloated reports whether most lines have been superseded by later ones.
func (j *journal) bloated(liveRecords int) bool { return j.lines > 2*liveRecords+spareLines }

// disturbed reports whether something else has removed, replaced or resized the file.
func (j *journal) disturbed() bool {
	info, err := j.file.Stat()
	return err != nil || info.Size() != j.size || !stillAt(j.file, j.path)
}

// rewrite replaces the journal with the given records. A crash leaves either
// the old journal or the new.
func (j *journal) rewrite(records iter.Seq[[]byte]) error {
	file, err := os.OpenFile(j.path+".new", os.O_RDWR|os.O_CREATE|os.O_TRUNC, fileMode)
	if err != nil {
		return err
	}
	next := journal{path: j.path, file: file}
	out := bufio.NewWriterSize(file, ioBufferBytes)
	for record := range records {
		n, _ := out.Write(appendFrame(out.AvailableBuffer(), record)) // Flush repeats the error.
		next.size += int64(n)
		next.lines++
	}
	err = errors.Join(out.Flush(), file.Sync())
	if err == nil {
		err = os.Rename(file.Name(), j.path)
	}
	if err != nil {
		return errors.Join(err, file.Close(), os.Remove(file.Name()))
	}
	_ = j.close() // Nothing in it is needed any more.
	*j = next
	return syncDir(filepath.Dir(j.path))
}

func (j *journal) close() error {
	if j == nil {
		return nil
	}
	return j.file.Close()
}
