package edge

import (
	"context"
	"io"
	"strconv"

	"cacheadvisor/internal/appliance/edge/copystore"
	"cacheadvisor/internal/appliance/edge/flight"
	"cacheadvisor/internal/appliance/httpcache"
	"cacheadvisor/internal/shared/event"
	"cacheadvisor/internal/shared/purge"
)

// flightKey says which requests wait for the same fetch.
type flightKey struct {
	purge.Object
	uncatalogued bool
	reencode     int64
	query, part  string
	// viaOwner keeps a peer's request from joining a fetch that asks an owner. The owner could
	// be that same peer, and each would then wait for the other.
	viaOwner bool
	// group sets apart the requests that an earlier fetch turned out not to suit.
	group string
}

func (j *job) key() flightKey {
	return flightKey{
		Object: objectOf(&j.item), uncatalogued: j.item.Uncatalogued, reencode: j.item.Reencode,
		query: j.item.Query, part: j.part, viaOwner: j.viaOwner,
	}
}

// head is what the waiters of a flight learn before the body.
type head struct {
	copystore.Item
	audience httpcache.Audience
	// requester is the job that started the flight. Only its viewer gets the cookies and the stream.
	requester *job
	cookies   httpcache.Fields
	stream    io.Reader // the body, if it does not pass through the disk

	upstreamStatus string // the Cache-Status of the peer that answered
	wasStale       bool   // the body is that of a copy that had expired
	forwardStatus  int    // upstream's status for that copy, or httpcache.NoAnswer
	inPoP          bool   // the body did not have to enter the PoP
	kept           bool   // the body will be stored
}

// share gets the response for a job, from a fetch that is under way if it can.
//
// Whether a response may be shared is known only once its header has come. Say
// that Ann and Bob ask for /key at the same moment, and Bob waits for Ann's fetch.
// If the answer is marked private, Bob must not have it, so he fetches for
// himself. If it varies by language and his differs, he waits for a second fetch
// with the others who share his. If a catalogued file is refused because Ann's
// token has expired, all who waited try again together under another viewer's token.
func (e *Edge) share(ctx context.Context, j *job) (object, error) {
	key := j.key()
	for attempt := 0; ; attempt++ {
		f, joined := e.start(key, j)
		h, file, err := f.Head(ctx)
		if err == nil && joined && !e.suits(&h, j) {
			f.Leave()
			key.group = e.nextGroup(&h, j, attempt)
			continue
		}
		if err == nil && file != nil && (h.IsCatalogFile() || h.Size == 0) {
			// Wait for the first byte before sending a header. A small file arrives in one read, so
			// if it is wrong the viewer gets an error status and not a cut response. For an empty
			// body, which has no last byte to hold back, this waits until the copy is stored.
			_, err = f.Await(ctx, 0)
		}
		if err != nil {
			f.Leave()
			return object{}, err
		}
		obj := object{Item: h.Item, result: siblingHit, file: file, flight: f, joined: joined}
		if !joined {
			obj.cookies = h.cookies
			obj.stream = h.stream
		}
		if !h.inPoP {
			obj.cause = e.missCause(j.listing, j.item.Offset)
			obj.result = missed
		}
		obj.cacheStatus = e.missStatus(&h, joined, obj.cause)
		return obj, nil
	}
}

// start joins the key's flight, or begins it with this job. The caller must Leave.
func (e *Edge) start(key flightKey, j *job) (f *flight.Flight[head], joined bool) {
	return e.flights.Join(key, func(ctx context.Context, f *flight.Flight[head]) error {
		return (&fetch{Edge: e, job: j, flight: f}).run(ctx)
	})
}

// startInBackground fetches a file that no request waits for, so that it is cached.
func (e *Edge) startInBackground(j *job) {
	f, _ := e.start(j.key(), j)
	f.Leave()
}

// suits reports whether the response to another viewer's request answers this job too.
func (e *Edge) suits(h *head, j *job) bool {
	switch {
	case h.audience == httpcache.Requester || h.stream != nil || !e.selector(&j.request)(&h.Item):
		return false
	case h.audience == httpcache.Anyone && h.Fresh(e.config.Now()):
		return true
	default:
		return h.requester.viewerKey() == j.viewerKey()
	}
}

// viewerKey is the same for jobs that the origin would take for the same viewer's.
func (j *job) viewerKey() string { return j.queryKey + " " + httpcache.CredentialsKey(j.header) }

// nextGroup returns the flightKey.group of a job's next attempt, after a response that did
// not suit it.
func (e *Edge) nextGroup(h *head, j *job, attempt int) string {
	variant := httpcache.VariantKey(h.Vary, j.header)
	switch {
	case attempt == 0 && j.file != nil && !h.IsCatalogFile():
		// One viewer was refused a catalogued file. All the others try once more together.
		return "again"
	case attempt > 1 || h.audience == httpcache.Requester || h.stream != nil:
		// The response cannot be shared, or sharing has failed too often.
		return strconv.FormatInt(e.unsharedFetches.Add(1), 10)
	case h.audience == httpcache.Anyone && h.Fresh(e.config.Now()):
		return "variant " + variant
	default:
		return "viewer " + variant + " " + j.viewerKey()
	}
}

// missStatus returns Cache-Status (RFC 9211), which lists caches from the origin's side to the viewer's.
func (e *Edge) missStatus(h *head, joined bool, cause event.MissCause) string {
	status := e.name
	switch {
	case !h.wasStale:
		status += "; fwd=uri-miss"
	case h.forwardStatus == httpcache.NoAnswer:
		status += "; fwd=stale"
	default:
		status += "; fwd=stale; fwd-status=" + strconv.Itoa(h.forwardStatus)
	}
	if h.upstreamStatus != "" {
		status = h.upstreamStatus + ", " + status
	}
	if h.kept {
		status += "; stored"
	}
	if joined {
		status += "; collapsed"
	}
	if cause != "" {
		status += "; detail=" + string(cause)
	}
	return status
}
