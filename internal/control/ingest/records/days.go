package records

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"cacheadvisor/internal/shared/catalog"
)

// Days sums demand by the PoP's local day, as the database's roll-up does.
type Days struct {
	zones   map[string]*time.Location
	unknown *time.Location
	sums    map[viewKey]amount
}

type viewKey struct {
	catalog.Watched
	day catalog.Day
}

type amount struct{ views, bytes int64 }

func (a amount) plus(views, bytes int64) amount {
	return amount{views: min(a.views+views, maxSum), bytes: min(a.bytes+bytes, maxSum)}
}

// NewDays returns an empty sum. Other PoPs than those given are in the zone
// unknown or, if that is nil, in UTC.
func NewDays(pops []catalog.PoP, unknown *time.Location) (*Days, error) {
	d := &Days{zones: map[string]*time.Location{}, unknown: cmp.Or(unknown, time.UTC), sums: map[viewKey]amount{}}
	for _, pop := range pops {
		zone, err := time.LoadLocation(pop.Timezone)
		if err != nil {
			return nil, fmt.Errorf("PoP %s: %w", pop.ID, err)
		}
		d.zones[pop.ID] = zone
	}
	return d, nil
}

// Add counts some demand.
func (d *Days) Add(e catalog.Demand) {
	key := viewKey{e.Watched, catalog.DayOf(e.At.In(cmp.Or(d.zones[e.PoPID], d.unknown)))}
	d.sums[key] = d.sums[key].plus(e.Views, e.Bytes)
}

// Merge adds totals to the sums, and returns them all by day, PoP and title.
func (d *Days) Merge(totals []catalog.DailyViews) []catalog.DailyViews {
	for _, v := range totals {
		key := viewKey{v.Watched, v.Day}
		d.sums[key] = d.sums[key].plus(v.Views, v.Bytes)
	}
	all := dailyViews(d.sums)
	slices.SortFunc(all, func(a, b catalog.DailyViews) int {
		if a.Day != b.Day {
			return cmp.Compare(a.Day, b.Day)
		}
		return cmp.Or(cmp.Compare(a.PoPID, b.PoPID), cmp.Compare(a.TitleID, b.TitleID),
			cmp.Compare(a.EpisodeID, b.EpisodeID), cmp.Compare(a.BitrateKbps, b.BitrateKbps))
	})
	return all
}

func dailyViews(sums map[viewKey]amount) []catalog.DailyViews {
	all := make([]catalog.DailyViews, 0, len(sums))
	for key, a := range sums {
		all = append(all, catalog.DailyViews{Watched: key.Watched, Day: key.day, Views: a.views, Bytes: a.bytes})
	}
	return all
}
