package backtest

import (
	"cmp"
	"math"
	"slices"
	"strings"

	"cacheadvisor/internal/control/planning"
	"cacheadvisor/internal/shared/catalog"
	"cacheadvisor/internal/shared/score"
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

func (r *replay) result() *Result {
	for _, s := range slices.Concat(r.edges, r.shields) {
		for _, row := range s.rows {
			row.finish()
		}
	}
	res := &Result{
		Forecast: cmp.Or(r.Policy, planning.Learned), Peak: strings.Replace(r.Peak.String(), "-00:00", "-24:00", 1), Prices: r.Prices,
		FirstDay: r.days[0], FirstScored: r.firstScored, LastDay: r.days[len(r.days)-1], ScoredDays: r.scoredDays(),
		CapacityAssumed: r.assumedCapacity, PeakHourEstimated: !r.timed, Notes: r.notes(),
		PoPs: r.eachOf(r.edges), Shields: r.eachOf(r.shields), Sweep: r.sweep(),
	}
	var totals map[Policy]*tally
	res.Scores, totals = r.scores(r.edges, 1)
	res.Daily = r.daily(totals)
	res.HourlyMbps = r.hourly(totals)
	r.addOriginBytes(res.Policies)
	res.Recommendation = recommend(res)
	return res
}

func (r *replay) eachOf(sites []*site) (each []PoPScores) {
	for _, s := range sites {
		scores, _ := r.scores([]*site{s}, 1)
		each = append(each, PoPScores{s.pop.ID, scores})
	}
	return each
}

func (r *replay) sweep() (points []SweepPoint) {
	for _, scale := range slices.Sorted(slices.Values(r.scales)) {
		scores, _ := r.scores(r.edges, scale)
		for i := range scores.Policies {
			scores.Policies[i].PeakHourBytes = 0
		}
		points = append(points, SweepPoint{scale, scores})
	}
	return points
}

func (r *replay) daily(totals map[Policy]*tally) []DayScores {
	days := []DayScores{}
	for _, day := range r.days {
		demand := totals[r.policiesAt(1)[0]].days[day].demand
		if demand == 0 {
			continue
		}
		d := DayScores{day, math.Round(demand), map[Policy]float64{}}
		for p, t := range totals {
			d.HitRates[p] = t.days[day].hits / max(t.days[day].demand, 1)
		}
		days = append(days, d)
	}
	return days
}

func (r *replay) hourly(totals map[Policy]*tally) map[Policy][24]float64 {
	const samplesPerHour = score.SamplesPerDay / 24
	hourly := map[Policy][24]float64{}
	for p, t := range totals {
		var hours [24]float64
		for i, bytes := range t.timeOfDay {
			hours[i/samplesPerHour] += mbps(bytes) / float64(samplesPerHour*r.scoredDays())
		}
		hourly[p] = hours
	}
	return hourly
}

func (r *replay) addOriginBytes(scores []Score) {
	for i := range scores {
		p := scores[i].Policy
		if len(r.shields) == 0 || !p.replaysShields() {
			continue
		}
		var bytes float64
		for _, s := range slices.Concat(r.edges, r.shields) {
			if len(s.shields) == 0 {
				bytes += s.row(p, 1).upstream
			}
		}
		scores[i].OriginBytes = new(math.Round(bytes))
	}
}

// scores adds up the rows of some PoPs, which are all edges or all shields.
func (r *replay) scores(sites []*site, scale float64) (scores Scores, totals map[Policy]*tally) {
	totals = map[Policy]*tally{}
	for _, p := range r.policiesAt(scale) {
		if sites[0].row(p, scale) == nil {
			continue
		}
		total := newTally()
		for _, s := range sites {
			total.add(&s.row(p, scale).tally)
		}
		if len(totals) == 0 {
			scores.DemandBytes = math.Round(total.all.demand)
		}
		totals[p] = &total
		scores.Policies = append(scores.Policies, r.score(p, &total))
	}
	var logged hitCount
	for _, s := range sites {
		scores.CapacityBytes += s.row(LRU, scale).capacity()
		logged = logged.plus(s.loggedHits)
	}
	if logged.demand > 0 && scale == 1 {
		scores.LoggedHitRate = new(logged.hits / logged.demand)
	}
	return scores, totals
}

// mbps is the rate of a sample that carried the given bytes.
func mbps(bytes float64) float64 { return bytes * 8 / 1e6 / score.Sample.Seconds() }

func (r *replay) score(p Policy, t *tally) Score {
	s := Score{
		Policy: p, HitRate: t.all.hits / max(t.all.demand, 1),
		FilledBytes: math.Round(t.writtenBytes), FillsPerNight: t.newRenditions / float64(max(t.nights, 1)),
		UnwatchedFillBytes: math.Round(max(t.unwatchedBytes, 0)),
		UpstreamBytes:      math.Round(t.upstream), PrefetchBytes: math.Round(t.filled),
		PeakBytes: math.Round(t.peak), P95Mbps: mbps(t.p95),
	}
	if t.opening.demand > 0 {
		s.OpeningHitRate = new(t.opening.hits / t.opening.demand)
	}
	for _, bytes := range t.hours {
		s.PeakHourBytes = max(s.PeakHourBytes, math.Round(bytes))
	}
	if r.Prices != (planning.Prices{}) {
		monthlyGB := t.upstream / 1e9 / float64(r.scoredDays()) * planning.DaysPerMonth
		s.MonthlyCost = new(s.P95Mbps*r.Prices.PerMbps + monthlyGB*r.Prices.PerGB)
	}
	return s
}
