package edge

import (
	"crypto/md5"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"hash"
	"io"
	"log/slog"
	"os"
	"sync"

	"cacheadvisor/internal/appliance/edge/flight"
	"cacheadvisor/internal/appliance/edge/shelf"
	"cacheadvisor/internal/shared/catalog"
)

const (
	// A file that will not be kept is still fetched whole, to be shared among its
	// waiters, up to this size; less if only a part was asked for. Of a larger one,
	// each waiter's range is relayed.
	maxTransitBytes, maxPartialTransitBytes = 64 << 20, 4 << 20
	// roomStep is how much room a file of unknown size reserves at a time.
	roomStep = 8 << 20
)

var errMismatch = errors.New("the file is not the one in the catalogue")

var spoolBuffers = sync.Pool{New: func() any { return new([128 << 10]byte) }}

// spool writes a body to the file that the flight's waiters read, and keeps it if it should.
func (e *Edge) spool(f *flight.Flight[head], j *job, h head, body io.Reader) error {
	defer e.copies.release(&h.Item)
	room := e.copies.room()
	defer room.release()
	var file *os.File
	file, h.kept = e.createSpool(room, h, j.partial)
	if f.Begin(h, file); file == nil {
		return nil
	}
	size, err := copyChecked(file, body, j.file, func(written int64) error {
		// The end is held back until it is checked, so no client gets all of a wrong file.
		if written != h.Size {
			f.Advance(written)
		}
		if h.Size < 0 && written >= room.bytes && !room.reserve(roomStep, false) {
			return fmt.Errorf("the disk has no room for %s", h.Path)
		}
		return nil
	})
	h.Size = size
	allowed := func() bool { return !e.purges.Load().forbids(&h.Item, e.config.Now()) }
	if err == nil && h.kept && e.copies.keep(h.Item, file, j.event, e.config.Now(), allowed) {
		f.Then(func() {
			e.tellOwners(j, h)
			e.copies.seal(h.Item, file)
		})
	} else if err := shelf.Discard(file); err != nil {
		slog.Warn("leaving a file for the next start to delete", "error", err)
	}
	f.Complete(size)
	return err
}

// createSpool returns no file if the body has to be relayed, and says whether there is room to keep it.
func (e *Edge) createSpool(room *room, h head, partial bool) (file *os.File, kept bool) {
	need, limit := h.Size, int64(maxTransitBytes)
	if need < 0 {
		need = roomStep
	}
	if partial {
		limit = maxPartialTransitBytes
	}
	kept = h.kept && room.reserve(need, true)
	if !kept && (h.Size > limit || !room.reserve(need, false)) {
		return nil, false
	}
	file, err := e.copies.shelf.Create()
	if err != nil {
		e.metrics.failures.Do(func() { slog.Warn("relaying misses one by one", "error", err) })
	}
	return file, kept && err == nil
}

// copyChecked copies a body and compares it with the catalogue's entry, if there is one.
func copyChecked(file io.Writer, body io.Reader, want *catalog.File, progress func(written int64) error) (size int64, err error) {
	var digest hash.Hash
	var sum string
	switch {
	case want == nil:
	case want.SHA256 != "":
		digest, sum = sha256.New(), want.SHA256
	case want.MD5 != "":
		digest, sum = md5.New(), want.MD5 //nolint:gosec // It is the checksum that the catalogue has.
	}
	if digest != nil {
		file = io.MultiWriter(file, digest)
	}
	buffer, _ := spoolBuffers.Get().(*[128 << 10]byte)
	defer spoolBuffers.Put(buffer)
	_, err = io.CopyBuffer(writerFunc(func(p []byte) (int, error) {
		if size += int64(len(p)); want != nil && size > want.SizeBytes {
			return 0, errMismatch
		}
		if _, err := file.Write(p); err != nil {
			return 0, err
		}
		return len(p), progress(size)
	}), body, buffer[:])
	if err == nil && (want != nil && size != want.SizeBytes || digest != nil && hex.EncodeToString(digest.Sum(nil)) != sum) {
		err = errMismatch
	}
	return size, err
}

type writerFunc func([]byte) (int, error)

func (w writerFunc) Write(p []byte) (int, error) { return w(p) }
