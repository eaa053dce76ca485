package console

import (
	"slices"

	"cacheadvisor/db"
	"cacheadvisor/internal/shared/catalog"
)

// calendarDays is how far ahead releases are listed.
const calendarDays = 366

type releaseRow struct {
	db.ReleaseReadiness
	// State is the most urgent of the states of its PoPs, so it is "ready" only if every
	// PoP is.
	State db.Readiness `json:"state"`
	Ready int          `json:"ready"` // the number of PoPs
}

func (c *console) releases(r request) (list[releaseRow], error) {
	from, err := param(r, "from", catalog.DayOf(c.now()), catalog.ParseDay)
	if err != nil {
		return list[releaseRow]{}, err
	}
	return paged(r, func(offset, limit int) ([]releaseRow, error) {
		return c.releasesFrom(r, from, r.text("q"), offset, limit)
	})
}

func (c *console) releasesFrom(r request, from catalog.Day, search string, offset, limit int) ([]releaseRow, error) {
	releases, err := c.store.ReleaseReadiness(r.Context(), db.ReleaseFilter{
		From: from, To: from + calendarDays, Search: search, Offset: offset, Limit: limit,
	})
	rows := make([]releaseRow, len(releases))
	for i, release := range releases {
		rows[i] = releaseRow{ReleaseReadiness: release, Ready: len(release.In(db.Ready))}
		rows[i].State = rows[i].States()[0]
	}
	return rows, err
}

// States lists the states that any PoP is in, the most urgent first.
func (r releaseRow) States() []db.Readiness {
	return slices.DeleteFunc([]db.Readiness{db.FillFailing, db.Filling, db.NotPlanned, db.Ready},
		func(state db.Readiness) bool { return len(r.In(state)) == 0 })
}
