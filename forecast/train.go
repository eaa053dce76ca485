package forecast

import (
	"cmp"
	"math"
	"slices"

	"cacheadvisor/internal/shared/rendezvous"
)

// MaxRefitDays is the longest that a model is used. Models are fitted on days
// that are multiples of it or, while the history is short, of its half or quarter.
const MaxRefitDays = 4 * week

const (
	// A model needs this many known days, and learns from all but the first few.
	minHistoryDays = 2 * week
	warmUpDays     = 3
	// Before that, a fleet can fit the mix once it has this many PoP-days to learn
	// from. The trees always wait, because they are tested on later days.
	minEarlyExamples = 20
	// A fleet of this many PoPs starts from the plain mix even sooner. The classic rules
	// read only a PoP's own views, and most of what is known lies in the other PoPs.
	minEarlyPoPs = 5
	// A model forecasts openings once it has seen this many.
	minOpenings = 8
	// The sample is bounded, so training takes about as long for any fleet. The
	// bounds are on examples, on the rows of history that they read, and on their own rows.
	minExamples       = 100
	maxExamples       = 4000
	maxRowsRead       = 20e6
	maxRows           = 100_000
	maxRowsPerExample = 250
	// The newest part of the sample is held out for validation.
	heldOutShare = 0.15
)

// fitDay returns the first day that the model for `day` does not learn from.
func (w *window) fitDay(day int32) int32 {
	days := w.series[w.fleet].before(day)
	roundDown := func(step int32) int32 { return day - (day%step+step)%step }
	// A model is kept for a step only once its history is several times as long.
	const minSteps = 4
	for _, step := range []int32{MaxRefitDays, MaxRefitDays / 2} {
		if len(days) > 0 && roundDown(step)-days[0].day >= minSteps*step {
			return roundDown(step)
		}
	}
	if w.pops > 1 && len(days.before(roundDown(week))) < minHistoryDays {
		return day // In a fleet's first weeks, every day adds much to what is known.
	}
	return roundDown(week)
}

// train fits a model on examples from before `until`.
func train(w *window, until int32, examples []example) *model {
	m := newModel(w.from, until)
	days := w.series[w.fleet].before(until)
	isEarly := len(days) < minHistoryDays
	if len(examples) < minHistoryDays-warmUpDays || isEarly && len(examples) < minEarlyExamples {
		if w.pops >= minEarlyPoPs && len(days) > 0 {
			m.Mix = new(priorMix)
		}
		return m
	}
	w = w.asKnownBefore(until)
	m.Kinds = w.commonestKinds(max(days[0].day-week, w.from), until-1)
	m.Mix = fitMix(m.estimateRows(w, examples))
	if isEarly || until%week != 0 {
		return m
	}
	rows := m.featureRows(w, examples)
	m.KnowsOpenings = rows.openings >= minOpenings
	if trainingGroups := rows.firstHeldOut(); trainingGroups > 0 {
		m.boost(rows, trainingGroups)
	}
	return m
}

// asKnownBefore returns the window in which only the titles that were watched,
// released or signalled before a day decide which attribute values are shared.
// Otherwise each title added to the catalogue could change a model already fitted.
func (w *window) asKnownBefore(until int32) *window {
	known := newTitleSet(w.titles)
	for _, day := range w.series[w.fleet].before(until) {
		for _, v := range day.views {
			known.add(v.Title)
		}
	}
	for _, r := range w.releasesBetween(math.MinInt32, until-1) {
		known.add(r.Title)
	}
	for at, signals := range w.signals {
		if at.day >= w.from && at.day < until {
			for _, s := range signals {
				known.add(s.title)
			}
		}
	}
	d := *w.dataset
	d.attributes = w.sharedAmong(known)
	return newWindow(&d, w.from, w.series)
}

// boost grows the trees on the first groups of a training set and validates them on
// the rest. If they are kept, their leaves are then fitted on all the groups.
func (m *model) boost(rows *trainingSet, trainingGroups int) {
	b := newBooster(rows)
	trees := b.grow(trainingGroups)
	v := validation{trainingSet: rows, heldOut: rows.groups[trainingGroups:], predictions: b.predictions}
	shrinkage := v.chooseShrinkage()
	v.predictions = v.shrunk(shrinkage)
	m.NaiveWeight = v.chooseNaiveWeight()
	m.Lead = v.lead(m.NaiveWeight)
	if shrinkage > 0 {
		b.refit(trees)
		m.Trees = trees.scale(shrinkage)
	}
}

// example is a training example: one day of one PoP.
type example struct {
	day    int32
	pop    int
	weight float32
}

// sampleExamples samples the PoPs' days before `until`, oldest first. Busy PoPs are
// likelier to be drawn and count for more, as they do in the hit rate.
func (w *window) sampleExamples(until int32) []example {
	var all []example
	var rowsRead, weights float64
	for pop := range w.pops {
		days := w.series[pop].before(until)
		for i := warmUpDays; i < len(days); i++ {
			weight := math.Sqrt(days.usual(days[i].day))
			all = append(all, example{day: days[i].day, pop: pop, weight: float32(weight)})
			weights += weight
			rowsRead += float64(int(days[i].titles) * min(i, popStatsDays))
		}
	}
	affordable := maxRowsRead * float64(len(all)) / rowsRead
	wanted := max(min(maxExamples, affordable), minExamples)
	var sample []example
	var sum float32
	for _, e := range all {
		chance := min(1, wanted*float64(e.weight)/weights)
		if float64(len(all)) <= wanted {
			chance = 1
		}
		if uniform(uint64(e.day), uint64(e.pop), 1) < chance {
			e.weight /= float32(chance)
			sample = append(sample, e)
			sum += e.weight
		}
	}
	for i := range sample {
		sample[i].weight *= float32(len(sample)) / sum
	}
	slices.SortStableFunc(sample, func(a, b example) int { return cmp.Compare(a.day, b.day) })
	return sample
}

// uniform stands in for a random number from 0 to 1, and is the same for the same arguments.
func uniform(a, b, c uint64) float64 { return rendezvous.Uniform(a<<42 ^ b<<24 ^ c) }
