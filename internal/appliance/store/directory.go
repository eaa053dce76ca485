package store

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"

	"golang.org/x/sys/unix"
)

const (
	formatVersion = 1
	formatLine    = "cacheadvisor-store %d\n"

	formatName  = "FORMAT"
	indexName   = "index"
	purgesName  = "purges"
	filesName   = "files"
	partialName = "partial"

	dirMode  = 0o755
	fileMode = 0o644

	// maxHeadroom is the most that fills leave free, so that a purge can always be written.
	maxHeadroom = 64 << 20
)

// claim makes the directory a store that this process alone uses. It locks the
// directory itself: a lock file would be lost when the directory is emptied.
func (s *Store) claim() error {
	if err := os.MkdirAll(s.dir, dirMode); err != nil {
		return err
	}
	if !stillAt(s.lock, s.dir) {
		lock, err := lockDir(s.dir)
		if err != nil {
			return err
		}
		if s.lock != nil {
			_ = s.lock.Close() // It locked a directory that is gone.
		}
		s.lock = lock
	}
	if err := markFormat(filepath.Join(s.dir, formatName)); err != nil {
		return err
	}
	return errors.Join(
		os.MkdirAll(filepath.Join(s.dir, filesName), dirMode),
		os.MkdirAll(filepath.Join(s.dir, partialName), dirMode))
}

func lockDir(dir string) (*os.File, error) {
	f, err := os.Open(dir)
	if err != nil {
		return nil, err
	}
	err = unix.Flock(int(f.Fd()), unix.LOCK_EX|unix.LOCK_NB)
	if err == nil {
		return f, nil
	}
	if errors.Is(err, unix.EWOULDBLOCK) {
		err = ErrLocked
	}
	return nil, errors.Join(fmt.Errorf("lock the directory: %w", err), f.Close())
}

// markFormat refuses a store of a later release, and marks any other as this format.
func markFormat(path string) error {
	text, err := os.ReadFile(path)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	var version int
	// A mark that cannot be read was cut short or damaged, and is written again.
	_, _ = fmt.Sscanf(string(text), formatLine, &version)
	switch {
	case version > formatVersion:
		return fmt.Errorf("its format is version %d, and this program reads up to %d", version, formatVersion)
	case version == formatVersion:
		return nil
	}
	return os.WriteFile(path, fmt.Appendf(nil, formatLine, formatVersion), fileMode)
}

// stillAt reports whether path names the open file f, which may be nil.
func stillAt(f *os.File, path string) bool {
	opened, err := f.Stat()
	named, nameErr := os.Stat(path)
	return err == nil && nameErr == nil && os.SameFile(opened, named)
}

func syncDir(dir string) error {
	f, err := os.Open(dir)
	if err != nil {
		return err
	}
	return errors.Join(f.Sync(), f.Close())
}

func diskSpace(dir string) (free, total int64, err error) {
	var disk unix.Statfs_t
	if err := unix.Statfs(dir, &disk); err != nil {
		return 0, 0, fmt.Errorf("measure the disk of %s: %w", dir, err)
	}
	return int64(disk.Bavail * uint64(disk.Bsize)), int64(disk.Blocks * uint64(disk.Bsize)), nil
}

// Free returns how many more bytes of content the disk can take.
func (s *Store) Free() (int64, error) {
	free, total, err := s.options.Space(s.dir)
	headroom := min(maxHeadroom, total/100)
	return max(0, free-headroom), err
}

// IsFull reports whether an error comes from a full disk or quota.
func IsFull(err error) bool { return errors.Is(err, syscall.ENOSPC) || errors.Is(err, syscall.EDQUOT) }

// stamp returns a file's size and the time its inode last changed, which,
// unlike the modification time, no program can set back.
func stamp(f *os.File) (size, changed int64, err error) {
	var stat unix.Stat_t
	err = unix.Fstat(int(f.Fd()), &stat)
	return stat.Size, stat.Ctim.Nano(), err
}
