package planning

import (
	"errors"
	"maps"
	"slices"

	"cacheadvisor/forecast"
	"cacheadvisor/internal/control/packed"
	"cacheadvisor/internal/shared/catalog"
)

// Summary is what one day of the whole fleet comes to, in a form that can be stored.
// Raise nightcache's format with any change to its layout.
type Summary struct {
	// Totals has a few numbers for each PoP and region, and is what Add takes.
	Totals []byte
	// Regions has the views of each title in each region and, under "", in the fleet.
	Regions map[string][]byte
}

// Totals is a list of records, each of which starts with one of these.
const (
	endOfTotals   = iota
	loggedRecord  // a PoP, and the sum of its column of views
	bytesRecord   // an edge, and its bytes in and outside the catalogue
	popRecord     // an edge, and its forecast.Summary
	regionsRecord // a region or "", and its forecast.Summary
)

// Summarize adds up a day, given the pack of each PoP. The result depends only on
// those packs and their PoPs' regions and roles, on NamesDigest, and on
// ReleasesDigests. It is safe for concurrent use.
func (s *Stored) Summarize(day catalog.Day, packs map[string][]byte) (Summary, error) {
	var totals packed.Writer
	regions := map[string]packed.Writer{}
	err := s.withUnpacker(func(u *unpacker) (damage error) {
		// unpack reads a PoP's day, and writes the records that do not come from the forecast.
		unpack := func(at *site) []row {
			read, views, err := u.unpackWithTotals(packs[at.ID])
			damage = errors.Join(damage, err)
			totals.Int(loggedRecord)
			totals.Text(at.ID)
			totals.Int(views)
			if len(u.packed) > 0 && at.index >= 0 {
				totals.Int(bytesRecord)
				totals.Text(at.ID)
				totals.Int(read.bytes)
				totals.Int(read.other)
			}
			return read.rows
		}
		for _, id := range slices.Sorted(maps.Keys(packs)) {
			if at := s.planner.sites[id]; at != nil && at.Role == catalog.Shield {
				unpack(at)
			}
		}
		var plays []float64
		viewsOf := func(pop int) []forecast.Views {
			edge := s.planner.edges[pop]
			if packs[edge.ID] == nil {
				return nil
			}
			rows := unpack(edge)
			plays = u.addPlays(plays, rows, 1)
			return u.sumByTitle(rows)
		}
		s.forecast.Summarize(int32(day), viewsOf, func(summary forecast.Summary, views []forecast.Views) {
			s.writeSummary(&totals, summary)
			if summary.Place.PoP < 0 {
				regions[summary.Place.Region] = s.appendViews(nil, views)
			}
		})
		if regions[""] == nil {
			regions[""] = s.appendViews(nil, nil)
		}
		fleetChoices, _ := u.tally(plays)
		regions[""] = s.appendChoices(regions[""], fleetChoices)
		return damage
	})
	totals.Int(endOfTotals)
	summary := Summary{Totals: totals, Regions: map[string][]byte{}}
	for region, data := range regions {
		summary.Regions[region] = data
	}
	return summary, err
}

func (s *Stored) writeSummary(w *packed.Writer, summary forecast.Summary) {
	if summary.Place.PoP < 0 {
		w.Int(regionsRecord)
		w.Text(summary.Place.Region)
	} else {
		w.Int(popRecord)
		w.Text(s.planner.edges[summary.Place.PoP].ID)
	}
	w.Float32(summary.Total)
	w.Int(int64(summary.Titles))
	*w = s.appendViews(*w, summary.Openings)
}

// Add adds the Totals of a day to the history. Days must come oldest first.
// It calls logged with the sum of each PoP's column of views.
func (s *Stored) Add(day catalog.Day, totals []byte, logged func(popID string, views int64)) error {
	r := packed.NewReader(totals)
	for {
		record := r.Int()
		if record == endOfTotals {
			return r.Err()
		}
		place := r.Text()
		// A PoP can be unknown only if another advisor has seen a newer fleet.
		at := s.planner.sites[string(place)]
		isEdge := at != nil && at.index >= 0
		switch record {
		case loggedRecord:
			views := r.Int()
			if at != nil {
				logged(at.ID, views)
			}
		case bytesRecord:
			d := dayRows{day: day, bytes: r.Int(), other: r.Int()}
			if isEdge {
				at.history.days = append(at.history.days, d)
			}
		case popRecord:
			summary := s.readSummary(r, day)
			if isEdge {
				summary.Place = forecast.Place{PoP: at.index}
				s.forecast.Add(summary)
			}
		case regionsRecord:
			summary := s.readSummary(r, day)
			summary.Place = forecast.Place{PoP: -1, Region: string(place)}
			s.forecast.Add(summary)
		default:
			return packed.ErrDamaged
		}
	}
}

func (s *Stored) readSummary(r *packed.Reader, day catalog.Day) forecast.Summary {
	return forecast.Summary{Day: int32(day), Total: r.Float32(), Titles: int32(r.Int()), Openings: s.readViews(r)}
}

func (s *Stored) appendViews(w packed.Writer, views []forecast.Views) packed.Writer {
	w.Count(len(views))
	for _, v := range views {
		w.Int(int64(s.titleName[v.Title]))
		w.Float32(v.Views)
	}
	return w
}

func (s *Stored) readViews(r *packed.Reader) []forecast.Views {
	count := r.Count()
	views := make([]forecast.Views, 0, count)
	for range count {
		v := forecast.Views{Title: s.scope(r.Int()).title, Views: r.Float32()}
		if v.Title >= 0 {
			views = append(views, v)
		}
	}
	return views
}

// appendChoices leaves out the episodes that are their title's only one, since no choice is made there.
func (s *Stored) appendChoices(w packed.Writer, c choices) packed.Writer {
	var watched []int
	for episode, plays := range c.episodes {
		if plays > 0 && s.episodeName[episode] >= 0 {
			watched = append(watched, episode)
		}
	}
	w.Count(len(watched))
	for _, episode := range watched {
		w.Int(int64(s.episodeName[episode]))
		w.Float64(c.episodes[episode])
	}
	for band := range bands {
		w.Float64(c.chosen[band])
		w.Float64(c.offered[band])
	}
	return w
}

func (s *Stored) readChoices(r *packed.Reader) choices {
	c := choices{episodes: make([]float64, len(s.planner.episodes))}
	for range r.Count() {
		in := s.scope(r.Int())
		plays := r.Float64()
		if in.title >= 0 {
			c.episodes[in.episodes.from] = plays
		}
	}
	for band := range bands {
		c.chosen[band] = r.Float64()
		c.offered[band] = r.Float64()
	}
	return c
}
