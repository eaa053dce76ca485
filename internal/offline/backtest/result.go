package backtest

import (
	"cmp"
	"fmt"
	"math"
	"slices"

	"cacheadvisor/internal/control/planning"
	"cacheadvisor/internal/shared/catalog"
	"cacheadvisor/internal/shared/units"
)

// Policy is a way to decide what a PoP holds.
type Policy string

// The policies that are compared. The last two need the times of views.
const (
	Ours       Policy = "ours"
	Classic    Policy = "classic"
	Yesterday  Policy = "yesterday"
	LastWeek   Policy = "last_week"
	Global     Policy = "global"
	Oracle     Policy = "oracle"
	LRU        Policy = "lru"
	OursAndLRU Policy = "ours_and_lru"
)

func (r *replay) policiesAt(scale float64) []Policy {
	policies := []Policy{Ours, Yesterday, Oracle}
	if scale == 1 {
		policies = []Policy{Ours, Classic, Yesterday, LastWeek, Global, Oracle}
	}
	if r.timed {
		policies = append(policies, LRU, OursAndLRU)
	}
	return policies
}

// Result is the outcome of a backtest. Its sums cover the scored days.
type Result struct {
	Forecast    planning.Policy `json:"forecast"` // behind Ours
	FirstDay    catalog.Day     `json:"first_day"`
	FirstScored catalog.Day     `json:"first_scored_day"`
	LastDay     catalog.Day     `json:"last_day"`

	CapacityAssumed   bool     `json:"capacity_assumed"`
	PeakHourEstimated bool     `json:"peak_hour_estimated"`
	Notes             []string `json:"notes"`

	Scores
	PoPs  []PoPScores  `json:"pops"`
	Sweep []SweepPoint `json:"sweep"` // by rising capacity, the PoPs' own included
	Daily []DayScores  `json:"daily"`
}

// Scores compares the policies over one PoP or all of them.
type Scores struct {
	CapacityBytes int64   `json:"capacity_bytes"`
	DemandBytes   float64 `json:"demand_bytes"`
	Policies      []Score `json:"policies"`
}

// Of returns one policy's score, or the zero Score if it was not run.
func (s Scores) Of(p Policy) Score {
	if i := slices.IndexFunc(s.Policies, func(score Score) bool { return score.Policy == p }); i >= 0 {
		return s.Policies[i]
	}
	return Score{}
}

// Score is how one policy did. Rates are of bytes.
type Score struct {
	Policy         Policy   `json:"policy"`
	HitRate        float64  `json:"hit_rate"`
	OpeningHitRate *float64 `json:"opening_day_hit_rate"` // nil if no release was watched on its day

	FilledBytes        float64 `json:"filled_bytes"`
	FillsPerNight      float64 `json:"fills_per_night"` // renditions, in one PoP
	UnwatchedFillBytes float64 `json:"unwatched_fill_bytes"`
	UpstreamBytes      float64 `json:"upstream_bytes"`                     // misses and fills
	PeakHourBytes      float64 `json:"peak_hour_upstream_bytes,omitempty"` // left out of the sweep
}

// PoPScores is one PoP's part of a Result.
type PoPScores struct {
	PoPID string `json:"pop_id"`
	Scores
}

// SweepPoint is the whole fleet at a multiple of its capacity.
type SweepPoint struct {
	Scale float64 `json:"scale"`
	Scores
}

// DayScores is the whole fleet on one day.
type DayScores struct {
	Day         catalog.Day        `json:"day"`
	DemandBytes float64            `json:"demand_bytes"`
	HitRates    map[Policy]float64 `json:"hit_rates"`
}

func (r *replay) result() *Result {
	res := &Result{
		Forecast: cmp.Or(r.Policy, planning.Learned), FirstDay: r.days[0], FirstScored: r.firstScored, LastDay: r.days[len(r.days)-1],
		CapacityAssumed: r.assumedCapacity, PeakHourEstimated: !r.timed, Notes: r.notes(), Daily: []DayScores{},
	}
	var totals map[Policy]*tally
	res.Scores, totals = r.scores(r.sites, 1)
	for _, s := range r.sites {
		scores, _ := r.scores([]*site{s}, 1)
		res.PoPs = append(res.PoPs, PoPScores{s.pop.ID, scores})
	}
	for _, scale := range slices.Sorted(slices.Values(r.scales)) {
		scores, _ := r.scores(r.sites, scale)
		for i := range scores.Policies {
			scores.Policies[i].PeakHourBytes = 0
		}
		res.Sweep = append(res.Sweep, SweepPoint{scale, scores})
	}
	for _, day := range r.days {
		if demand := totals[Ours].days[day].demand; demand > 0 {
			d := DayScores{day, math.Round(demand), map[Policy]float64{}}
			for p, t := range totals {
				d.HitRates[p] = t.days[day].hits / demand
			}
			res.Daily = append(res.Daily, d)
		}
	}
	return res
}

func (r *replay) scores(sites []*site, scale float64) (scores Scores, totals map[Policy]*tally) {
	totals = map[Policy]*tally{}
	for _, p := range r.policiesAt(scale) {
		total := newTally()
		scores.CapacityBytes = 0
		for _, s := range sites {
			c := s.caches[slices.IndexFunc(s.caches, func(c *cache) bool { return c.policy == p && c.scale == scale })]
			total.add(&c.tally)
			scores.CapacityBytes += c.capacity()
		}
		totals[p], scores.DemandBytes, scores.Policies = &total, math.Round(total.demand), append(scores.Policies, total.score(p))
	}
	return scores, totals
}

func (t *tally) score(p Policy) Score {
	s := Score{
		Policy: p, HitRate: t.hits / max(t.demand, 1), FillsPerNight: t.fills / float64(max(t.nights, 1)),
		FilledBytes: math.Round(t.filled), UnwatchedFillBytes: math.Round(t.unwatched), UpstreamBytes: math.Round(t.upstream),
	}
	if t.openingDemand > 0 {
		s.OpeningHitRate = new(t.openingHits / t.openingDemand)
	}
	for _, bytes := range t.hours {
		s.PeakHourBytes = max(s.PeakHourBytes, math.Round(bytes))
	}
	return s
}

// notes says what the reader must know to weigh the figures.
func (r *replay) notes() []string {
	notes := []string{}
	if days := len(r.days); days < WarmUpDays+week {
		first, _ := slices.BinarySearch(r.days, r.firstScored)
		notes = append(notes, fmt.Sprintf("The history covers only %d days, and %d are scored. That can show very little: "+
			"one odd day decides the result, weekdays and releases cannot be told from noise, and the forecast follows the classic "+
			"rules until it has two to three weeks to learn from. Replay six weeks or more before you rely on these figures.",
			days, days-first))
	}
	if r.assumedCapacity {
		notes = append(notes, fmt.Sprintf("No capacity was given, so each PoP gets %s, %.0f%% of the content that was asked for. "+
			"Read the sweep, or set --capacity.", units.FormatBytes(r.Capacity), 100*assumedShare))
	}
	if !r.timed {
		notes = append(notes, "Daily totals have no times, so LRU is not replayed, and the peak hour is an estimate that assumes an evening peak.")
	}
	if r.strayPoPs > 0 {
		notes = append(notes, fmt.Sprintf("%d daily totals are for no listed edge PoP, and are left out.", r.strayPoPs))
	}
	if r.strayTitles > 0 {
		notes = append(notes, fmt.Sprintf("%d daily totals are for titles with no size in the catalogue. "+
			"They count as misses where their bytes are known, and are left out where not.", r.strayTitles))
	}
	if r.shields > 0 {
		notes = append(notes, "Shields are not replayed: upstream is all that the edges fetch, from a shield or from the origin.")
	}
	return notes
}
