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

// logbook totals each PoP's views by day.
type logbook struct {
	from      catalog.Day
	sites     []db.Site
	views     map[string][]int64
	meanViews func() float64
}

func newLogbook(sites []db.Site, from, day catalog.Day) *logbook {
	b := &logbook{from: from, sites: sites, views: map[string][]int64{}}
	for _, site := range sites {
		b.views[site.ID] = make([]int64, day-from)
	}
	b.meanViews = sync.OnceValue(func() (mean float64) {
		for _, site := range sites {
			mean += float64(guard.Logs{Views: b.views[site.ID]}.Usual()) / float64(len(sites))
		}
		return mean
	})
	return b
}

func (b *logbook) add(popID string, day catalog.Day, views int64) {
	if days := b.views[popID]; days != nil {
		days[day-b.from] += views
	}
}

// fault describes what is wrong with the logs behind a PoP's plan, if anything.
// It is grave unless a minor PoP alone has fallen silent, which in a large fleet
// happens every night and costs little: its forecast leans on its region.
func (b *logbook) fault(site db.Site, today catalog.Day) (fault string, grave bool) {
	own := b.logs(today, sourcesOf(site))
	fault = own.Fault()
	if fault == "" {
		return "", false
	}
	fleet := b.logs(today, func(db.Site) bool { return true })
	return fault, float64(own.Usual()) >= minorPoP*b.meanViews() || fleet.Fault() != ""
}

// logs sums some PoPs' days. Those that have yet to end cannot be missing, and are left out.
func (b *logbook) logs(today catalog.Day, include func(db.Site) bool) guard.Logs {
	total := make([]int64, len(b.views[b.sites[0].ID]))
	for _, site := range b.sites {
		if include(site) {
			for i, views := range b.views[site.ID] {
				total[i] += views
			}
		}
	}
	// Views after today mean that the data is not of the present, so today is no boundary.
	if ended := int(today - b.from); ended >= 0 && ended < len(total) &&
		!slices.ContainsFunc(total[ended+1:], func(views int64) bool { return views > 0 }) {
		total = total[:ended]
	}
	return guard.Logs{Views: total, Last: b.from + catalog.Day(len(total)) - 1}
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
func (b *logbook) bytesAreSound(ctx context.Context, tx *db.PoPTx, site db.Site, today catalog.Day) (bool, error) {
	isSource := sourcesOf(site)
	var popIDs []string
	for _, s := range b.sites {
		if isSource(s) {
			popIDs = append(popIDs, s.ID)
		}
	}
	last := b.logs(today, isSource).Last
	bytes, err := tx.Internal().DailyBytes(ctx, popIDs, last+1-guard.LogDays, last+1)
	logs := guard.Logs{Views: bytes, Last: last}
	return logs.Usual() > 0 && logs.Fault() == "", err
}
