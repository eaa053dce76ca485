package edge

import (
	"context"
	"io"
	"net/url"
	"slices"
	"strings"

	"cacheadvisor/internal/appliance/edge/flight"
	"cacheadvisor/internal/appliance/edge/shelf"
	"cacheadvisor/internal/appliance/listings"
	"cacheadvisor/internal/shared/catalog"
	"cacheadvisor/internal/shared/event"
	"cacheadvisor/internal/shared/origin"
	"cacheadvisor/internal/shared/protocol"
	"cacheadvisor/internal/shared/purge"
)

// job is what is known of a missed file before it is fetched.
type job struct {
	request
	item    shelf.Item
	listing *protocol.Listing // nil outside the catalogue
	file    *catalog.File

	owners   []protocol.Peer // of a live segment
	viaOwner bool
}

func (j *job) isSegment() bool { return j.event != nil && !isManifest(j.path) }

// flightKey says which requests may share a fetch. A peer's never joins one
// that asks an owner, who could be that very peer, waiting for it.
type flightKey struct {
	purge.Object
	reencode int64
	viaOwner bool
}

func (j *job) key() flightKey { return flightKey{objectOf(&j.item), j.item.Reencode, j.viaOwner} }

func (e *Edge) miss(ctx context.Context, q request) (object, error) {
	j, err := e.plan(q)
	if err != nil {
		return object{}, err
	}
	if location := e.redirection(j); location != "" {
		status := e.name + "; fwd=uri-miss; detail=redirected"
		return object{Item: j.item, result: redirected, cacheStatus: status, location: location}, nil
	}
	f, joined := e.flights.Join(j.key(), func(ctx context.Context, f *flight.Flight[head]) error { return e.fetch(ctx, f, j) })
	h, file, err := f.Head(ctx)
	if err == nil && file != nil {
		// A small file that turns out to be wrong can still get an honest status.
		_, err = f.Await(ctx, 0)
	}
	if err != nil {
		f.Leave()
		return object{}, err
	}
	o := object{Item: h.Item, result: siblingHit, file: file, flight: f, relay: h.source}
	if !h.inPoP {
		o.result, o.cause = missed, e.cause(j.listing)
	}
	o.cacheStatus = e.missStatus(h, joined, o.cause)
	return o, nil
}

// plan decides whether a miss may be fetched, and gathers what is known of it.
func (e *Edge) plan(q request) (*job, error) {
	j, f, known := &job{request: q, item: shelf.Item{Path: q.path, Size: -1}}, e.fleet.Load(), true
	if j.isSegment() {
		j.owners = f.siblings.Owners(q.path, q.event.Owners, e.config.ApplianceID)
		j.item.LiveEvent = q.event.ID
		j.item.Owned = len(j.owners) == 0 || len(named(j.owners, []string{e.config.ApplianceID})) > 0
		j.viaOwner = !j.item.Owned && q.asked == byViewer
	} else if q.event == nil && q.asked != asHolder && e.mayLookUp(j) {
		var l listings.Answer
		l, known = e.listings.Find(q.path)
		if l.Listing != nil {
			j.listing, j.file = l.Listing, l.File
			j.item.Size, j.item.Tag = l.File.SizeBytes, l.File.Tag()
			j.item.TitleID, j.item.RenditionID = l.Listing.TitleID, l.Listing.ID
		}
	}
	p := e.purges.Load()
	j.item.Reencode = p.reencode(q.path, j.item.TitleID)
	if p.forbids(&j.item, q.now) {
		return nil, errPurged
	}
	return j, e.mayFetch(j, f, known)
}

// mayLookUp spares the advisor the paths whose fate no listing could change.
func (e *Edge) mayLookUp(j *job) bool {
	if d := e.purges.Load().list.Blocking(objectOf(&j.item), j.now); d != nil {
		return d.Reason == purge.Reencode
	}
	return e.config.Misses != MissesOff
}

func (e *Edge) mayFetch(j *job, f *fleet, known bool) error {
	off := e.config.Misses == MissesOff
	hasRole := j.asked == asShield && f.isShield() || j.asked == asOwner && j.isSegment()
	switch {
	case j.asked == byViewer && j.onlyCached:
		return errNotCached
	case j.asked == byViewer && off, j.asked == asHolder:
		return errNotFound
	case j.asked != byViewer && (off || !hasRole):
		return errMisdirected
	case e.config.Misses != MissesCatalog || j.listing != nil || j.event != nil:
		return nil
	case known:
		return errNotFound
	default:
		return errNoCatalog
	}
}

// redirection returns the shield's URL for a file that no sibling has and that
// the policy would not keep. The policy needs a size, so the catalogue must list it.
func (e *Edge) redirection(j *job) string {
	if !j.mayRedirect || j.listing == nil || e.flights.Has(j.key()) {
		return ""
	}
	next := e.route(j)[0]
	if next.role != asShield || e.copies.admit(&j.item, j.now) {
		return ""
	}
	// The shield reports the bytes as this PoP's demand.
	query := url.Values{protocol.ForParam: {e.fleet.Load().PoPID}}
	return strings.TrimSuffix(next.url, "/") + origin.Escape(j.signature+j.path) + "?" + query.Encode()
}

func (e *Edge) cause(l *protocol.Listing) event.MissCause {
	isOther := func(p protocol.Peer) bool { return p.ApplianceID != e.config.ApplianceID }
	switch {
	case l == nil || len(l.Planned) == 0:
		return event.NotPlanned
	case slices.ContainsFunc(named(e.fleet.Load().Siblings, l.Held), isOther):
		return event.HolderUnhealthy
	default:
		return event.NotFilled
	}
}

// missStatus returns Cache-Status, which lists caches from the origin's side to the viewer's.
func (e *Edge) missStatus(h head, joined bool, cause event.MissCause) string {
	status := e.name + "; fwd=uri-miss"
	if h.cacheStatus != "" {
		status = h.cacheStatus + ", " + status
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

// fetchWhole gets a file on the appliance's own behalf. The caller closes the object.
func (e *Edge) fetchWhole(ctx context.Context, q request) (*object, *io.SectionReader, error) {
	q.now = e.config.Now()
	o, held := e.findHeld(q)
	if !held {
		var err error
		if o, err = e.miss(ctx, q); err != nil {
			return nil, nil, err
		}
	}
	body, err := o.complete(ctx)
	if err != nil {
		o.close()
		return nil, nil, err
	}
	return &o, body, nil
}
