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

	"cacheadvisor/internal/appliance/edge/copystore"
	"cacheadvisor/internal/appliance/httpcache"
	"cacheadvisor/internal/shared/origin"
)

const (
	// maxTransitBytes is the size up to which a body that will not be kept still
	// passes through the disk, so that its waiters can share it.
	maxTransitBytes = 64 << 20
	// reservationStep is how much space a body of unknown size reserves at a time.
	reservationStep  = 8 << 20
	spoolBufferBytes = 128 << 10
)

var spoolBuffers = sync.Pool{New: func() any { return new([spoolBufferBytes]byte) }}

// receive passes a reply's body to the flight's waiters, and keeps it if it is worth
// keeping. The body is spooled to a file, which they all read. If that cannot be done, it
// is relayed to the requester alone.
func (f *fetch) receive(ctx context.Context, reply *upstreamReply) error {
	body := f.verifiedBody(reply)
	h := f.describe(reply)
	replacesCopy := reply.Status < http.StatusBadRequest || isAbsent(reply.Status)
	if f.expired.file != nil && replacesCopy {
		f.copies.discard(f.expired.Key())
	}
	if reply.Status == http.StatusPartialContent {
		f.completeInBackground(&h)
	} else if h.audience == httpcache.Anyone && h.WorthStoring(reply.received) {
		h.kept = f.worthKeeping(&h.Item, h.inPoP)
		defer f.copies.release(&h.Item)
	}
	space := f.copies.newReservation()
	defer space.release()
	file := f.createSpool(space, &h)
	if file == nil {
		return f.relay(ctx, h, body)
	}

	f.flight.Begin(h, file)
	err := f.spool(file, body, space, &h)
	stored := err == nil && h.kept && f.storeCopy(&h, file)
	if !stored {
		if err := copystore.Discard(file); err != nil {
			slog.Warn("leaving a file for the next start to delete", "error", err)
		}
	}
	f.flight.Complete(h.Size)
	if errors.Is(err, errNoWaiters) {
		return nil
	}
	return err
}

// verifiedBody returns a reply's body. If that is a whole file of the catalogue, it is
// verified as it is read, and the reply is changed to describe the file as the catalogue
// lists it.
func (f *fetch) verifiedBody(reply *upstreamReply) io.Reader {
	want := f.job.file
	if want == nil || reply.Status != http.StatusOK {
		return reply.Body
	}
	var body io.Reader = reply.Body
	if origin.IsGzipped(reply.Header) && reply.Length != want.SizeBytes {
		body = origin.Gunzip(reply.Header, body)
	}
	reply.Length = want.SizeBytes
	return verify(body, want)
}

// storeCopy keeps a spooled file unless it has been purged meanwhile, and reports whether it did.
func (f *fetch) storeCopy(h *head, file *os.File) bool {
	allowed := func() bool { return f.purges.Load().check(&h.Item, f.config.Now()) == nil }
	if !f.copies.keep(h.Item, file, f.job.event, f.config.Now(), allowed) {
		return false
	}
	f.flight.AfterRelease(func() {
		f.tellOwners(f.job, h)
		f.copies.persist(h.Item, file)
	})
	return true
}

func isAbsent(status int) bool { return status == http.StatusNotFound || status == http.StatusGone }

// createSpool returns the file that the waiters will read, or nil if the body
// has to be relayed. It clears h.kept if there is no room to keep the body.
func (f *fetch) createSpool(space *reservation, h *head) *os.File {
	need := h.Size
	if need < 0 {
		need = reservationStep
	}
	h.kept = h.kept && space.reserve(need, true)
	if !h.kept {
		worthSharing := h.audience != httpcache.Requester && need <= maxTransitBytes
		if !worthSharing || !space.reserve(need, false) {
			return nil
		}
	}
	file, err := f.copies.files.Create()
	if err != nil {
		f.metrics.failureLog.Do(func() { slog.Warn("relaying misses one by one", "error", err) })
		h.kept = false
	}
	return file
}

var errNoWaiters = errors.New("every waiter has left")

// spool copies a body to the file, and sets h.Size.
func (f *fetch) spool(file *os.File, body io.Reader, space *reservation, h *head) error {
	buffer, _ := spoolBuffers.Get().(*[spoolBufferBytes]byte)
	defer spoolBuffers.Put(buffer)
	var written int64
	for {
		n, readErr := body.Read(buffer[:])
		if _, err := file.Write(buffer[:n]); err != nil {
			return err
		}
		written += int64(n)
		// The last bytes are held back until the flight ends; see package flight.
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
		case (!h.kept || outgrown) && f.flight.CloseIfNoWaiters():
			return errNoWaiters
		case h.Size < 0 && written >= space.bytes && !space.reserve(reservationStep, false):
			return fmt.Errorf("the disk has no room for %s", h.Path)
		}
	}
}

// relay lets the requester read the body straight from upstream, and returns when the requester has left.
func (f *fetch) relay(ctx context.Context, h head, body io.Reader) error {
	// A slow client can keep a relay open for a long time, so it moves from the limit on
	// fetches to a limit of its own.
	leave, entered := f.relays.enter()
	if !entered {
		return errBusy
	}
	defer leave()
	f.freeSlot()
	h.stream = body
	f.flight.Begin(h, nil)
	f.flight.AwaitNoWaiters(ctx)
	return nil
}
