package forecast

import "math"

// The trees correct only the titles to which the mix gives at least this share, and
// leave their total as it is. There is too little to learn from in the long tail.
const minTreeShare = 1e-4

func (m *model) corrects(c *candidate) bool {
	return len(m.Trees) > 0 && (c.share >= minTreeShare || c.stage == opening)
}

// learned is the mix, corrected by the trees and blended with the naive forecast.
func (f *Forecast) learned(in *popInputs, explain int32) (demand []Demand, drivers []Driver) {
	m := f.model
	in.findCandidates()
	mixTotal := in.applyMix(m.Mix, m.estimates())
	demand = m.predictShares(in)
	var running float64 // the share of the titles that are not opening
	for i := range in.candidates {
		if in.candidates[i].stage != opening {
			running += demand[i].Views
		}
	}
	usual := f.usualViews(in.pop)
	for i := range in.candidates {
		c := &in.candidates[i]
		d := &demand[i]
		if c.stage == opening && !m.KnowsOpenings {
			d.Views = in.coldViews(in.latestRelease(c.title, in.pop, in.day))
			if c.title == explain {
				drivers = []Driver{{Name: releaseCalendar, Views: d.Views}}
			}
			continue
		}
		naiveWeight := float64(m.NaiveWeight)
		if c.stage == opening || in.usual == 0 {
			naiveWeight = 0
		}
		modelViews := usual * (1 - naiveWeight) * d.Views
		naiveViews := usual * naiveWeight * running * float64(in.own.titles[c.title].last)
		d.Views = modelViews + naiveViews
		if c.title == explain {
			drivers = m.mixDrivers(in, c, usual*(1-naiveWeight)/float64(mixTotal))
			if m.corrects(c) {
				drivers = m.addTreeDrivers(drivers, in.appendFeatures(nil, c, len(m.Kinds)), modelViews)
			}
			drivers = addDriver(drivers, recentViews, naiveViews)
		}
	}
	return demand, drivers
}

// predictShares returns each candidate's share of the day, in the field Views.
func (m *model) predictShares(in *popInputs) []Demand {
	shares := make([]Demand, len(in.candidates))
	var values []float32
	var before, after float64 // the sum of the corrected titles' shares
	for i := range in.candidates {
		c := &in.candidates[i]
		shares[i] = Demand{Title: c.title, Views: float64(c.share)}
		if m.corrects(c) {
			values = in.appendFeatures(values[:0], c, len(m.Kinds))
			shares[i].Views *= math.Exp(float64(m.Trees.predict(values)))
			before += float64(c.share)
			after += shares[i].Views
		}
	}
	for i := range in.candidates {
		if m.corrects(&in.candidates[i]) {
			shares[i].Views *= before / after
		}
	}
	return shares
}
