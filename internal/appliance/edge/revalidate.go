package edge

import (
	"net/http"

	"cacheadvisor/internal/shared/httpcache"
)

// serveExpired answers with the expired copy if it may stand in for upstream's status, which is 0 for no answer.
func (f *fetch) serveExpired(status int) bool {
	if f.expired.file == nil || !f.expired.UsableAfterError(status, f.config.Now()) {
		return false
	}
	h := head{Item: f.expired.Item, audience: httpcache.Anyone, staleStatus: status}
	if status == 0 {
		h.staleStatus = -1
	}
	f.beginWithCopy(h)
	return true
}

// renew answers with the expired copy, which upstream has confirmed.
func (f *fetch) renew(a *reply) {
	a.Status, a.Length = f.expired.Status, f.expired.Size
	a.Header = f.expired.Renewed(a.Header)
	h := f.describe(a)
	h.staleStatus = http.StatusNotModified
	// What is known of the copy's title stays, in case the advisor is away now.
	response := h.Response
	h.Item = f.expired.Item
	h.Response = response
	if h.audience == httpcache.Anyone && h.Key() == f.expired.Key() {
		f.copies.renew(h.Item, f.expired.file.Name(), a.received)
	} else {
		f.copies.discard(f.expired.Key())
	}
	f.beginWithCopy(h)
}

// beginWithCopy hands the file from the disk to the flight.
func (f *fetch) beginWithCopy(h head) {
	h.requester, h.inPoP = f.job, true
	f.flight.Begin(h, f.expired.file)
	f.flight.Complete(h.Size)
	f.expired.file = nil
}
