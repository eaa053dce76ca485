package store

import (
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"io/fs"
	"log/slog"
	"os"
	"time"

	"golang.org/x/sys/unix"

	"cacheadvisor/internal/appliance/httpcache"
	"cacheadvisor/internal/shared/catalog"
	"cacheadvisor/internal/shared/purge"
)

const (
	folderChars = 16
	nameChars   = 32
)

// Info describes a stored file. The store does not apply purges to lookups:
// check Object against the list in force.
type Info struct {
	purge.Object // path, title and tag
	RenditionID  catalog.RenditionID
	Rendition    *catalog.Rendition
	Offset       int64 // see Placed
	SizeBytes    int64
	ModTime      time.Time // when it was filled
	// Fields is the header to serve the file with. Only OpenFile and OpenShared set it.
	Fields httpcache.Fields
}

func (e *entry) object() purge.Object {
	return purge.Object{Path: e.path, TitleID: e.rendition.TitleID, Tag: e.tag()}
}

func (e *entry) info() Info {
	return Info{
		Object: e.object(), RenditionID: e.rendition.ID, SizeBytes: e.size, ModTime: time.Unix(e.stored, 0),
		Rendition: e.summary, Offset: e.offset,
	}
}

// servedInfo is info with the header to serve the file with.
func (e *entry) servedInfo() Info {
	info := e.info()
	info.Fields = e.servedFields(info.Tag)
	return info
}

func folderName(id catalog.RenditionID) string {
	var raw [folderChars / 2]byte
	binary.BigEndian.PutUint64(raw[:], uint64(id))
	return hex.EncodeToString(raw[:])
}

func fileName(path, tag string) string {
	sum := sha256.Sum256([]byte(path + "\x00" + tag))
	return hex.EncodeToString(sum[:nameChars/2])
}

func (s *Store) folder(id catalog.RenditionID) string {
	return s.dir + "/" + filesName + "/" + folderName(id)
}

func (s *Store) location(info Info) string {
	return s.folder(info.RenditionID) + "/" + fileName(info.Path, info.Tag)
}

func (s *Store) find(path string) *entry {
	s.mu.RLock()
	defer s.mu.RUnlock()
	return s.index.byPath[path]
}

// OpenFile opens the file at a catalogue path; the caller closes it. A file that
// turns out to be missing or damaged gives ErrNotFound, and is reported to Watch.
func (s *Store) OpenFile(path string) (*os.File, Info, error) {
	e := s.find(path)
	if e == nil {
		return nil, Info{}, ErrNotFound
	}
	info := e.servedInfo()
	file, err := s.openChecked(e, info, checkOptions{pace: io.Discard})
	return file, info, err
}

// Suspect has the file at a path read and checked in full, and filled again if
// it is damaged. It is for a reader that met an error or an early end.
func (s *Store) Suspect(path string) {
	if e := s.find(path); e != nil {
		s.inspect(e, checkOptions{reread: true, pace: io.Discard})
	}
}

// checkOptions says how thoroughly a file is checked.
type checkOptions struct {
	// reread has the content read even if the file has not been touched since its last check.
	reread bool
	// pace is given the bytes that are read, and may slow the reading down.
	pace io.Writer
}

// inspect checks a file, and gives it up if it is damaged.
func (s *Store) inspect(e *entry, how checkOptions) {
	if file, err := s.openChecked(e, e.info(), how); err == nil {
		_ = file.Close() // It was only read.
	}
}

// openChecked returns a file that has passed its check. It gives up one that is missing or damaged.
func (s *Store) openChecked(e *entry, info Info, how checkOptions) (*os.File, error) {
	location := s.location(info)
	file, err := openForReading(location)
	if err == nil {
		err = s.check(e, file, how)
		if err == nil {
			return file, nil
		}
		_ = file.Close() // It was only read.
	}
	if !isDamage(err) {
		return nil, fmt.Errorf("open %s: %w", location, err)
	}
	s.lose(e, err)
	return nil, ErrNotFound
}

// openForReading is os.Open without the system calls that find out that a file cannot be polled.
func openForReading(location string) (*os.File, error) {
	fd, err := unix.Open(location, unix.O_RDONLY|unix.O_CLOEXEC, 0)
	if err != nil {
		return nil, err
	}
	return os.NewFile(uintptr(fd), location), nil
}

// isDamage reports whether an error is the file's fault, and not the process's, as too many open files are.
func isDamage(err error) bool {
	for _, damage := range []error{ErrMismatch, fs.ErrNotExist, fs.ErrPermission, unix.EIO, unix.ENOTDIR, unix.EISDIR} {
		if errors.Is(err, damage) {
			return true
		}
	}
	return false
}

func (s *Store) check(e *entry, file *os.File, how checkOptions) error {
	size, changed, err := stamp(file)
	if err != nil {
		return err
	}
	if size != e.size {
		return fmt.Errorf("%w: %d bytes on disk, not %d", ErrMismatch, size, e.size)
	}
	if changed == e.changed && !how.reread {
		return nil
	}
	sum := crc32.New(castagnoli)
	if _, err := io.Copy(io.MultiWriter(sum, how.pace), io.NewSectionReader(file, 0, size)); err != nil {
		return err
	}
	if sum.Sum32() != e.crc {
		return fmt.Errorf("%w: its bytes changed on disk", ErrMismatch)
	}
	if changed != e.changed {
		s.restamp(e, changed)
	}
	return nil
}

// restamp records the new change time of a file whose content is intact, as after
// a copy to a new disk.
func (s *Store) restamp(e *entry, changed int64) {
	s.changing.Lock()
	defer s.changing.Unlock()
	if e.removed {
		return
	}
	fresh := *e
	fresh.changed = changed
	s.mu.Lock()
	s.index.add(&fresh)
	s.mu.Unlock()
	_ = s.journal.append(fileRecords(&fresh)...) // Without it the file is checked again after a restart.
}

// lose gives up a file that is missing or damaged.
func (s *Store) lose(e *entry, why error) {
	s.changing.Lock()
	defer s.changing.Unlock()
	if e.removed {
		return
	}
	if err := s.unlink([]*entry{e}); err != nil {
		slog.Warn("cannot remove a damaged file", "path", e.path, "error", err)
	}
	s.noteLoss(e, fmt.Sprintf("%s was lost from the store: %v", e.path, why))
}

func (s *Store) noteLoss(e *entry, cause string) {
	s.mu.Lock()
	s.losses[e.rendition.ID] = cause
	s.mu.Unlock()
	select {
	case s.lost <- struct{}{}:
	default:
	}
}
