package edge

import (
	"context"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"cacheadvisor/internal/appliance/edge/shelf"
	"cacheadvisor/internal/shared/catalog"
	"cacheadvisor/internal/shared/event"
	"cacheadvisor/internal/shared/httpcache"
	"cacheadvisor/internal/shared/origin"
	"cacheadvisor/internal/shared/protocol"
	"cacheadvisor/internal/shared/purge"
)

// job is what is known of a missed file before it is fetched. Its header is the
// one that goes upstream. A flight reads its job, so nothing may change one that has started.
type job struct {
	request
	queryKey string
	item     shelf.Item
	listing  *protocol.Listing // nil outside the catalogue
	file     *catalog.File

	owners   []protocol.Peer // of a live segment
	viaOwner bool

	// part is the Range field to send upstream. It is empty to fetch the whole file.
	part string
}

func (j *job) isSegment() bool { return j.event != nil && !isManifest(j.path) }

// miss answers a request that the disk cannot.
func (e *Edge) miss(ctx context.Context, q request) (object, error) {
	j, err := e.plan(q)
	if err != nil {
		return object{}, err
	}
	// The score must know of this viewer before it is asked whether to keep the file.
	e.noteRequest(&q, &j.item)
	if location := e.redirection(j); location != "" {
		status := e.name + "; fwd=uri-miss; detail=redirected"
		return object{Item: j.item, result: redirected, cacheStatus: status, location: location}, nil
	}
	if q.ranged {
		return e.missRange(ctx, j, q.header)
	}
	return e.share(ctx, j)
}

// plan decides whether a miss may be fetched, and gathers what is known of it.
func (e *Edge) plan(q request) (*job, error) {
	q.path = strings.Clone(q.path) // A copy must not keep the whole of its request in memory.
	j := &job{request: q, queryKey: e.queryKey(q.query)}
	j.item = shelf.Item{Path: q.path, Size: -1, Query: j.queryKey, Uncatalogued: q.event != nil}
	j.header = e.upstreamHeader(q.header)
	f := e.fleet.Load()
	if j.isSegment() {
		j.owners = f.siblings.Owners(q.path, q.event.Owners, e.config.ApplianceID)
		j.item.LiveEvent = q.event.ID
		j.item.Owned = len(j.owners) == 0 || len(named(j.owners, []string{e.config.ApplianceID})) > 0
		j.viaOwner = !j.item.Owned && q.asked == byViewer
	} else if q.event == nil && q.asked != asHolder && e.mayLookUp(j) {
		e.lookUp(j)
	}
	p := e.purges.Load()
	j.item.Reencode = p.reencode(q.path, j.item.TitleID)
	if err := p.check(&j.item, q.now); err != nil {
		return nil, err
	}
	if q.asked == byViewer && httpcache.OnlyIfCached(q.header) {
		return nil, errNotCached
	}
	return j, e.mayFetch(j, f)
}

// mayLookUp spares the advisor the paths whose fate no listing could change.
func (e *Edge) mayLookUp(j *job) bool {
	if d := e.purges.Load().list.Blocking(objectOf(&j.item), j.now); d != nil {
		return d.Reason == purge.Reencode
	}
	return e.config.Misses != MissesOff
}

// lookUp adds what the catalogue says of the job's path.
func (e *Edge) lookUp(j *job) {
	l, known := e.listings.Find(j.path)
	if l.Listing == nil {
		j.item.Uncatalogued = known
		return
	}
	j.listing, j.file = l.Listing, l.File
	j.item.Size = l.File.SizeBytes
	j.item.Tag = l.File.Tag()
	j.item.TitleID = l.Listing.TitleID
	j.item.RenditionID = l.Listing.ID
	j.item.Rendition = new(l.Listing.Rendition) // A pointer into the listing would keep all its files in memory.
	j.item.Offset = l.Offset
	// The catalogue describes one sequence of bytes, whatever the query or the encodings that a viewer accepts.
	j.item.Query = ""
	j.header.Del("Accept-Encoding")
}

func (e *Edge) mayFetch(j *job, f *fleet) error {
	off := e.config.Misses == MissesOff
	hasRole := j.asked == asShield && f.isShield() || j.asked == asOwner && j.isSegment()
	switch {
	case j.asked == byViewer && off, j.asked == asHolder:
		return errNotFound
	case j.asked != byViewer && (off || !hasRole):
		return errMisdirected
	case e.config.Misses != MissesCatalog || j.listing != nil || j.event != nil:
		return nil
	case j.item.Uncatalogued:
		return errNotFound
	default:
		return errNoCatalog
	}
}

// redirection returns the shield's URL for a file that no sibling has and that
// the policy would not keep. The policy needs a size, so the catalogue must list it.
func (e *Edge) redirection(j *job) string {
	// A browser would not take its credentials along to another host.
	if !j.mayRedirect || j.listing == nil || hasCredentials(j.header) || e.flights.Has(j.key()) {
		return ""
	}
	next := e.route(j)[0]
	expected := j.item
	expected.Status = http.StatusOK
	if next.role != asShield || next.distant || e.copies.admit(&expected, j.now) {
		return ""
	}
	// The shield reports the bytes as this PoP's demand.
	home := url.Values{protocol.ForParam: {e.fleet.Load().PoPID}}
	query := strings.TrimPrefix(j.query+"&"+home.Encode(), "&")
	return strings.TrimSuffix(next.url, "/") + origin.Escape(j.signature+j.path) + "?" + query
}

func hasCredentials(request http.Header) bool {
	return request["Cookie"] != nil || request["Authorization"] != nil
}

// cause says why the file at an offset in its rendition had to come from outside the PoP.
func (e *Edge) cause(l *protocol.Listing, offset int64) event.MissCause {
	isOther := func(p protocol.Peer) bool { return p.ApplianceID != e.config.ApplianceID }
	switch {
	case l == nil || !l.Plans(offset):
		return event.NotPlanned
	case slices.ContainsFunc(named(e.fleet.Load().Siblings, l.HoldersOf(offset)), isOther):
		return event.HolderUnhealthy
	default:
		return event.NotFilled
	}
}
