package nightjob

import (
	"context"
	"slices"
	"sync"

	"cacheadvisor/db"
	"cacheadvisor/internal/control/guard"
	"cacheadvisor/internal/shared/catalog"
)

// minorPoP is the part of the average PoP's views under which a PoP is a minor one.
const minorPoP = 0.1

// dailyLogs totals each PoP's views by day.
type dailyLogs struct {
	from      catalog.Day
	sites     []db.Site
	views     map[string][]int64
	meanViews func() float64
}

func newDailyLogs(sites []db.Site, from, day catalog.Day) *dailyLogs {
	l := &dailyLogs{from: from, sites: sites, views: map[string][]int64{}}
	for _, site := range sites {
		l.views[site.ID] = make([]int64, day-from)
	}
	l.meanViews = sync.OnceValue(func() (mean float64) {
		for _, site := range sites {
			mean += float64(guard.Logs{Views: l.views[site.ID]}.Usual()) / float64(len(sites))
		}
		return mean
	})
	return l
}

func (l *dailyLogs) add(popID string, day catalog.Day, views int64) {
	if days := l.views[popID]; days != nil {
		days[day-l.from] += views
	}
}

// fault describes what is wrong with the logs behind a PoP's plan, if anything.
// The fault is serious unless only a minor PoP has fallen silent. In a large fleet that
// happens every night, and costs little, because its forecast also draws on its region.
func (l *dailyLogs) fault(site db.Site, today catalog.Day) (fault string, serious bool) {
	own := l.sum(today, sourcesOf(site))
	fault = own.Fault()
	if fault == "" {
		return "", false
	}
	fleet := l.sum(today, func(db.Site) bool { return true })
	isMinor := float64(own.Usual()) < minorPoP*l.meanViews()
	return fault, !isMinor || fleet.Fault() != ""
}

// sum adds up some PoPs' days. Those that have yet to end cannot be missing, and are left out.
func (l *dailyLogs) sum(today catalog.Day, include func(db.Site) bool) guard.Logs {
	total := make([]int64, len(l.views[l.sites[0].ID]))
	for _, site := range l.sites {
		if include(site) {
			for i, views := range l.views[site.ID] {
				total[i] += views
			}
		}
	}
	// Views after today mean that the data is not of the present, so today is no boundary.
	ended := int(today - l.from)
	if ended >= 0 && ended < len(total) && !slices.ContainsFunc(total[ended+1:], func(views int64) bool { return views > 0 }) {
		total = total[:ended]
	}
	return guard.Logs{Views: total, Last: l.from + catalog.Day(len(total)) - 1}
}

// sourcesOf returns a test for the PoPs whose viewers a site serves.
func sourcesOf(site db.Site) func(db.Site) bool {
	return func(s db.Site) bool {
		return s.ID == site.ID || site.Role == catalog.Shield && (site.Region == "" || s.Region == site.Region)
	}
}

// bytesAreSound reports whether the bytes in a site's logs have kept their usual
// level. A fall in views then means that they are counted differently: the first
// release counted every request as a view. The planner goes by the bytes.
func (l *dailyLogs) bytesAreSound(ctx context.Context, tx *db.PoPTx, site db.Site, today catalog.Day) (bool, error) {
	isSource := sourcesOf(site)
	var popIDs []string
	for _, s := range l.sites {
		if isSource(s) {
			popIDs = append(popIDs, s.ID)
		}
	}
	last := l.sum(today, isSource).Last
	bytes, err := tx.Internal().DailyBytes(ctx, popIDs, last+1-guard.LogDays, last+1)
	logs := guard.Logs{Views: bytes, Last: last}
	return logs.Usual() > 0 && logs.Fault() == "", err
}
