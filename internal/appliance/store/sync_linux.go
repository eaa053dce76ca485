package store

import (
	"os"

	"golang.org/x/sys/unix"
)

const (
	// A file below smallFileBytes costs more to sync than to write.
	smallFileBytes = 128 << 10
	// manySmallFiles are synced with the whole file system, although that also
	// waits for whatever else has been written to it.
	manySmallFiles = 32
)

// startWriteback sends a large file on its way to the disk, so that the sync that
// follows has little to wait for. It is a hint: that sync reports any failure.
func startWriteback(w *Writer) {
	if w.offset >= smallFileBytes {
		_ = unix.SyncFileRange(int(w.file.Fd()), 0, 0, unix.SYNC_FILE_RANGE_WRITE)
	}
}

func syncBatch(batch []*Writer) error {
	small := 0
	for _, w := range batch {
		if w.offset < smallFileBytes {
			small++
		}
	}
	if small < manySmallFiles {
		return syncEach(batch)
	}
	err := unix.Syncfs(int(batch[0].file.Fd()))
	// Before Linux 5.8, only the file itself tells of a failed write.
	for _, w := range batch {
		if err == nil {
			err = unix.SyncFileRange(int(w.file.Fd()), 0, 0, unix.SYNC_FILE_RANGE_WAIT_AFTER)
		}
	}
	return os.NewSyscallError("sync", err)
}
