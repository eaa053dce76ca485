package backtest

import (
	"slices"

	"cacheadvisor/internal/control/planning"
	"cacheadvisor/internal/shared/catalog"
)

// Result is the outcome of a backtest. Its sums cover the scored days.
type Result struct {
	Forecast    planning.Policy `json:"forecast"` // behind Ours, Warmed and Appliance
	FirstDay    catalog.Day     `json:"first_day"`
	FirstScored catalog.Day     `json:"first_scored_day"`
	LastDay     catalog.Day     `json:"last_day"`
	ScoredDays  int             `json:"scored_days"`
	Peak        string          `json:"peak"`
	Prices      planning.Prices `json:"prices"`

	CapacityAssumed   bool     `json:"capacity_assumed"`
	PeakHourEstimated bool     `json:"peak_hour_estimated"`
	Notes             []string `json:"notes"`

	Recommendation Recommendation `json:"recommendation"`

	// Scores and PoPs cover the edges, whether they fetch from a shield or from the origin.
	Scores
	PoPs    []PoPScores  `json:"pops"`
	Shields []PoPScores  `json:"shields,omitempty"`
	Sweep   []SweepPoint `json:"sweep"` // by rising capacity, the PoPs' own included
	Daily   []DayScores  `json:"daily"`
	// HourlyMbps is each policy's mean upstream traffic in each local hour of the day.
	HourlyMbps map[Policy][24]float64 `json:"hourly_upstream_mbps"`
}

// Scores compares the policies over one PoP or all of them.
type Scores struct {
	CapacityBytes int64   `json:"capacity_bytes"`
	DemandBytes   float64 `json:"demand_bytes"`
	// LoggedHitRate is the real cache's, if its logs say what hit.
	LoggedHitRate *float64 `json:"logged_hit_rate,omitempty"`
	Policies      []Score  `json:"policies"`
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

	FilledBytes        float64 `json:"filled_bytes"`    // written to the disk, kept misses included
	FillsPerNight      float64 `json:"fills_per_night"` // renditions, in one PoP
	UnwatchedFillBytes float64 `json:"unwatched_fill_bytes"`

	UpstreamBytes float64 `json:"upstream_bytes"`                     // misses and fills
	PrefetchBytes float64 `json:"prefetch_bytes"`                     // the fills among them
	PeakBytes     float64 `json:"peak_upstream_bytes"`                // in the hours of Result.Peak
	PeakHourBytes float64 `json:"peak_hour_upstream_bytes,omitempty"` // in the busiest hour; left out of the sweep
	P95Mbps       float64 `json:"p95_upstream_mbps"`                  // each PoP's, added up
	// MonthlyCost is nil without prices.
	MonthlyCost *float64 `json:"monthly_cost,omitempty"`
	// OriginBytes is what the shields, and the edges that have none, fetched. It is
	// set for the whole fleet, if that has shields.
	OriginBytes *float64 `json:"origin_bytes,omitempty"`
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
