package catalog

import (
	"slices"
	"strings"
	"time"
)

// LicenceLead is how long before its licence starts a title may be filled. A plan for a
// day is filled in that day's early hours, so a title that opens at midnight has to be
// in the plan of the day before.
const LicenceLead = 48 * time.Hour

// Licence is one period in which a title may be shown. Each end is a point in time, a
// day on the PoP's own clock, or zero for no limit.
type Licence struct {
	TitleID string
	Region  string // empty for every region that has no licence of its own for the title

	From, Until       time.Time
	FirstDay, LastDay Day // both are included
}

// Period is the time from Start up to End. A zero Start or End is no limit.
type Period struct{ Start, End time.Time }

// PeriodIn returns when the licence holds for a PoP in the given zone.
func (l Licence) PeriodIn(zone *time.Location) Period {
	period := Period{Start: l.From, End: l.Until}
	if l.FirstDay != 0 {
		period.Start = l.FirstDay.startIn(zone)
	}
	if l.LastDay != 0 {
		period.End = (l.LastDay + 1).startIn(zone)
	}
	return period
}

// Empty reports whether the period ends before, or as, it starts.
func (p Period) Empty() bool { return !p.End.IsZero() && !p.End.After(p.Start) }

// EndsAfter reports whether any of the period is later than t.
func (p Period) EndsAfter(t time.Time) bool { return p.End.IsZero() || p.End.After(t) }

func (d Day) startIn(zone *time.Location) time.Time {
	year, month, day := d.Time().Date()
	start := time.Date(year, month, day, 0, 0, 0, 0, zone)
	if DayOf(start) < d {
		// The clocks went forward at midnight, so the day starts when they did.
		_, start = start.ZoneBounds()
	}
	return start.UTC()
}

// Licences holds each title's licences. A title that has none is available always and
// everywhere. A title that has some is available only where and when one says so.
type Licences map[string][]Licence

// Add adds a licence to those of its title.
func (all Licences) Add(l Licence) { all[l.TitleID] = append(all[l.TitleID], l) }

// periods returns when a title that has licences is available in a region. It ignores the
// case of a region's name, because otherwise writing "EU" for "eu" would take the title
// down.
func (all Licences) periods(titleID, region string, zone *time.Location) []Period {
	licences := all[titleID]
	if !slices.ContainsFunc(licences, func(l Licence) bool { return strings.EqualFold(l.Region, region) }) {
		region = ""
	}
	var periods []Period
	for _, licence := range licences {
		if !strings.EqualFold(licence.Region, region) {
			continue
		}
		if period := licence.PeriodIn(zone); !period.Empty() {
			periods = append(periods, period)
		}
	}
	return periods
}

// Gaps returns, in order, when a title is not available in a region. The region's PoPs
// are in the given zones, and a gap in any of them is a gap for all.
func (all Licences) Gaps(titleID, region string, zones ...*time.Location) []Period {
	if len(all[titleID]) == 0 {
		return nil
	}
	var gaps []Period
	for _, zone := range zones {
		gaps = append(gaps, complement(all.periods(titleID, region, zone))...)
	}
	// Taking the complement twice sorts the gaps, and merges those that overlap.
	return complement(complement(gaps))
}

// complement returns, in order, the time that none of the periods covers.
func complement(periods []Period) []Period {
	slices.SortFunc(periods, func(a, b Period) int { return a.Start.Compare(b.Start) })
	var rest []Period
	var coveredUntil time.Time
	for _, period := range periods {
		if period.Start.After(coveredUntil) {
			rest = append(rest, Period{Start: coveredUntil, End: period.Start})
		}
		if period.End.IsZero() {
			return rest
		}
		if period.End.After(coveredUntil) {
			coveredUntil = period.End
		}
	}
	return append(rest, Period{Start: coveredUntil})
}

// Unlicensed returns the titles that a PoP's plan for a day must leave out: those with no
// licence on that day or just after it. A licence that has ended by now does not count,
// even if it covered a part of the day. A backtest passes the zero time.
func (all Licences) Unlicensed(pop PoP, day Day, now time.Time) map[string]bool {
	if len(all) == 0 {
		return nil
	}
	zone, err := time.LoadLocation(pop.Timezone)
	if err != nil {
		zone = time.UTC // Such a PoP cannot be planned, and its run says why.
	}
	dayStart := day.startIn(zone)
	isUsable := func(p Period) bool {
		startsInTime := p.Start.Before(dayStart.Add(LicenceLead)) || p.Start.Before(now)
		return startsInTime && p.EndsAfter(dayStart) && p.EndsAfter(now)
	}
	unlicensed := map[string]bool{}
	for titleID := range all {
		if !slices.ContainsFunc(all.periods(titleID, pop.Region, zone), isUsable) {
			unlicensed[titleID] = true
		}
	}
	return unlicensed
}
