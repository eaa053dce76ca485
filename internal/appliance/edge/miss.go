package edge

import (
	"context"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"cacheadvisor/internal/appliance/edge/copystore"
	"cacheadvisor/internal/appliance/httpcache"
	"cacheadvisor/internal/shared/catalog"
	"cacheadvisor/internal/shared/event"
	"cacheadvisor/internal/shared/origin"
	"cacheadvisor/internal/shared/protocol"
	"cacheadvisor/internal/shared/purge"
)

// job is what is known of a missed file before it is fetched. The header of its request is
// the one that goes upstream. A flight reads its job from another goroutine, so a job must
// not be changed once its flight has started.
type job struct {
	request
	queryKey string
	item     copystore.Item
	// listing and file are nil outside the catalogue.
	listing *protocol.Listing
	file    *catalog.File

	// owners are the siblings that keep a live segment for the whole PoP.
	owners []protocol.Peer
	// viaOwner is set if an owner should fetch the segment on this appliance's behalf.
	viaOwner bool

	// part is the Range field to send upstream. It is empty to fetch the whole file.
	part string
}

// isSegment reports whether the job is for a segment of a live event.
func (j *job) isSegment() bool { return j.event != nil && !isManifest(j.path) }

// miss answers a request that the disk cannot.
func (e *Edge) miss(ctx context.Context, req request) (object, error) {
	j, err := e.newJob(req)
	if err != nil {
		return object{}, err
	}
	// The score must know of this viewer before it is asked whether to keep the file.
	e.noteRequest(&req, &j.item)
	if location := e.redirectURL(j); location != "" {
		status := e.name + "; fwd=uri-miss; detail=redirected"
		return object{Item: j.item, result: redirected, cacheStatus: status, location: location}, nil
	}
	if req.ranged {
		return e.missRange(ctx, j, req.header)
	}
	return e.share(ctx, j)
}

// newJob gathers what is known of a missed file. It returns a refusal if the file may not
// be fetched.
func (e *Edge) newJob(req request) (*job, error) {
	req.path = strings.Clone(req.path) // A copy must not keep the whole of its request in memory.
	j := &job{request: req, queryKey: e.queryKey(req.query)}
	j.item = copystore.Item{Path: req.path, Size: -1, Query: j.queryKey, Uncatalogued: req.event != nil}
	j.header = e.upstreamHeader(req.header)
	f := e.fleet.Load()
	if j.isSegment() {
		isSelf := func(p protocol.Peer) bool { return p.ApplianceID == e.config.ApplianceID }
		j.owners = f.siblings.Owners(req.path, req.event.Owners, e.config.ApplianceID)
		j.item.LiveEvent = req.event.ID
		j.item.Owned = len(j.owners) == 0 || slices.ContainsFunc(j.owners, isSelf)
		j.viaOwner = !j.item.Owned && req.role == byViewer
	} else if req.event == nil && req.role != asHolder && e.needsListing(j) {
		e.lookUp(j)
	}
	p := e.purges.Load()
	j.item.Reencode = p.newestReencode(req.path, j.item.TitleID)
	if err := p.check(&j.item, req.now); err != nil {
		return nil, err
	}
	if req.role == byViewer && httpcache.OnlyIfCached(req.header) {
		return nil, errNotCached
	}
	return j, e.checkMayFetch(j, f)
}

// needsListing reports whether the advisor's listing could change the answer. It could not
// if misses are off, or if the path is blocked in every version.
func (e *Edge) needsListing(j *job) bool {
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
	j.listing = l.Listing
	j.file = l.File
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

// checkMayFetch applies --misses, and makes sure that this appliance has the role that a
// peer asks it to play.
func (e *Edge) checkMayFetch(j *job, f *fleet) error {
	off := e.config.Misses == MissesOff
	hasRole := j.role == asShield && f.isShield() || j.role == asOwner && j.isSegment()
	switch {
	case j.role == byViewer && off, j.role == asHolder:
		return errNotFound
	case j.role != byViewer && (off || !hasRole):
		return errMisdirected
	case e.config.Misses != MissesCatalog || j.listing != nil || j.event != nil:
		return nil
	case j.item.Uncatalogued:
		return errNotFound
	default:
		return errNoCatalog
	}
}

// redirectURL returns the shield's URL for a file that no sibling has and that the budget
// would not keep. It returns "" if the file should be fetched. The budget needs a size, so
// only catalogued files are redirected.
func (e *Edge) redirectURL(j *job) string {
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

// missCause says why the file at an offset in its rendition had to come from outside the
// PoP.
func (e *Edge) missCause(l *protocol.Listing, offset int64) event.MissCause {
	isOther := func(p protocol.Peer) bool { return p.ApplianceID != e.config.ApplianceID }
	switch {
	case l == nil || !l.Plans(offset):
		return event.NotPlanned
	case slices.ContainsFunc(peersWithIDs(e.fleet.Load().Siblings, l.HoldersOf(offset)), isOther):
		return event.HolderUnhealthy
	default:
		return event.NotFilled
	}
}
