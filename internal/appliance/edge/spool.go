package edge

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"os"
	"sync"

	"cacheadvisor/internal/appliance/edge/shelf"
	"cacheadvisor/internal/shared/httpcache"
	"cacheadvisor/internal/shared/origin"
)

const (
	// maxTransitBytes is the size up to which a body that will not be kept still
	// passes through the disk, so that its waiters can share it.
	maxTransitBytes = 64 << 20
	// roomStep is how much room a body of unknown size reserves at a time.
	roomStep = 8 << 20
)

var spoolBuffers = sync.Pool{New: func() any { return new([128 << 10]byte) }}

// receive passes an answer's body to the flight's waiters, and keeps it if it should.
func (f *fetch) receive(ctx context.Context, a *reply) error {
	var body io.Reader = a.Body
	if want := f.job.file; want != nil && a.Status == http.StatusOK {
		if origin.IsGzipped(a.Header) && a.Length != want.SizeBytes {
			body = origin.Gunzip(a.Header, body)
		}
		body = verify(body, want)
		a.Length = want.SizeBytes
	}
	h := f.describe(a)
	if f.expired.file != nil && (a.Status < http.StatusBadRequest || isAbsent(a.Status)) {
		f.copies.discard(f.expired.Key())
	}
	if a.Status == http.StatusPartialContent {
		f.completeInBackground(&h)
	} else if h.audience == httpcache.Anyone && h.WorthStoring(a.received) {
		h.kept = f.worthKeeping(&h.Item, h.inPoP)
		defer f.copies.release(&h.Item)
	}
	room := f.copies.room()
	defer room.release()
	file := f.createSpool(room, &h)
	if file == nil {
		return f.relay(ctx, h, body)
	}
	f.flight.Begin(h, file)
	err := f.spool(file, body, room, &h)
	allowed := func() bool { return f.purges.Load().check(&h.Item, f.config.Now()) == nil }
	if err == nil && h.kept && f.copies.keep(h.Item, file, f.job.event, f.config.Now(), allowed) {
		f.flight.Then(func() {
			f.tellOwners(f.job, &h)
			f.copies.seal(h.Item, file)
		})
	} else if err := shelf.Discard(file); err != nil {
		slog.Warn("leaving a file for the next start to delete", "error", err)
	}
	f.flight.Complete(h.Size)
	if errors.Is(err, errUnwanted) {
		return nil
	}
	return err
}

func isAbsent(status int) bool { return status == http.StatusNotFound || status == http.StatusGone }

// createSpool returns the file that the waiters will read, or nil if the body
// has to be relayed. It clears h.kept if there is no room to keep the body.
func (f *fetch) createSpool(room *room, h *head) *os.File {
	need := h.Size
	if need < 0 {
		need = roomStep
	}
	h.kept = h.kept && room.reserve(need, true)
	if !h.kept && (h.audience == httpcache.Requester || need > maxTransitBytes || !room.reserve(need, false)) {
		return nil
	}
	file, err := f.copies.shelf.Create()
	if err != nil {
		f.metrics.failures.Do(func() { slog.Warn("relaying misses one by one", "error", err) })
		h.kept = false
	}
	return file
}

var errUnwanted = errors.New("every waiter has left")

// spool copies a body to the file, and sets h.Size.
func (f *fetch) spool(file *os.File, body io.Reader, room *room, h *head) error {
	buffer, _ := spoolBuffers.Get().(*[128 << 10]byte)
	defer spoolBuffers.Put(buffer)
	var written int64
	for {
		n, readErr := body.Read(buffer[:])
		if _, err := file.Write(buffer[:n]); err != nil {
			return err
		}
		written += int64(n)
		// The last bytes wait for the flight's end, so that a viewer who has them all and asks again finds the copy.
		if written != h.Size {
			f.flight.Advance(written)
		}
		// A body of unknown size may be a stream that never ends.
		outgrown := h.Size < 0 && written > maxTransitBytes
		switch {
		case errors.Is(readErr, io.EOF):
			h.Size = written
			return nil
		case readErr != nil:
			return readErr
		case (!h.kept || outgrown) && f.flight.CloseIfUnattended():
			return errUnwanted
		case h.Size < 0 && written >= room.bytes && !room.reserve(roomStep, false):
			return fmt.Errorf("the disk has no room for %s", h.Path)
		}
	}
}

// relay lets the requester read the body straight from upstream, and returns when the requester has left.
func (f *fetch) relay(ctx context.Context, h head, body io.Reader) error {
	// A relay lasts as long as its client likes, so it must not use up the places of other fetches.
	leave, entered := f.relays.enter()
	if !entered {
		return errBusy
	}
	defer leave()
	f.freeSlot()
	h.stream = body
	f.flight.Begin(h, nil)
	f.flight.AwaitUnattended(ctx)
	return nil
}
