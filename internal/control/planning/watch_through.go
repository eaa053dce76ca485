package planning

import (
	"cmp"
	"slices"

	"cacheadvisor/internal/shared/catalog"
)

// watchThroughDays is how many days before a night say how far its viewers will get.
const watchThroughDays = 14

// AddWatchThrough adds how far a PoP's viewers got on one day. Days may come in any
// order, and one that comes twice is added up. As with views, a shield's are ignored.
func (p *Planner) AddWatchThrough(w catalog.DailyWatchThrough) {
	s := p.sites[w.PoPID]
	if s == nil || s.Role == catalog.Shield {
		return
	}
	i, found := slices.BinarySearchFunc(s.watched, w.Day, func(w catalog.DailyWatchThrough, day catalog.Day) int {
		return cmp.Compare(w.Day, day)
	})
	if found {
		s.watched[i].Parts.Merge(w.Parts)
	} else {
		s.watched = slices.Insert(s.watched, i, w)
	}
}

// WatchThrough returns how far the viewers that a PoP serves got in the 14 days
// before the night. It is all zeros if that is not known.
func (n *Night) WatchThrough(popID string) catalog.WatchThrough {
	var total catalog.WatchThrough
	s := n.sites[popID]
	if s == nil {
		return total
	}
	for _, edge := range s.sources {
		for _, w := range edge.watched {
			if w.Day >= n.day-watchThroughDays && w.Day < n.day {
				total.Merge(w.Parts)
			}
		}
	}
	return total
}
