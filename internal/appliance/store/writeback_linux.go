package store

import (
	"os"

	"golang.org/x/sys/unix"
)

// startWriteback sends a file on its way to the disk, so that the sync that
// follows has little to wait for. It is a hint: that sync reports any failure.
func startWriteback(f *os.File) {
	_ = unix.SyncFileRange(int(f.Fd()), 0, 0, unix.SYNC_FILE_RANGE_WRITE)
}
