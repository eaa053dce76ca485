package records

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"cacheadvisor/internal/shared/catalog"
)

type viewKey struct {
	catalog.Watched
	day catalog.Day
}

type amount struct{ views, bytes int64 }

func (a amount) plus(views, bytes int64) amount {
	return amount{views: min(a.views+views, maxSum), bytes: min(a.bytes+bytes, maxSum)}
}

// AddEvents adds to Events, and to Views on the PoP's local day, as the database's
// roll-up does. A PoP that is not listed is in the zone unlisted or, if that is nil, in UTC.
func (f *Folder) AddEvents(events []catalog.Demand, unlisted *time.Location) error {
	zones := map[string]*time.Location{}
	for _, pop := range f.PoPs {
		zone, err := time.LoadLocation(pop.Timezone)
		if err != nil {
			return fmt.Errorf("PoP %s: %w", pop.ID, err)
		}
		zones[pop.ID] = zone
	}
	if len(events) == 0 {
		return nil
	}
	sums := map[viewKey]amount{}
	for _, v := range f.Views {
		sums[viewKey{v.Watched, v.Day}] = amount{v.Views, v.Bytes}
	}
	for _, e := range events {
		key := viewKey{e.Watched, catalog.DayOf(e.At.In(cmp.Or(zones[e.PoPID], unlisted, time.UTC)))}
		sums[key] = sums[key].plus(e.Views, e.Bytes)
	}
	f.Views, f.Events = dailyViews(sums), append(f.Events, events...)
	return nil
}

// dailyViews lists sums by day, PoP and title.
func dailyViews(sums map[viewKey]amount) []catalog.DailyViews {
	all := make([]catalog.DailyViews, 0, len(sums))
	for key, a := range sums {
		all = append(all, catalog.DailyViews{Watched: key.Watched, Day: key.day, Views: a.views, Bytes: a.bytes})
	}
	slices.SortFunc(all, func(a, b catalog.DailyViews) int {
		if a.Day != b.Day {
			return cmp.Compare(a.Day, b.Day)
		}
		return cmp.Or(cmp.Compare(a.PoPID, b.PoPID), cmp.Compare(a.TitleID, b.TitleID),
			cmp.Compare(a.EpisodeID, b.EpisodeID), cmp.Compare(a.BitrateKbps, b.BitrateKbps))
	})
	return all
}
