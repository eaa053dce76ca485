package edge

import (
	"net"
	"net/http"
	"strings"
	"sync"
	"time"
	"unicode"
	"unicode/utf8"

	"cacheadvisor/internal/appliance/demand"
	"cacheadvisor/internal/appliance/edge/copystore"
	"cacheadvisor/internal/appliance/recent"
	"cacheadvisor/internal/shared/catalog"
	"cacheadvisor/internal/shared/event"
	"cacheadvisor/internal/shared/plays"
	"cacheadvisor/internal/shared/protocol"
	"cacheadvisor/internal/shared/score"
)

const (
	maxGuests     = 50_000
	maxPoPIDBytes = 128
	// guestTTL is how long a guest's home PoP is remembered after the request for a manifest.
	guestTTL = 4 * time.Hour
)

// record counts a response in the metrics, in this disk's score, and in the demand that is
// reported to the advisor. Only viewers' requests are reported, so a file that passes
// through several appliances counts once.
func (e *Edge) record(r *http.Request, req request, obj *object, sent int64) {
	e.metrics.responses[obj.result].Inc()
	if r.Method != http.MethodGet || obj.result == redirected || obj.Status >= http.StatusMultipleChoices {
		return
	}
	if obj.Rendition != nil && isViewing(&req) {
		share := float64(sent) / float64(max(obj.Rendition.SizeBytes, 1))
		e.config.Disk.Served(score.ItemID(obj.RenditionID), share)
	}
	if obj.cause != "" && !obj.joined {
		e.config.Disk.Missed(sent, req.now)
	}
	if req.role == byViewer {
		e.demand.add(r, &req, obj, sent, e.fleet.Load().PoPID)
	}
}

// isViewing reports whether a request counts toward what this appliance's disk should hold.
// Every GET outside a live event does, including those from peers, because this disk serves
// them too.
func isViewing(req *request) bool { return req.address != "" && req.event == nil }

// noteRequest tells the score of a request for a file of the catalogue.
func (e *Edge) noteRequest(req *request, item *copystore.Item) {
	if item.RenditionID == 0 || !isViewing(req) {
		return
	}
	e.config.Disk.Requested(score.ItemID(item.RenditionID), plays.Request{
		Viewer: req.address, Agent: req.userAgent(), Rendition: int64(item.RenditionID),
		Path: req.path, Offset: req.firstByte(item.Size), At: req.now,
	})
}

// firstByte is where the response starts in a file of the given size.
func (req *request) firstByte(size int64) int64 {
	switch {
	case !req.ranged:
		return 0
	case req.span.First < 0: // It asks for the last bytes.
		return max(size+req.span.First, 0)
	default:
		return req.span.First
	}
}

func (req *request) userAgent() string {
	if values := req.header["User-Agent"]; len(values) > 0 {
		return values[0]
	}
	return ""
}

// guest is a viewer who was sent here from another PoP for a title.
type guest struct{ address, titleID string }

// guestHome is the PoP that a guest was sent from, and how long to believe that.
type guestHome struct {
	popID string
	until time.Time
}

// demandCounter adds up what viewers ask for, and remembers which of them are guests.
type demandCounter struct {
	tally demand.Tally

	mu     sync.Mutex
	guests recent.Map[guest, guestHome]
}

func newDemandCounter() *demandCounter {
	return &demandCounter{guests: recent.Map[guest, guestHome]{Limit: maxGuests}}
}

func (c *demandCounter) add(r *http.Request, req *request, obj *object, bytes int64, ownPoP string) {
	served := demand.Served{
		Rendition: catalog.Rendition{ID: obj.RenditionID}, Path: obj.Path, FileOffset: obj.Offset, Offset: req.firstByte(obj.Size),
		At: req.now, Viewer: req.address, Agent: req.userAgent(), Bytes: bytes, Cause: obj.cause,
	}
	if obj.Rendition != nil {
		served.Rendition = *obj.Rendition
	}
	if home := c.homeOf(r, obj, req.now); home != ownPoP {
		served.GuestOf = home
	}
	if obj.cause != "" {
		served.MissBytes = bytes
	}
	c.tally.Add(served)
}

// homeOf returns the PoP that a viewer was sent from, or "" if there is none.
//
// Steering names that PoP in the query of a manifest's URL. The manifest's relative URLs do
// not inherit the query, so the PoP is remembered for the viewer's later requests for the
// same title.
func (c *demandCounter) homeOf(r *http.Request, obj *object, now time.Time) string {
	home := homeInQuery(r)
	if home != "" && !isManifest(obj.Path) {
		return home
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if home == "" && c.guests.Empty() {
		return ""
	}
	address, _, _ := net.SplitHostPort(r.RemoteAddr) // The server wrote it, so it is valid.
	g := guest{address: address, titleID: obj.TitleID}
	if home != "" {
		c.guests.Put(g, guestHome{popID: home, until: now.Add(guestTTL)})
		return home
	}
	if remembered, _ := c.guests.Get(g); now.Before(remembered.until) {
		return remembered.popID
	}
	return ""
}

// homeInQuery returns the PoP that a request's query names, or "" if it names no valid one.
func homeInQuery(r *http.Request) string {
	if r.URL.RawQuery == "" {
		return ""
	}
	home := r.URL.Query().Get(protocol.ForParam)
	if len(home) > maxPoPIDBytes || !utf8.ValidString(home) || strings.ContainsFunc(home, unicode.IsControl) {
		return ""
	}
	return strings.Clone(home) // A substring would keep the whole request in memory.
}

func (c *demandCounter) take() []event.Demand { return c.tally.Take() }
