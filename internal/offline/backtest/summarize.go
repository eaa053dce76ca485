package backtest

import (
	"cmp"
	"math"
	"slices"
	"strings"

	"cacheadvisor/internal/control/planning"
	"cacheadvisor/internal/shared/score"
)

// result adds up the meters of all the rows, once the last day has been replayed.
func (r *replay) result() *Result {
	for _, s := range slices.Concat(r.edges, r.shields) {
		for _, row := range s.rows {
			row.finish()
		}
	}
	res := &Result{
		Forecast:          cmp.Or(r.Policy, planning.Learned),
		FirstDay:          r.days[0],
		FirstScored:       r.firstScored,
		LastDay:           r.days[len(r.days)-1],
		ScoredDays:        r.scoredDays(),
		Peak:              strings.Replace(r.Peak.String(), "-00:00", "-24:00", 1),
		Prices:            r.Prices,
		CapacityAssumed:   r.assumedCapacity,
		PeakHourEstimated: !r.timed,
		Notes:             r.notes(),
		PoPs:              r.scoresByPoP(r.edges),
		Shields:           r.scoresByPoP(r.shields),
		Sweep:             r.sweep(),
	}
	var totals map[Policy]*tally
	res.Scores, totals = r.scores(r.edges, 1)
	res.Daily = r.daily(totals)
	res.HourlyMbps = r.hourly(totals)
	r.addOriginBytes(res.Policies)
	res.Recommendation = recommend(res)
	return res
}

func (r *replay) scoresByPoP(sites []*site) (each []PoPScores) {
	for _, s := range sites {
		scores, _ := r.scores([]*site{s}, 1)
		each = append(each, PoPScores{PoPID: s.pop.ID, Scores: scores})
	}
	return each
}

func (r *replay) sweep() (points []SweepPoint) {
	for _, scale := range slices.Sorted(slices.Values(r.scales)) {
		scores, _ := r.scores(r.edges, scale)
		for i := range scores.Policies {
			scores.Policies[i].PeakHourBytes = 0
		}
		points = append(points, SweepPoint{Scale: scale, Scores: scores})
	}
	return points
}

func (r *replay) daily(totals map[Policy]*tally) []DayScores {
	days := []DayScores{}
	for _, day := range r.days {
		demand := totals[Ours].days[day].demand
		if demand == 0 {
			continue
		}
		d := DayScores{Day: day, DemandBytes: math.Round(demand), HitRates: map[Policy]float64{}}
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

// addOriginBytes sets OriginBytes in the scores of the rows that are replayed through
// shields.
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
		Policy:             p,
		HitRate:            t.all.hits / max(t.all.demand, 1),
		FilledBytes:        math.Round(t.writtenBytes),
		FillsPerNight:      t.newRenditions / float64(max(t.nights, 1)),
		UnwatchedFillBytes: math.Round(max(t.unwatchedBytes, 0)),
		UpstreamBytes:      math.Round(t.upstream),
		PrefetchBytes:      math.Round(t.filled),
		PeakBytes:          math.Round(t.peak),
		P95Mbps:            mbps(t.p95),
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
