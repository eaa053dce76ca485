package edge

import (
	"net/http"
	"strings"
	"time"

	"cacheadvisor/internal/appliance/edge/shelf"
	"cacheadvisor/internal/shared/event"
	"cacheadvisor/internal/shared/httpcache"
)

// describe applies the rules of HTTP caching to an answer, and then those of video.
func (f *fetch) describe(a *reply) head {
	j := f.job
	h := head{Item: j.item, requester: j, cookies: httpcache.Cookies(a.Header)}
	h.Size = a.Length
	isFile := a.Status == http.StatusOK || a.Status == http.StatusPartialContent
	h.Response, h.audience = httpcache.Exchange{
		Request: j.header, Status: a.Status, Header: a.Header, Sent: a.sent, Received: a.received,
		DefaultLifetime: f.config.CacheTTL, Catalogued: isFile && j.file != nil,
	}.Response()

	manifest := isManifest(j.path) || httpcache.IsManifestType(a.Header.Get("Content-Type"))
	if !isFile || manifest {
		h.LiveEvent, h.Owned = "", false
	}
	switch {
	case !isFile:
		// The refusal of one token says nothing about another, even for a catalogued file.
		h.Query = j.queryKey
	case manifest && f.mayBeLive(&h):
		h.Volatile = true
		h.Expires = h.Fetched
		h.audience = min(h.audience, httpcache.SameCredentials)
	case h.LiveEvent != "":
		describeSegment(&h, a)
	}

	if a.source.peer != nil {
		h.upstreamStatus = a.Header.Get("Cache-Status")
	}
	// An owner's status has a cause if it had to go outside the PoP itself.
	wentOutside := strings.HasSuffix(h.upstreamStatus, "detail="+string(event.NotPlanned))
	h.inPoP = a.source.role == asHolder || a.source.role == asOwner && !wentOutside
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

// describeSegment makes a live segment last as long as its event, since it never changes.
// Its age is passed on as Last-Modified, on which the whole PoP then agrees.
func describeSegment(h *head, a *reply) {
	// A key that the origin wants to check for each viewer keeps its own lifetime.
	checksViewers := hasCredentials(h.requester.header) && !h.Fresh(a.received)
	if h.audience == httpcache.Anyone && !checksViewers {
		h.Expires = time.Time{}
	}
	modified := h.Fields.LastModified()
	if modified.IsZero() || modified.After(a.received) {
		h.Fields = h.Fields.With("Last-Modified", h.Fetched.UTC().Format(http.TimeFormat))
	}
}

// worthKeeping decides on a response that may be stored.
func (e *Edge) worthKeeping(item *shelf.Item, inPoP bool) bool {
	switch {
	case item.LiveEvent != "":
		return true
	case inPoP:
		return false
	case e.fleet.Load().isShield() && e.config.hasOwnRoom():
		// A policy weighs keeping against redirecting, and a shield has nowhere to send a client.
		return item.Size <= e.config.cacheBytes(e.fleet.Load().CapacityBytes)
	default:
		return e.copies.admit(item, e.config.Now())
	}
}
