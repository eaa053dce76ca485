package planning

import (
	"slices"

	"cacheadvisor/forecast"
	"cacheadvisor/internal/control/packed"
	"cacheadvisor/internal/shared/catalog"
)

// unpacker reads packs, and reuses its memory from one to the next.
type unpacker struct {
	*resolver
	stored *Stored
	packed []packed.Row // the rows of the last pack that have views or bytes
	rows   []row
}

const maxIdleUnpackers = 8

// withUnpacker lends fn an unpacker of its own, so that PoPs can be read at the same time.
func (s *Stored) withUnpacker(fn func(*unpacker) error) error {
	var u *unpacker
	select {
	case u = <-s.idle:
	default:
		u = &unpacker{resolver: newResolver(s.planner.library), stored: s}
	}
	err := fn(u)
	select {
	case s.idle <- u:
	default:
	}
	return err
}

// unpack reads a PoP's day, and returns those of its rows that are in the catalogue.
// They are valid until the next call.
func (u *unpacker) unpack(pack []byte) (rows []row, err error) {
	err = u.decode(pack)
	rows = u.rows[:0]
	for _, p := range u.packed {
		if s := u.stored.scope(int64(p.Name)); s.title >= 0 {
			t := u.resolveIn(s, p.BitrateKbps)
			rows = append(rows, row{target: t, plays: float32(u.plays(t, p.Views, p.Bytes))})
		}
	}
	u.rows = rows
	return rows, err
}

// unpackWithTotals is like unpack, but also adds up the day's bytes and views. The
// views include those of titles that are not in the catalogue.
func (u *unpacker) unpackWithTotals(pack []byte) (day dayRows, views int64, err error) {
	err = u.decode(pack)
	day.rows = u.rows[:0]
	for _, p := range u.packed {
		views += p.Views
		u.addRow(&day, u.stored.scope(int64(p.Name)), p.BitrateKbps, p.Views, p.Bytes)
	}
	u.rows = day.rows
	return day, views, err
}

func (u *unpacker) decode(pack []byte) error {
	all, err := packed.AppendRows(u.packed[:0], pack)
	u.packed = slices.DeleteFunc(all, func(p packed.Row) bool { return p.Views <= 0 && p.Bytes <= 0 })
	return err
}

// reading is a Stored with the Store to read from. It is a source and a forecast.Archive.
type reading struct {
	*Stored
	store Store
}

// readEdge reads the edge's latest days first, since both the preferences and the forecast use them.
func (r reading) readEdge(n *Night, edge *site) (*forecast.Forecast, *preferences, error) {
	archive := &edgeArchive{reading: r, latestFrom: int32(n.day)}
	var own *preferences
	if n.hasChoices() {
		err := r.withUnpacker(func(u *unpacker) error {
			days, err := archive.readLatest(u, n, edge)
			own = u.preferencesOf(days, n.fleetPreferences)
			return err
		})
		if err != nil {
			return nil, nil, err
		}
	}
	f, err := n.forecast.Load(edge.index, archive)
	return f, own, err
}

// edgeArchive is the archive from which one edge is loaded, with the days that have been read already.
type edgeArchive struct {
	reading
	latestFrom int32
	latest     []forecast.Day
}

// readLatest returns the days that an edge's preferences are measured on, and keeps their views.
func (a *edgeArchive) readLatest(u *unpacker, n *Night, edge *site) (days []dayRows, err error) {
	wanted := edge.history.recent(n.from, n.day, preferenceDays)
	if len(wanted) == 0 {
		return nil, nil
	}
	a.latestFrom = int32(wanted[0].day)
	err = a.store.PoPDays(edge.ID, wanted[0].day, n.day, func(day catalog.Day, pack []byte) error {
		rows, err := u.unpack(pack)
		a.latest = append(a.latest, forecast.Day{Day: int32(day), Views: u.sumByTitle(rows)})
		if len(u.packed) > 0 {
			days = append(days, dayRows{rows: slices.Clone(rows)})
		}
		return err
	})
	return days, err
}

// Days implements forecast.Archive.
func (a *edgeArchive) Days(place forecast.Place, from, until int32) (days []forecast.Day, err error) {
	if place.PoP < 0 {
		return a.reading.Days(place, from, until)
	}
	if from < a.latestFrom {
		days, err = a.reading.Days(place, from, min(until, a.latestFrom))
	}
	for _, d := range a.latest {
		if d.Day >= from && d.Day < until {
			days = append(days, d)
		}
	}
	return days, err
}

// Days implements forecast.Archive.
func (r reading) Days(place forecast.Place, from, until int32) (days []forecast.Day, err error) {
	if place.PoP < 0 {
		err = r.store.RegionDays(place.Region, catalog.Day(from), catalog.Day(until), func(day catalog.Day, data []byte) error {
			reader := packed.NewReader(data)
			days = append(days, forecast.Day{Day: int32(day), Views: r.readViews(reader)})
			return reader.Err()
		})
		return days, err
	}
	err = r.withUnpacker(func(u *unpacker) error {
		return r.store.PoPDays(r.planner.edges[place.PoP].ID, catalog.Day(from), catalog.Day(until), func(day catalog.Day, pack []byte) error {
			rows, err := u.unpack(pack)
			days = append(days, forecast.Day{Day: int32(day), Views: u.sumByTitle(rows)})
			return err
		})
	})
	return days, err
}
