package store

import (
	"bytes"
	"cmp"
	"crypto/md5"
	"crypto/sha256"
	"errors"
	"fmt"
	"hash"
	"hash/crc32"
	"io"
	"os"
	"syscall"

	"cacheadvisor/internal/shared/catalog"
)

// Writer receives one file. It is not safe for concurrent use.
type Writer struct {
	store   *Store
	partial *partial
	entry   *entry
	file    *os.File
	hash    hash.Hash // nil if the catalogue has none
	offset  int64
	staged  bool
	// reserved is this Writer's part of Store.reserved.
	reserved int64
}

// Create starts or resumes a file that Prepare found missing. The caller writes
// the bytes from Offset on, calls Finish, and in any case calls Close.
func (s *Store) Create(id catalog.RenditionID, f catalog.File) (*Writer, error) {
	path, err := catalog.CleanPath(f.Path)
	if err != nil {
		return nil, err
	}
	w := &Writer{store: s, entry: &entry{path: path, size: f.SizeBytes}}
	w.entry.digest, err = parseDigest([]byte(cmp.Or(f.SHA256, f.MD5)))
	if err != nil {
		return nil, err
	}
	switch w.entry.digest.length {
	case sha256.Size:
		w.hash = sha256.New()
	case md5.Size:
		w.hash = md5.New()
	}
	if err := w.register(id); err != nil {
		return nil, err
	}
	if err := w.open(); err != nil {
		w.Close()
		return nil, err
	}
	return w, nil
}

func (w *Writer) register(id catalog.RenditionID) error {
	s := w.store
	e := w.entry
	name := folderName(id) + "-" + fileName(e.path, e.tag())
	s.mu.Lock()
	defer s.mu.Unlock()
	e.rendition = s.index.renditions[id]
	if e.rendition == nil {
		return fmt.Errorf("rendition %d is not prepared", id)
	}
	e.summary = e.rendition.summary
	p := cmp.Or(s.partials[name], &partial{name: name, rendition: e.rendition})
	if p.open || p.staged {
		return fmt.Errorf("%s is already being written", e.path)
	}
	p.open = true
	p.object = e.object()
	s.partials[name] = p
	w.partial = p
	return nil
}

func (w *Writer) open() (err error) {
	location := w.store.partialLocation(w.partial.name)
	fd, err := syscall.Open(location, syscall.O_RDWR|syscall.O_CREAT|syscall.O_CLOEXEC, fileMode)
	if err != nil {
		return fmt.Errorf("create %s: %w", location, err)
	}
	w.file = os.NewFile(uintptr(fd), location)
	if err := w.resume(); err != nil {
		return err
	}
	return w.checkRoom()
}

// checkRoom fails unless the disk can take what all open Writers have yet to write.
func (w *Writer) checkRoom() error {
	// The reservation is read before the disk is measured. Bytes that are written in
	// between then count twice, where the other order would miss them.
	need := w.reserve(w.entry.size - w.offset)
	free, err := w.store.Free()
	if err == nil && free < need {
		w.store.shared.clear() // Deleted files take up room while they are open.
		free, err = w.store.Free()
	}
	if err == nil && free < need {
		return fmt.Errorf("%d bytes are needed and the disk has %d to spare: %w", need, free, syscall.ENOSPC)
	}
	return err
}

// reserve states how much this Writer has yet to write, and returns that of all of them.
func (w *Writer) reserve(bytes int64) (total int64) {
	total = w.store.reserved.Add(bytes - w.reserved)
	w.reserved = bytes
	return total
}

// resume keeps the bytes that an earlier Writer left, if the catalogue has a hash of
// the file. Without one, nothing could show that those bytes survived a power cut,
// or that they are of the same version as the rest.
func (w *Writer) resume() error {
	size, _, err := stamp(w.file)
	if err != nil || size == 0 {
		return err
	}
	if w.hash == nil || size > w.entry.size {
		return w.Reset()
	}
	sum := crc32.New(castagnoli)
	w.offset, err = io.Copy(io.MultiWriter(w.hash, sum), io.NewSectionReader(w.file, 0, size))
	if err != nil {
		return w.Reset()
	}
	w.entry.crc = sum.Sum32()
	return nil
}

// Offset returns how many bytes the file has.
func (w *Writer) Offset() int64 { return w.offset }

// Reset empties the file.
func (w *Writer) Reset() error {
	w.offset = 0
	w.entry.crc = 0
	if w.hash != nil {
		w.hash.Reset()
	}
	w.reserve(w.entry.size)
	return w.file.Truncate(0)
}

// Write fails with ErrMismatch rather than go past the catalogue's size.
func (w *Writer) Write(p []byte) (int, error) {
	if w.offset+int64(len(p)) > w.entry.size {
		return 0, errors.Join(fmt.Errorf("%w: its size is over %d bytes", ErrMismatch, w.entry.size), w.Reset())
	}
	n, err := w.file.WriteAt(p, w.offset)
	w.offset += int64(n)
	w.reserve(w.entry.size - w.offset)
	w.entry.crc = crc32.Update(w.entry.crc, castagnoli, p[:n])
	if w.hash != nil {
		w.hash.Write(p[:n])
	}
	return n, err
}

// Finish checks the file and stages it for Commit, which it calls itself when
// enough is waiting. After ErrMismatch the Writer is empty and may be used again.
func (w *Writer) Finish() error {
	if err := w.verify(); err != nil {
		return errors.Join(err, w.Reset())
	}
	startWriteback(w)
	w.staged = true
	if w.store.stage(w) {
		return w.store.Commit()
	}
	return nil
}

func (w *Writer) verify() error {
	if w.offset != w.entry.size {
		return fmt.Errorf("%w: its size is %d bytes, not %d", ErrMismatch, w.offset, w.entry.size)
	}
	if w.hash == nil {
		return nil
	}
	if sum := w.hash.Sum(nil); !bytes.Equal(sum, w.entry.digest.bytes()) {
		return fmt.Errorf("%w: its checksum is %x, not %s", ErrMismatch, sum, w.entry.tag())
	}
	return nil
}

// Close keeps an unfinished file for a later Create, if it can be resumed.
func (w *Writer) Close() {
	if w.staged {
		return
	}
	s := w.store
	w.reserve(0)
	// Whatever a failure here leaves behind is checked when it is next taken up.
	_ = w.file.Close()
	keep := w.offset > 0 && w.hash != nil
	if !keep {
		_ = removeFile(s.partialLocation(w.partial.name))
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	w.partial.open = false
	s.count(w.partial, w.offset)
	if !keep {
		s.forget(w.partial)
	}
}
