// Package guard holds the guard rails of the nightly run. Logs finds view logs that have
// stopped or collapsed, Turnover finds a plan that replaces too much, and HitRateFault
// finds a canary that a plan has harmed. Each returns the reason as text, or an empty
// string if all is well.
//
// The package does no I/O. Each check needs a minimum of evidence, so that it raises no
// false alarm in a new, small or quiet fleet.
package guard

import (
	"fmt"
	"math"
	"slices"

	"cacheadvisor/internal/shared/catalog"
	"cacheadvisor/internal/shared/units"
)

const (
	// A day's views are compared with those of the baselineDays before it. There is no
	// comparison unless the history has at least minBaselineDays.
	baselineDays    = 14
	minBaselineDays = 5
	// minDailyViews is the traffic above which a day with no views cannot be chance.
	minDailyViews = 20
	// collapseFactor is how many times fewer views than a quiet day count as a collapse.
	collapseFactor = 5
	// maxCollapsedDays is how long low demand lasts before it is taken as the new level.
	maxCollapsedDays = 7
	// LogDays is how many days of views Logs needs in order to find every collapse.
	LogDays = baselineDays + maxCollapsedDays
)

// Logs is the total views of consecutive days, the last of which is Last.
type Logs struct {
	Views []int64
	Last  catalog.Day
}

// Fault describes logs that have stopped or collapsed after a steady run. It is empty
// for any others.
//
// Say that a PoP has had 1,000 to 1,500 views a day, and then a broken log shipper
// delivers 100. Planning from that would drop most of what viewers want. The fault is
// reported for up to maxCollapsedDays, each time against the days before the fall.
func (l Logs) Fault() string {
	logged := l.logged()
	if logged < len(l.Views) {
		if quiet := l.quietDayBefore(logged); quiet >= minDailyViews {
			return fmt.Sprintf("logs are missing: no views since %s, where even a quiet day had %d", l.day(logged-1), quiet)
		}
		return ""
	}
	// Try each recent day as the first of the collapse. Every day since must be low.
	var highest int64
	for start := logged - 1; start >= max(0, logged-maxCollapsedDays); start-- {
		highest = max(highest, l.Views[start])
		quiet := l.quietDayBefore(start)
		if quiet >= minDailyViews && highest*collapseFactor < quiet {
			return fmt.Sprintf("logs have collapsed: %d views on %s, where even a quiet day had %d", l.Views[logged-1], l.Last, quiet)
		}
	}
	return ""
}

// Usual returns the views of a quiet day among the latest that were logged, or 0 if
// there are too few days to tell.
func (l Logs) Usual() int64 { return l.quietDayBefore(l.logged()) }

// logged returns the number of days up to the last that has views.
func (l Logs) logged() int {
	logged := len(l.Views)
	for logged > 0 && l.Views[logged-1] == 0 {
		logged--
	}
	return logged
}

// quietDayBefore returns the second lowest total of the baseline before index end, or 0
// if the history is too short. The lowest is passed over, so that one earlier outage
// does not disable the check.
func (l Logs) quietDayBefore(end int) int64 {
	first := slices.IndexFunc(l.Views[:end], func(views int64) bool { return views > 0 })
	if first < 0 || end-first < minBaselineDays {
		return 0
	}
	baseline := l.Views[max(first, end-baselineDays):end]
	return slices.Sorted(slices.Values(baseline))[1]
}

func (l Logs) day(index int) catalog.Day { return l.Last - catalog.Day(len(l.Views)-1-index) }

const (
	// minTitlesLost is the fewest titles that count as a fault. A small PoP can drop
	// several on a busy release day.
	minTitlesLost = 10
	// maxDaysApart is the age beyond which the active plan is too old to compare a new one
	// with.
	maxDaysApart = 7
)

// Turnover is what a new plan takes out of the active one.
type Turnover struct {
	DaysApart  int   // the new plan's day less the active plan's
	PlanBytes  int64 // of the active plan, each weighted by its chance of use
	LostBytes  int64 // the part of PlanBytes that is dropped only because of the forecast
	LostTitles int
}

// Fault describes a turnover of more than the given share a day, and is empty for any other.
func (t Turnover) Fault(maxShare float64) string {
	if t.LostTitles < minTitlesLost || t.DaysApart < 0 || t.DaysApart > maxDaysApart || t.PlanBytes == 0 {
		return ""
	}
	// The daily limit compounds over the days between the two plans.
	allowed := 1 - math.Pow(1-maxShare, float64(max(1, t.DaysApart)))
	share := float64(t.LostBytes) / float64(t.PlanBytes)
	if share <= allowed {
		return ""
	}
	return fmt.Sprintf("it would replace %.0f%% of the PoP's content (%d titles), and the limit is %.0f%%", 100*share, t.LostTitles, 100*allowed)
}

// minPlays is the least traffic whose hit rate means anything. It counts plays, because
// one viewer makes hundreds of requests.
const minPlays = 100

// Traffic is what a PoP served in some time. It leaves out misses of content that was
// planned but not yet filled, or was on an unhealthy appliance, because the plan did not
// cause those.
type Traffic struct {
	Plays           int64
	HitBytes        int64
	NotPlannedBytes int64
}

// Measurable reports whether there was enough traffic to judge by.
func (t Traffic) Measurable() bool {
	return t.Plays >= minPlays && t.HitBytes+t.NotPlannedBytes > 0
}

func (t Traffic) hitRate() float64 {
	return float64(t.HitBytes) / float64(t.HitBytes+t.NotPlannedBytes)
}

// HitRateFault describes a fall in the hit rate of more than maxDrop, and is empty for any other change.
func HitRateFault(before, after Traffic, maxDrop float64) string {
	if !before.Measurable() || !after.Measurable() || before.hitRate()-after.hitRate() <= maxDrop {
		return ""
	}
	return fmt.Sprintf("the hit rate fell from %s to %s", units.FormatPercent(before.hitRate()), units.FormatPercent(after.hitRate()))
}
