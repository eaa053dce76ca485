package edge

import (
	"net/http"
	"strings"
	"time"

	"cacheadvisor/internal/appliance/edge/copystore"
	"cacheadvisor/internal/appliance/httpcache"
	"cacheadvisor/internal/shared/event"
)

// describe turns a reply into the flight's head. It applies the rules of HTTP caching, and
// then those for manifests and live segments.
func (f *fetch) describe(reply *upstreamReply) head {
	j := f.job
	h := head{Item: j.item, requester: j, cookies: httpcache.Cookies(reply.Header)}
	h.Size = reply.Length
	isFile := reply.Status == http.StatusOK || reply.Status == http.StatusPartialContent
	exchange := httpcache.Exchange{
		Request: j.header, Status: reply.Status, Header: reply.Header, Sent: reply.sent, Received: reply.received,
		DefaultLifetime: f.config.CacheTTL, Catalogued: isFile && j.file != nil,
	}
	h.Response, h.audience = exchange.Response()

	manifest := isManifest(j.path) || httpcache.IsManifestType(reply.Header.Get("Content-Type"))
	if !isFile || manifest {
		h.LiveEvent = ""
		h.Owned = false
	}
	switch {
	case !isFile:
		// An error is keyed by its query even for a catalogued file, because the refusal of one
		// token says nothing about another.
		h.Query = j.queryKey
	case manifest && f.mayBeLive(&h):
		h.Volatile = true
		h.Expires = h.Fetched
		h.audience = min(h.audience, httpcache.SameCredentials)
	case h.LiveEvent != "":
		describeSegment(&h, reply)
	}

	if reply.source.peer != nil {
		h.upstreamStatus = reply.Header.Get("Cache-Status")
	}
	// An owner ends its Cache-Status with the cause of the miss if it had to go outside the PoP.
	wentOutside := strings.HasSuffix(h.upstreamStatus, "detail="+string(event.NotPlanned))
	h.inPoP = reply.source.role == asHolder || reply.source.role == asOwner && !wentOutside
	return h
}

// mayBeLive reports whether a manifest could change at any moment. The answer to
// a blocking reload cannot, because its URL names one version of the playlist.
func (f *fetch) mayBeLive(h *head) bool {
	if f.job.event != nil && !f.job.isBlockingReload() {
		return true
	}
	return f.job.file == nil && !h.StatesLifetime()
}

// describeSegment makes a live segment last as long as its event, since a segment never
// changes. It also makes sure that the segment has a Last-Modified, from which every
// appliance of the PoP works out the same age.
func describeSegment(h *head, reply *upstreamReply) {
	// A response to credentials that is stale on arrival, such as an encryption key, is one
	// that the origin wants to check for each viewer. It keeps its own lifetime.
	checksViewers := hasCredentials(h.requester.header) && !h.Fresh(reply.received)
	if h.audience == httpcache.Anyone && !checksViewers {
		h.Expires = time.Time{}
	}
	modified := h.Fields.LastModified()
	if modified.IsZero() || modified.After(reply.received) {
		h.Fields = h.Fields.With("Last-Modified", h.Fetched.UTC().Format(http.TimeFormat))
	}
}

// worthKeeping decides whether to keep a response that HTTP allows to be stored. If inPoP
// is set, a sibling already has it.
func (e *Edge) worthKeeping(item *copystore.Item, inPoP bool) bool {
	switch {
	case item.LiveEvent != "":
		return true
	case inPoP:
		return false
	case e.fleet.Load().isShield() && e.config.hasSeparateCache():
		// A policy weighs keeping a file against redirecting its clients. A shield has nowhere to
		// redirect them, so it keeps whatever fits.
		return item.Size <= e.config.cacheBytes(e.fleet.Load().CapacityBytes)
	default:
		return e.copies.admit(item, e.config.Now())
	}
}
