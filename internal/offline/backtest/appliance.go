package backtest

import (
	"slices"

	"cacheadvisor/internal/shared/catalog"
	"cacheadvisor/internal/shared/score"
)

// Move is a chunk that the row Appliance added to its disk, or dropped from it.
type Move struct {
	At      int64 // in Unix seconds
	PoPID   string
	TitleID string
	// Offset is the chunk's first byte in its title, with the title's renditions laid end to end.
	Offset int64
	Added  bool
}

// appliance replays 'filler run' with its defaults. Planned chunks and missed chunks
// share one disk, and the same score decides which of them stay.
type appliance struct {
	filler
	disk  *score.Disk[chunk]
	now   int64  // the Unix time of the request or fill under way
	moves []Move // nil unless Options.OnMove is set
}

func newAppliance(r *row) *appliance {
	a := &appliance{filler: newFiller(r)}
	a.disk = score.NewDisk(a.model, r.capacity(), a.evicted)
	if r.site.OnMove != nil && r.scale == 1 {
		a.moves = []Move{}
	}
	return a
}

func (a *appliance) serve(r *request) outcome {
	file := a.site.layout.file(r.chunk, r.size)
	if r.startsPlay {
		a.disk.Played(file.Item)
	}
	renditionBytes := float64(a.site.layout.chunking[r.rendition].bytes)
	a.disk.Served(file.Item, r.bytes/renditionBytes)
	if a.disk.Has(r.chunk) {
		return hit
	}
	a.now = r.at
	if !a.disk.Keep(r.chunk, file) {
		return passedThrough
	}
	a.recordMove(r.chunk, true)
	return kept
}

func (a *appliance) endSample(d *siteDay, index int) {
	s := &d.samples[index]
	a.observeFleetPlays(s)
	if index == d.planAt {
		forecast := a.next.Forecast()
		wholeStart := func(_ catalog.Expected, start, _ int64) int64 { return start }
		a.receivePlan(forecast, wholeStart)
		if d.weight > 1 {
			// The model sees only the sampled views, so it should expect only those.
			forecast.Renditions = slices.Clone(forecast.Renditions)
			for i := range forecast.Renditions {
				forecast.Renditions[i].Plays /= float32(d.weight)
			}
		}
		a.disk.SetForecast(forecast, score.Siblings{})
	}
	a.fillSample(d, s, a)
}

func (a *appliance) holds(r *request) bool { return a.disk.Has(r.chunk) }

func (a *appliance) store(r *request) bool {
	a.now = r.at
	if !a.disk.Fill(r.chunk, a.site.layout.file(r.chunk, r.size)) {
		return false
	}
	a.recordMove(r.chunk, true)
	return true
}

// evicted is called by the disk. A start that loses a chunk no longer counts as filled,
// so a later plan can fill it again.
func (a *appliance) evicted(c chunk) {
	if c.index < a.completed[c.rendition] {
		delete(a.completed, c.rendition)
	}
	a.recordMove(c, false)
}

// recordMove adds a Move at the current time, if moves are wanted.
func (a *appliance) recordMove(c chunk, added bool) {
	if a.moves == nil {
		return
	}
	s := a.site
	move := Move{At: a.now, PoPID: s.pop.ID, TitleID: s.renditions[c.rendition].TitleID, Added: added}
	move.Offset = s.layout.chunking[c.rendition].offset(c.index)
	for r := c.rendition - 1; r >= 0 && s.renditions[r].TitleID == move.TitleID; r-- {
		move.Offset += s.layout.chunking[r].bytes
	}
	a.moves = append(a.moves, move)
}
