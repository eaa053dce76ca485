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

// AddSums is AddEvents for rows that each sum up many requests, and their watch-through.
func (f *Folder) AddSums(demand []catalog.Demand, watched []catalog.TimedWatchThrough, unlisted *time.Location) error {
	dayAt, err := f.localDays(unlisted)
	if err != nil {
		return err
	}
	type popDay struct {
		popID string
		day   catalog.Day
	}
	indexes := map[popDay]int{}
	for i, w := range f.WatchThrough {
		indexes[popDay{w.PoPID, w.Day}] = i
	}
	for _, w := range watched {
		key := popDay{w.PoPID, dayAt(w.PoPID, w.At)}
		if _, found := indexes[key]; !found {
			indexes[key] = len(f.WatchThrough)
			f.WatchThrough = append(f.WatchThrough, catalog.DailyWatchThrough{PoPID: key.popID, Day: key.day})
		}
		f.WatchThrough[indexes[key]].Parts.Merge(w.Parts)
	}
	slices.SortFunc(f.WatchThrough, func(a, b catalog.DailyWatchThrough) int {
		return cmp.Or(cmp.Compare(a.Day, b.Day), cmp.Compare(a.PoPID, b.PoPID))
	})
	return f.AddEvents(demand, unlisted)
}

// localDays returns a function that gives a PoP's local day. A PoP that is not
// listed is in the zone unlisted or, if that is nil, in UTC.
func (f *Folder) localDays(unlisted *time.Location) (func(popID string, at time.Time) catalog.Day, error) {
	zones := map[string]*time.Location{}
	for _, pop := range f.PoPs {
		zone, err := time.LoadLocation(pop.Timezone)
		if err != nil {
			return nil, fmt.Errorf("PoP %s: %w", pop.ID, err)
		}
		zones[pop.ID] = zone
	}
	return func(popID string, at time.Time) catalog.Day {
		return catalog.DayOf(at.In(cmp.Or(zones[popID], unlisted, time.UTC)))
	}, nil
}

// AddEvents adds to Events, and to Views on the PoP's local day, as the database's
// roll-up does. A PoP that is not listed is in the zone unlisted or, if that is nil, in UTC.
func (f *Folder) AddEvents(events []catalog.Demand, unlisted *time.Location) error {
	dayAt, err := f.localDays(unlisted)
	if err != nil {
		return err
	}
	if len(events) == 0 {
		return nil
	}
	sums := map[viewKey]amount{}
	for _, v := range f.Views {
		sums[viewKey{Watched: v.Watched, day: v.Day}] = amount{views: v.Views, bytes: v.Bytes}
	}
	for _, e := range events {
		key := viewKey{Watched: e.Watched, day: dayAt(e.PoPID, e.At)}
		sums[key] = sums[key].plus(e.Views, e.Bytes)
	}
	f.Views = dailyViews(sums)
	f.Events = append(f.Events, events...)
	return nil
}

// dailyViews lists sums by day, PoP and title.
func dailyViews(sums map[viewKey]amount) []catalog.DailyViews {
	all := make([]catalog.DailyViews, 0, len(sums))
	for key, a := range sums {
		all = append(all, catalog.DailyViews{Watched: key.Watched, Day: key.day, Views: a.views, Bytes: a.bytes})
	}
	SortViews(all)
	return all
}

// SortViews puts views in the order of Folder.Views: by day, PoP, title, episode and bitrate.
func SortViews(views []catalog.DailyViews) {
	slices.SortFunc(views, func(a, b catalog.DailyViews) int {
		if a.Day != b.Day {
			return cmp.Compare(a.Day, b.Day)
		}
		return cmp.Or(cmp.Compare(a.PoPID, b.PoPID), cmp.Compare(a.TitleID, b.TitleID),
			cmp.Compare(a.EpisodeID, b.EpisodeID), cmp.Compare(a.BitrateKbps, b.BitrateKbps))
	})
}
