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
	"cacheadvisor/internal/appliance/recent"
	"cacheadvisor/internal/shared/catalog"
	"cacheadvisor/internal/shared/event"
	"cacheadvisor/internal/shared/protocol"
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
	if q.asked == byViewer && r.Method == http.MethodGet && o.result != redirected && o.Status < http.StatusMultipleChoices {
		e.demand.add(r, o, sent, e.fleet.Load().PoPID, q.now)
	}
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

func (d *audience) add(r *http.Request, o *object, bytes int64, ownPoP string, now time.Time) {
	var named string
	if r.URL.RawQuery != "" {
		named = r.URL.Query().Get(protocol.ForParam)
	}
	served := demand.Served{Rendition: catalog.Rendition{ID: o.RenditionID}, Path: o.Path, At: now, Bytes: bytes, Cause: o.cause}
	if home := d.homeOf(r, o, named, now); home != ownPoP {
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
