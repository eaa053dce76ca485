package edge

import (
	"net"
	"net/http"
	"strings"
	"sync"
	"time"
	"unicode"
	"unicode/utf8"

	"cacheadvisor/internal/shared/catalog"
	"cacheadvisor/internal/shared/event"
	"cacheadvisor/internal/shared/protocol"
)

const (
	// maxGuestRows bounds the rows that viewers can cause by naming PoPs.
	maxGuestRows  = 10_000
	maxGuests     = 50_000
	maxPoPIDBytes = 128
	guestStay     = 4 * time.Hour
)

// record counts a response. Requests from peers are not demand, so a file that
// passes through several appliances counts once.
func (e *Edge) record(r *http.Request, q request, o *object, sent int64) {
	e.metrics.responses[o.result].Inc()
	if q.asked == byViewer && r.Method == http.MethodGet && o.result != redirected {
		e.demand.add(r, o, sent, e.fleet.Load().PoPID, q.now)
	}
}

type demandKey struct {
	popID       string // empty for this appliance's own
	renditionID catalog.RenditionID
}

// guest is a viewer who was sent here from another PoP for a title.
type guest struct{ address, titleID string }

type visit struct {
	popID string
	until time.Time
}

// demand adds up what viewers ask for.
type demand struct {
	mu        sync.Mutex
	rows      map[demandKey]*event.Demand
	guestRows int
	guests    recent[guest, visit]
}

func newDemand() *demand {
	return &demand{rows: map[demandKey]*event.Demand{}, guests: recent[guest, visit]{limit: maxGuests}}
}

func (d *demand) add(r *http.Request, o *object, bytes int64, ownPoP string, now time.Time) {
	var named string
	if r.URL.RawQuery != "" {
		named = r.URL.Query().Get(protocol.ForParam)
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	key := demandKey{d.homeOf(r, o, named, now), o.RenditionID}
	if key.popID == ownPoP || d.rows[key] == nil && d.guestRows >= maxGuestRows {
		key.popID = ""
	}
	row := d.rows[key]
	if row == nil {
		row = &event.Demand{PoPID: key.popID, RenditionID: key.renditionID}
		if d.rows[key] = row; key.popID != "" {
			d.guestRows++
		}
	}
	row.Requests++
	// The advisor knows better than this appliance why a guest's PoP missed.
	if o.cause == "" || key.popID != "" {
		row.HitBytes += bytes
		return
	}
	if row.MissBytes == nil {
		row.MissBytes = map[event.MissCause]int64{}
	}
	row.MissBytes[o.cause] += bytes
}

// homeOf returns the PoP that a viewer was sent from, if any. A manifest's
// relative URLs lose the query that names it, so it is remembered.
func (d *demand) homeOf(r *http.Request, o *object, named string, now time.Time) string {
	if len(named) > maxPoPIDBytes || !utf8.ValidString(named) || strings.ContainsFunc(named, unicode.IsControl) {
		named = ""
	}
	if named == "" && d.guests.empty() || named != "" && !isManifest(o.Path) {
		return strings.Clone(named)
	}
	address, _, _ := net.SplitHostPort(r.RemoteAddr) // net/http wrote it.
	g := guest{address, o.TitleID}
	if named != "" {
		named = strings.Clone(named)
		d.guests.put(g, visit{named, now.Add(guestStay)})
	} else if v, _ := d.guests.get(g); now.Before(v.until) {
		named = v.popID
	}
	return named
}

func (d *demand) take() []event.Demand {
	d.mu.Lock()
	rows := d.rows
	d.rows, d.guestRows = map[demandKey]*event.Demand{}, 0
	d.mu.Unlock()
	taken := make([]event.Demand, 0, len(rows))
	for _, row := range rows {
		taken = append(taken, *row)
	}
	return taken
}
