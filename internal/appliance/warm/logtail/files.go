package logtail

import (
	"bytes"
	"compress/gzip"
	"encoding/binary"
	"io"
	"math"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/cespare/xxhash/v2"
)

// headBytes is how much of its start identifies a file. It holds several lines with their times.
const headBytes = 1024

// rotatedSuffix is what logrotate and Traffic Server add to the name of a log that they rotate.
var rotatedSuffix = regexp.MustCompile(`^([._-]\d[\d._-]*|(_.+)?\.old)(\.gz)?$`)

func isCompressed(path string) bool { return strings.HasSuffix(path, ".gz") }

// entry is the log, or a rotated version of it, as the folder lists it.
type entry struct {
	path      string
	inode     uint64
	modified  time.Time
	isCurrent bool
}

// list returns the rotated files, oldest first, and then the log itself. It returns
// what it has found along with any error.
func list(path string) (entries []entry, err error) {
	folder, name := filepath.Split(path)
	// A folder that may be entered but not listed still lets the log itself be read.
	listed, _ := os.ReadDir(filepath.Clean(folder))
	for _, item := range listed {
		suffix, ok := strings.CutPrefix(item.Name(), name)
		if !ok || !rotatedSuffix.MatchString(suffix) {
			continue
		}
		if info, err := item.Info(); err == nil && info.Mode().IsRegular() {
			entries = append(entries, entry{path: path + suffix, inode: inodeOf(info), modified: info.ModTime()})
		}
	}
	slices.SortFunc(entries, func(a, b entry) int { return a.modified.Compare(b.modified) })

	info, err := os.Stat(path)
	if err != nil {
		return entries, err
	}
	return append(entries, entry{path: path, inode: inodeOf(info), modified: info.ModTime(), isCurrent: true}), nil
}

func inodeOf(info os.FileInfo) uint64 { return info.Sys().(*syscall.Stat_t).Ino }

// head stands for the first bytes of a file. They hold viewers' addresses, so only a hash is kept.
type head struct {
	Length int    `json:"length"`
	Hash   uint64 `json:"hash,string"`
}

// source is an open file.
type source struct {
	file       *os.File
	inode      uint64
	compressed bool
	unpacked   bool // a compressed file never grows, so it is read only once
}

func openSource(e entry) (*source, error) {
	file, err := os.Open(e.path)
	if err != nil {
		return nil, err
	}
	info, err := file.Stat()
	if err == nil && inodeOf(info) != e.inode {
		err = os.ErrNotExist // It was rotated just now. The next poll finds it under its new name.
	}
	if err != nil {
		_ = file.Close()
		return nil, err
	}
	return &source{file: file, inode: e.inode, compressed: isCompressed(e.path)}, nil
}

func (s *source) size() int64 {
	info, err := s.file.Stat()
	if err != nil {
		return 0
	}
	return info.Size()
}

// hasMore reports whether there may be text past an offset, which the caller then reads.
func (s *source) hasMore(offset int64) bool {
	if !s.compressed {
		return s.size() > offset
	}
	if s.unpacked {
		return false
	}
	s.unpacked = true
	// A gzip file ends with the low 32 bits of its text's length. That usually
	// spares unpacking yesterday's whole log to find nothing new.
	var length [4]byte
	_, err := s.file.ReadAt(length[:], s.size()-4)
	return err != nil || binary.LittleEndian.Uint32(length[:]) != uint32(offset)
}

// from returns the file's text from an offset on.
func (s *source) from(offset int64) (io.Reader, error) {
	if !s.compressed {
		return io.NewSectionReader(s.file, offset, math.MaxInt64-offset), nil
	}
	text, err := gzip.NewReader(io.NewSectionReader(s.file, 0, math.MaxInt64))
	if err != nil {
		return nil, err
	}
	_, err = io.Copy(io.Discard, io.LimitReader(text, offset))
	return text, err
}

// head describes up to length of the first bytes, as far as they can be read.
func (s *source) head(length int) head {
	text, err := s.from(0)
	if err != nil || length == 0 {
		return head{}
	}
	start, _ := io.ReadAll(io.LimitReader(text, int64(length)))
	if len(start) == 0 {
		return head{}
	}
	return head{Length: len(start), Hash: xxhash.Sum64(start)}
}

// startOfLastLine is where a line that is still being written begins, or else the file's end.
func (s *source) startOfLastLine() int64 {
	size := s.size()
	from := max(0, size-maxLineBytes)
	end := make([]byte, size-from)
	n, _ := s.file.ReadAt(end, from)
	return from + int64(bytes.LastIndexByte(end[:n], '\n')+1)
}
