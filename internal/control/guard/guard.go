// Package guard decides whether a plan is too doubtful to apply, and whether a
// canary has been harmed by one. It does no I/O. Each check asks for enough
// evidence first, so that it stays quiet on a new, small or sparse fleet.
package guard

import (
	"fmt"
	"math"
	"slices"

	"cacheadvisor/internal/shared/catalog"
	"cacheadvisor/internal/shared/units"
)

const (
	// A day's logs are compared with the baselineDays before it, if minBaselineDays of them are known.
	baselineDays    = 14
	minBaselineDays = 5
	// minDailyViews is where a silent day can no longer be chance.
	minDailyViews = 20
	// collapseFactor is how far under its quiet days a day must fall.
	collapseFactor = 5
	// maxCollapsedDays is how long low demand lasts before it is taken as the new level.
	maxCollapsedDays = 7
	// LogDays is how many days Logs needs in order to find any collapse.
	LogDays = baselineDays + maxCollapsedDays
)

// Logs is the total views of consecutive days, the last of which is Last.
type Logs struct {
	Views []int64
	Last  catalog.Day
}

// Fault describes logs that have stopped or collapsed after a steady run, and
// is empty for any others.
func (l Logs) Fault() string {
	logged := l.logged()
	if logged < len(l.Views) {
		if quiet := l.quietDayBefore(logged); quiet >= minDailyViews {
			return fmt.Sprintf("logs are missing: no views since %s, where even a quiet day had %d", l.day(logged-1), quiet)
		}
		return ""
	}
	var highest int64
	for start := logged - 1; start >= max(0, logged-maxCollapsedDays); start-- {
		highest = max(highest, l.Views[start])
		if quiet := l.quietDayBefore(start); quiet >= minDailyViews && highest*collapseFactor < quiet {
			return fmt.Sprintf("logs have collapsed: %d views on %s, where even a quiet day had %d", l.Views[logged-1], l.Last, quiet)
		}
	}
	return ""
}

// Usual returns the views of a quiet day of the latest logged stretch; 0 if that is too short to tell.
func (l Logs) Usual() int64 { return l.quietDayBefore(l.logged()) }

// logged returns the number of days up to the last that has views.
func (l Logs) logged() int {
	logged := len(l.Views)
	for logged > 0 && l.Views[logged-1] == 0 {
		logged--
	}
	return logged
}

// quietDayBefore returns the second lowest total of the days before index end,
// so that one earlier outage does not blind the check.
func (l Logs) quietDayBefore(end int) int64 {
	first := slices.IndexFunc(l.Views[:end], func(views int64) bool { return views > 0 })
	if first < 0 || end-first < minBaselineDays {
		return 0
	}
	return slices.Sorted(slices.Values(l.Views[max(first, end-baselineDays):end]))[1]
}

func (l Logs) day(index int) catalog.Day { return l.Last - catalog.Day(len(l.Views)-1-index) }

const (
	// minTitlesLost is more than a small PoP drops on a busy release day.
	minTitlesLost = 10
	// maxDaysApart is how old a plan can be and still say what its successor should look like.
	maxDaysApart = 7
)

// Turnover is what a new plan takes out of the active one.
type Turnover struct {
	DaysApart  int   // the new plan's day less the active plan's
	PlanBytes  int64 // of the active plan, each weighted by its chance of use
	LostBytes  int64 // of those, what the forecast alone pushed out
	LostTitles int
}

// Fault describes a turnover of more than the given share a day, and is empty for any other.
func (t Turnover) Fault(maxShare float64) string {
	if t.LostTitles < minTitlesLost || t.DaysApart < 0 || t.DaysApart > maxDaysApart || t.PlanBytes == 0 {
		return ""
	}
	allowed := 1 - math.Pow(1-maxShare, float64(max(1, t.DaysApart)))
	share := float64(t.LostBytes) / float64(t.PlanBytes)
	if share <= allowed {
		return ""
	}
	return fmt.Sprintf("it would replace %.0f%% of the PoP's content (%d titles), and the limit is %.0f%%", 100*share, t.LostTitles, 100*allowed)
}

// minPlays is the least traffic whose hit rate means anything. Requests would not
// do, because one viewer makes hundreds of them.
const minPlays = 100

// Traffic is what viewers met in a PoP. Misses of content that was planned but
// unfilled, or on an unhealthy appliance, are left out: they are not the plan's doing.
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
