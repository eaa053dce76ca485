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
	// It forecasts openings once it has seen this many.
	minOpenings = 8
	// The sample is bounded, so training takes about as long for any fleet: in
	// lessons, in the rows of history that those read, and in rows of its own.
	minLessons, maxLessons = 100, 4000
	maxReads               = 20e6
	maxRows, maxRowsEach   = 100_000, 250
	// The newest part of the sample tests what the rest has taught.
	heldOutShare = 0.15
)

// model is what has been learned from the days from `from` up to `until`.
type model struct {
	from, until int32
	kinds       []string // of signal
	slots       []int    // for each kind in the world, its index in kinds, or -1
	mix         *mix     // nil if there was too little to learn from
	trees       forest
	openings    bool    // enough were seen to forecast them
	caution     float32 // the weight given to the last known day as it was
	lead        float64 // see Forecast.Lead
}

func (m *model) parts() int { return partSignals + 2*len(m.kinds) }

// lastFit returns the day on whose eve the model for `day` is fitted.
func (v *view) lastFit(day int32) int32 {
	days := v.series[v.fleet].before(day)
	for every := int32(MaxRefitDays); ; every /= 2 {
		fit := day - (day%every+every)%every
		if every == week && v.pops > 1 && len(v.series[v.fleet].before(fit)) < minHistoryDays {
			return day // In a fleet's first weeks, every day adds much to what is known.
		}
		if every == week || len(days) > 0 && fit-days[0].day >= 4*every {
			return fit
		}
	}
}

func train(v *view, until int32) *model {
	m := &model{from: v.from, until: until}
	days := v.series[v.fleet].before(until)
	if len(days) <= warmUpDays {
		return m
	}
	m.chooseKinds(v, days[0].day)
	lessons := v.lessons(until)
	if len(lessons) < minHistoryDays-warmUpDays || len(days) < minHistoryDays && len(lessons) < minEarlyExamples {
		return m
	}
	m.mix = fitMix(m.tabulate(v, lessons, &plainMix, m.parts(), func(x []float32, s *scene, c *candidate) []float32 {
		x = slices.Grow(x, m.parts())[:len(x)+m.parts()]
		s.parts(c, x[len(x)-m.parts():])
		return x
	}))
	if len(days) < minHistoryDays || until%week != 0 {
		return m
	}
	sample := m.tabulate(v, lessons, m.mix, len(featureNames)+featuresPerKind*len(m.kinds),
		func(x []float32, s *scene, c *candidate) []float32 { return s.features(x, c, len(m.kinds)) })
	m.openings = sample.openings >= minOpenings

	if taught := sample.heldOutFrom(); taught > 0 {
		m.boost(sample, taught)
	}
	return m
}

// boost grows the trees on the first groups of a sample, judges them on the
// rest, and lets those that stay learn from all of it.
func (m *model) boost(sample *table, taught int) {
	b := newBooster(sample)
	trees := b.grow(taught)
	strength, r := record{sample, sample.groups[taught:], b.odds}.temper()
	m.caution = r.caution()
	m.lead = r.lead(m.caution)
	if strength > 0 {
		b.refit(trees)
		m.trees = trees.scale(strength)
	}
}

// chooseKinds picks the kinds of signal with the most entries.
func (m *model) chooseKinds(v *view, first int32) {
	counts, order := make([]int, len(v.kinds)), make([]int, len(v.kinds))
	for at, signals := range v.signals {
		if at.day >= max(first-week, v.from) && at.day < m.until-1 {
			for _, s := range signals {
				counts[s.kind]++
			}
		}
	}
	for k := range order {
		order[k] = k
	}
	slices.SortStableFunc(order, func(a, b int) int { return cmp.Compare(counts[b], counts[a]) })
	m.slots = slices.Repeat([]int{-1}, len(v.kinds))
	for _, k := range order[:min(len(order), maxKinds)] {
		if counts[k] > 0 {
			m.slots[k], m.kinds = len(m.kinds), append(m.kinds, v.kinds[k])
		}
	}
}

// lesson is one PoP's day in the training sample.
type lesson struct {
	day    int32
	pop    int
	weight float32
}

// lessons samples the PoPs' days before `until`, oldest first. Busy PoPs are
// likelier to be drawn and count for more, as they do in the hit rate.
func (v *view) lessons(until int32) []lesson {
	var all []lesson
	var reads, weights float64
	for pop := range v.pops {
		days := v.series[pop].before(until)
		for i := warmUpDays; i < len(days); i++ {
			weight := math.Sqrt(v.series[pop].usual(days[i].day))
			all, weights = append(all, lesson{days[i].day, pop, float32(weight)}), weights+weight
			reads += float64(len(days[i].views)*min(i, popFrameDays) + v.titles/8)
		}
	}
	wanted := max(min(maxLessons, maxReads*float64(len(all))/reads), minLessons)
	var sample []lesson
	var sum float32
	for _, l := range all {
		chance := min(1, wanted*float64(l.weight)/weights)
		if float64(len(all)) <= wanted {
			chance = 1
		}
		if uniform(uint64(l.day), uint64(l.pop), 1) < chance {
			l.weight /= float32(chance)
			sample, sum = append(sample, l), sum+l.weight
		}
	}
	for i := range sample {
		sample[i].weight *= float32(len(sample)) / sum
	}
	slices.SortStableFunc(sample, func(a, b lesson) int { return cmp.Compare(a.day, b.day) })
	return sample
}

func uniform(a, b, c uint64) float64 { return rendezvous.Uniform(a<<42 ^ b<<24 ^ c) }
