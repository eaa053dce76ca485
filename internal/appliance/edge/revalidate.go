package edge

import (
	"net/http"

	"cacheadvisor/internal/appliance/httpcache"
)

// serveExpired answers with the expired copy, and reports true, if the copy may stand in
// for upstream's failure. The status may be httpcache.NoAnswer.
func (f *fetch) serveExpired(status int) bool {
	if f.expired.file == nil || !f.expired.UsableAfterError(status, f.config.Now()) {
		return false
	}
	f.beginWithCopy(head{Item: f.expired.Item, audience: httpcache.Anyone, wasStale: true, forwardStatus: status})
	return true
}

// renew answers with the expired copy, which upstream has confirmed.
func (f *fetch) renew(reply *upstreamReply) {
	reply.Status = f.expired.Status
	reply.Length = f.expired.Size
	reply.Header = f.expired.Renewed(reply.Header)
	h := f.describe(reply)
	h.wasStale = true
	h.forwardStatus = http.StatusNotModified
	// Only the response is new. The copy keeps its title and tag, which the job lacks if the
	// advisor is down.
	response := h.Response
	h.Item = f.expired.Item
	h.Response = response
	if h.audience == httpcache.Anyone && h.Key() == f.expired.Key() {
		f.copies.renew(h.Item, f.expired.file.Name(), reply.received)
	} else {
		f.copies.discard(f.expired.Key())
	}
	f.beginWithCopy(h)
}

// beginWithCopy hands the file from the disk to the flight.
func (f *fetch) beginWithCopy(h head) {
	h.requester = f.job
	h.inPoP = true
	f.flight.Begin(h, f.expired.file)
	f.flight.Complete(h.Size)
	f.expired.file = nil
}
