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
	"cacheadvisor/internal/appliance/edge/shelf"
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
	guestStay     = 4 * time.Hour
)

// record counts a response. Requests from peers are not demand, so a file that
// passes through several appliances counts once.
func (e *Edge) record(r *http.Request, q request, o *object, sent int64) {
	e.metrics.responses[o.result].Inc()
	if r.Method != http.MethodGet || o.result == redirected || o.Status >= http.StatusMultipleChoices {
		return
	}
	if o.Rendition != nil && isViewing(&q) {
		e.config.Disk.Served(score.ItemID(o.RenditionID), float64(sent)/float64(max(o.Rendition.SizeBytes, 1)))
	}
	if o.cause != "" && !o.joined {
		e.config.Disk.Missed(sent, q.now)
	}
	if q.asked == byViewer {
		e.demand.add(r, &q, o, sent, e.fleet.Load().PoPID)
	}
}

// isViewing reports whether a request is demand for this appliance's disk. A
// shield's viewers are its edges. A sibling's requests are its own viewers', and count too.
func isViewing(q *request) bool { return q.address != "" && q.event == nil }

// noteRequest tells the score of a request for a file of the catalogue.
func (e *Edge) noteRequest(q *request, item *shelf.Item) {
	if item.RenditionID == 0 || !isViewing(q) {
		return
	}
	e.config.Disk.Requested(score.ItemID(item.RenditionID), plays.Request{
		Viewer: q.address, Agent: q.userAgent(), Rendition: int64(item.RenditionID), Path: q.path, Offset: q.firstByte(item.Size), At: q.now,
	})
}

// firstByte is where the response starts in a file of the given size.
func (q *request) firstByte(size int64) int64 {
	switch {
	case !q.ranged:
		return 0
	case q.span.First < 0: // It asks for the last bytes.
		return max(size+q.span.First, 0)
	default:
		return q.span.First
	}
}

func (q *request) userAgent() string {
	if values := q.header["User-Agent"]; len(values) > 0 {
		return values[0]
	}
	return ""
}

// guest is a viewer who was sent here from another PoP for a title.
type guest struct{ address, titleID string }

type visit struct {
	popID string
	until time.Time
}

// audience adds up what viewers ask for, and remembers which of them are guests.
type audience struct {
	tally demand.Tally

	mu     sync.Mutex
	guests recent.Map[guest, visit]
}

func newDemand() *audience {
	return &audience{guests: recent.Map[guest, visit]{Limit: maxGuests}}
}

func (d *audience) add(r *http.Request, q *request, o *object, bytes int64, ownPoP string) {
	var named string
	if r.URL.RawQuery != "" {
		named = r.URL.Query().Get(protocol.ForParam)
	}
	served := demand.Served{
		Rendition: catalog.Rendition{ID: o.RenditionID}, Path: o.Path, FileOffset: o.Offset, Offset: q.firstByte(o.Size),
		At: q.now, Viewer: q.address, Agent: q.userAgent(), Bytes: bytes, Cause: o.cause,
	}
	if o.Rendition != nil {
		served.Rendition = *o.Rendition
	}
	if home := d.homeOf(r, o, named, q.now); home != ownPoP {
		served.GuestOf = home
	}
	if o.cause != "" {
		served.MissBytes = bytes
	}
	d.tally.Add(served)
}

// homeOf returns the PoP that a viewer was sent from, if any. A manifest's
// relative URLs lose the query that names it, so it is remembered.
func (d *audience) homeOf(r *http.Request, o *object, named string, now time.Time) string {
	d.mu.Lock()
	defer d.mu.Unlock()
	if len(named) > maxPoPIDBytes || !utf8.ValidString(named) || strings.ContainsFunc(named, unicode.IsControl) {
		named = ""
	}
	if named == "" && d.guests.Empty() || named != "" && !isManifest(o.Path) {
		return strings.Clone(named)
	}
	address, _, _ := net.SplitHostPort(r.RemoteAddr) // net/http wrote it.
	g := guest{address, o.TitleID}
	if named != "" {
		named = strings.Clone(named)
		d.guests.Put(g, visit{named, now.Add(guestStay)})
	} else if v, _ := d.guests.Get(g); now.Before(v.until) {
		named = v.popID
	}
	return named
}

func (d *audience) take() []event.Demand { return d.tally.Take() }
