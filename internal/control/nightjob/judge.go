package nightjob

import (
	"cmp"
	"context"
	"slices"
	"sync"
	"time"

	"cacheadvisor/db"
	"cacheadvisor/forecast"
	"cacheadvisor/internal/control/activation"
	"cacheadvisor/internal/control/guard"
	"cacheadvisor/internal/shared/catalog"
)

// verdict is what the guard rails and the canaries make of a draft.
type verdict struct {
	state   db.PlanState // active, staged or held
	reason  string
	warning string
	trial   db.Trial
}

func (v verdict) outcome() db.Outcome {
	return map[db.PlanState]db.Outcome{db.PlanActive: db.Planned, db.PlanStaged: db.Staged, db.PlanHeld: db.Held}[v.state]
}

func (r *runner) judge(ctx context.Context, tx *db.PoPTx, site db.Site, local time.Time, active db.Plan, d draft) (verdict, error) {
	fault, grave := r.logs.fault(site, catalog.DayOf(local))
	v := verdict{state: db.PlanActive, warning: fault}
	if r.req.Force && site.Canary {
		v.trial = db.TrialPassed
	}
	// With no plan to fall back on, a doubtful one is better than none.
	if r.req.Force || active.PlannedBytes == 0 {
		return v, nil
	}
	if grave {
		return verdict{state: db.PlanHeld, reason: fault}, nil
	}
	old, err := tx.Placements(ctx, active)
	if err != nil {
		return v, err
	}
	if v.reason = r.turnover(site, active, old, d.Placements).Fault(cmp.Or(r.req.MaxReplace, DefaultMaxReplace)); v.reason != "" {
		v.state = db.PlanHeld
		return v, nil
	}
	if !site.Canary {
		v.state, v.reason, err = activation.Gate(ctx, tx, r.day)
		return v, err
	}
	judged, err := activation.CanJudge(ctx, tx, r.now)
	if judged {
		v.trial = db.TrialRunning
	}
	return v, err
}

// turnover leaves out the losses that the operator has asked for: by a purge, an
// exclusion, less disk, or the room taken by pins and by the calendar's releases.
func (in *inputs) turnover(site db.Site, active db.Plan, before, after []db.Placement) guard.Turnover {
	pins := in.overrides(site)
	released := map[string]bool{}
	for _, r := range in.Releases {
		if r.Day >= active.Day && r.Day <= in.day+forecast.Horizon {
			released[r.TitleID] = true
		}
	}
	t := guard.Turnover{DaysApart: int(in.day - active.Day), PlanBytes: active.PlannedBytes}
	t.LostBytes -= max(0, active.PlannedBytes-usableBytes(site))
	was, is := renditionsOf(before), renditionsOf(after)
	titles := map[string]bool{}
	for id := range was {
		if is[id] {
			continue
		}
		if r := in.Plannable[id]; r != nil && pins[r.TitleID] != db.Excluded {
			t.LostBytes, titles[r.TitleID] = t.LostBytes+r.SizeBytes, true
		}
	}
	for id := range is {
		if was[id] {
			continue
		}
		if r := in.Plannable[id]; released[r.TitleID] || pins[r.TitleID] == db.Pinned {
			t.LostBytes -= r.SizeBytes
		}
	}
	t.LostTitles = len(titles)
	return t
}

func renditionsOf(placements []db.Placement) map[catalog.RenditionID]bool {
	count := 0
	for _, p := range placements {
		count += len(p.Renditions)
	}
	set := make(map[catalog.RenditionID]bool, count)
	for _, p := range placements {
		for _, id := range p.Renditions {
			set[id] = true
		}
	}
	return set
}

func usableBytes(site db.Site) (bytes int64) {
	for _, a := range site.Appliances {
		if !a.Draining {
			bytes += a.CapacityBytes
		}
	}
	return min(bytes, site.CapacityBytes)
}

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
	own := b.logs(today, func(s db.Site) bool {
		return s.ID == site.ID || site.Role == catalog.Shield && (site.Region == "" || s.Region == site.Region)
	})
	if fault = own.Fault(); fault == "" {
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
