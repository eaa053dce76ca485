// Package demand adds up what viewers were served, for an appliance's reports.
// The edge feeds it from its own responses, and the warmer from a cache's access
// log, so both kinds of appliance count in the same way.
package demand

import (
	"sync"
	"time"

	"cacheadvisor/internal/shared/catalog"
	"cacheadvisor/internal/shared/event"
	"cacheadvisor/internal/shared/plays"
)

// maxGuestRows bounds the rows that viewers can cause by naming other PoPs.
const maxGuestRows = 10_000

// Served is one response to a viewer.
type Served struct {
	// Rendition is the zero value for a file outside the catalogue.
	Rendition catalog.Rendition
	Path      string
	// FileOffset is where the file begins in its rendition: the sum of the sizes of the files before it.
	FileOffset int64
	Offset     int64 // the first byte of the file that was sent, or plays.UnknownOffset
	At         time.Time
	// Viewer and Agent tell viewers apart. They never leave the appliance.
	Viewer, Agent string
	// GuestOf is the PoP that the viewer was steered from, if that is another one.
	GuestOf string

	Bytes     int64 // sent to the viewer
	MissBytes int64 // the part of Bytes that came from outside the PoP
	Cause     event.MissCause
}

type rowKey struct {
	guestOf     string
	renditionID catalog.RenditionID
}

// Tally sums responses between two reports. The zero value is ready to use, and
// it is safe for concurrent use.
type Tally struct {
	mu        sync.Mutex
	rows      map[rowKey]*event.Demand
	guestRows int
	// A viewer who changes bitrate starts a second rendition, but not a second episode.
	episodes, renditions plays.Counter
}

// Add counts a response. It allocates nothing for a rendition and a viewer that it knows.
func (t *Tally) Add(s Served) {
	t.mu.Lock()
	defer t.mu.Unlock()
	row := t.row(rowKey{guestOf: s.GuestOf, renditionID: s.Rendition.ID})
	row.Requests++
	if s.Rendition.Kind != "" {
		t.countPlay(row, &s)
	}
	// A guest's bytes get no cause here. They are a miss of the guest's own PoP, and the
	// advisor works out why.
	if s.MissBytes == 0 || row.PoPID != "" {
		row.HitBytes += s.Bytes
		return
	}
	if row.MissBytes == nil {
		row.MissBytes = map[event.MissCause]int64{}
	}
	row.HitBytes += s.Bytes - s.MissBytes
	row.MissBytes[s.Cause] += s.MissBytes
}

// countPlay counts the starts of any rendition, and the plays and watch-through of video.
func (t *Tally) countPlay(row *event.Demand, s *Served) {
	r := &s.Rendition
	if row.Plays == nil {
		row.Plays = new(int64)
	}
	// To count starts by rendition, its version stands in for the episode. A version is a hash
	// of the rendition's paths, so no other rendition has the same one.
	request := plays.Request{
		Viewer: s.Viewer, Agent: s.Agent, TitleID: r.TitleID, EpisodeID: r.Version,
		Path: s.Path, Offset: s.Offset, At: s.At,
	}
	if t.renditions.Starts(request) {
		row.Starts++
	}
	if r.Kind != catalog.Video {
		return
	}
	request.EpisodeID = r.EpisodeID
	if t.episodes.Starts(request) {
		*row.Plays++
	}
	// An unknown range of a rendition's only file could lie anywhere in it.
	if s.Offset != plays.UnknownOffset || r.FileCount > 1 {
		row.Watched.Add(s.FileOffset+max(s.Offset, 0), s.Bytes, r.SizeBytes)
	}
}

// row finds or makes a row. Past maxGuestRows, a new guest counts as a local viewer.
func (t *Tally) row(key rowKey) *event.Demand {
	if t.rows[key] == nil && t.guestRows >= maxGuestRows {
		key.guestOf = ""
	}
	if row := t.rows[key]; row != nil {
		return row
	}
	if t.rows == nil {
		t.rows = map[rowKey]*event.Demand{}
	}
	if key.guestOf != "" {
		t.guestRows++
	}
	t.rows[key] = &event.Demand{PoPID: key.guestOf, RenditionID: key.renditionID}
	return t.rows[key]
}

// Take returns the sums since the last call.
func (t *Tally) Take() []event.Demand {
	t.mu.Lock()
	defer t.mu.Unlock()
	taken := make([]event.Demand, 0, len(t.rows))
	for _, row := range t.rows {
		taken = append(taken, *row)
	}
	t.rows = nil
	t.guestRows = 0
	return taken
}
