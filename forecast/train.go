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

var (
	maxRows    = tune("ROWS", 120_000)
	groupPower = tune("GP", 0.5)
	maxGroups  = tune("GROUPS", 4000)
)

const (
	// A model needs this many known days, and learns from all but the first few.
	minHistoryDays = 2 * week
	warmUpDays     = 3
	// It forecasts openings once it has seen this many.
	minOpenings = 8
	// Rows of history that one pass over the sample may read. It bounds training on a large fleet.
	maxReads = 30e6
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
}

func (m *model) parts() int { return partSignals + 2*len(m.kinds) }

// lastFit returns the day on whose eve the model for `day` is fitted.
func (v *view) lastFit(day int32) int32 {
	days := v.series[v.fleet].before(day)
	for every := int32(MaxRefitDays); ; every /= 2 {
		fit := day - (day%every+every)%every
		if every == week || len(days) > 0 && fit-days[0].day >= 4*every {
			return fit
		}
	}
}

func train(v *view, until int32) *model {
	m := &model{from: v.from, until: until}
	days := v.series[v.fleet].before(until)
	if len(days) < minHistoryDays {
		return m
	}
	m.chooseKinds(v, days[0].day)
	lessons := v.lessons(until)
	if len(lessons) < minHistoryDays-warmUpDays {
		return m
	}
	first, openings := m.tabulate(v, lessons, &plainMix, m.parts(), func(s *scene, c *candidate, x []float32) []float32 {
		x = slices.Grow(x, m.parts())[:len(x)+m.parts()]
		s.parts(c, x[len(x)-m.parts():])
		return x
	})
	m.mix, m.openings = fitMix(first), openings >= minOpenings
	second, _ := m.tabulate(v, lessons, m.mix, len(featureNames)+featuresPerKind*len(m.kinds),
		func(s *scene, c *candidate, x []float32) []float32 { return s.features(x, c, len(m.kinds)) })

	b, taught := newBooster(second), second.heldOutFrom()
	if taught > 0 {
		m.trees = b.grow(taught)
		m.caution = second.caution(second.groups[taught:], b.odds)
		b.refit(m.trees)
	}
	debug(m, second)
	return m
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
			weight := math.Pow(v.series[pop].usual(days[i].day), groupPower)
			all, weights = append(all, lesson{days[i].day, pop, float32(weight)}), weights+weight
			reads += float64(len(days[i].views)*min(i, popFrameDays) + v.titles/8)
		}
	}
	wanted := max(min(maxGroups, maxReads*float64(len(all))/reads), 100)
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

// table is the training sample: a row for each sampled title of each lesson.
type table struct {
	width   int
	cells   []float32
	shares  []float32 // what came
	lasts   []float32 // the share on the last known day
	weights []float32
	stages  []stage
	groups  []group
}

// group is the rows of one lesson.
type group struct {
	day      int32
	weight float32
	from, to int
}

func (t *table) row(i int) []float32 { return t.cells[i*t.width : (i+1)*t.width] }

// tabulate writes a row for each title that matters in each lesson, and for a
// weighted sample of the rest. It also counts the releases that it met.
func (m *model) tabulate(v *view, lessons []lesson, by *mix, width int,
	write func(*scene, *candidate, []float32) []float32,
) (t *table, openings int) {
	t = &table{width: width}
	e, s := newEve(v, m.slots), newScene(v.world)
	actual, opened := make([]float32, v.titles), map[[2]int32]bool{}
	rowsEach := maxRows / float64(len(lessons))
	for i, l := range lessons {
		if i == 0 || l.day != e.day {
			e.turnTo(l.day, popsOn(l.day, lessons[i:]))
		}
		s.look(e, l.pop)
		s.gather()
		s.weigh(by, m.parts())
		day := v.series[l.pop].on(l.day)
		for _, views := range day.views {
			actual[views.Title] = views.Views / day.total
		}
		g := group{day: l.day, weight: l.weight, from: len(t.shares)}
		for k := range s.candidates {
			c := &s.candidates[k]
			chance := min(1, rowsEach*float64(max(c.share, actual[c.title])))
			if uniform(uint64(l.day), uint64(l.pop), uint64(c.title)+2) >= chance {
				continue
			}
			if c.stage == opening {
				opened[[2]int32{l.day, c.title}] = true
			}
			t.cells, t.stages = write(s, c, t.cells), append(t.stages, c.stage)
			t.shares, t.lasts = append(t.shares, actual[c.title]), append(t.lasts, s.own.pasts[c.title].last)
			t.weights = append(t.weights, l.weight/float32(chance))
		}
		if g.to = len(t.shares); g.to > g.from {
			t.groups = append(t.groups, g)
		}
		for _, views := range day.views {
			actual[views.Title] = 0
		}
	}
	return t, len(opened)
}

// popsOn returns the PoPs of the leading lessons that fall on day.
func popsOn(day int32, lessons []lesson) (pops []int) {
	for i := 0; i < len(lessons) && lessons[i].day == day; i++ {
		pops = append(pops, lessons[i].pop)
	}
	return pops
}

// heldOutFrom returns the first group of the newest days, which are held out whole.
func (t *table) heldOutFrom() int {
	n := int(float64(len(t.groups)) * (1 - heldOutShare))
	for n > 0 && t.groups[n-1].day == t.groups[n].day {
		n--
	}
	return n
}

// totals returns the weighted sums of a group's odds and of its actual shares.
func (t *table) totals(g group, odds []float32) (promised, came float32) {
	for i := g.from; i < g.to; i++ {
		promised += t.weights[i] * odds[i]
		came += t.weights[i] * t.shares[i]
	}
	return promised, came
}

// likelihood is the logarithm of how likely the groups' views were under the odds.
func (t *table) likelihood(groups []group, odds []float32) (sum float64) {
	for _, g := range groups {
		promised, _ := t.totals(g, odds)
		for i := g.from; i < g.to; i++ {
			if t.shares[i] > 0 {
				sum += float64(t.weights[i]*t.shares[i]) * math.Log(float64(odds[i]/promised)+minShare)
			}
		}
	}
	return sum
}

// caution returns the weight that the last known day, taken as it was, earns
// against the model on days that the model has not seen. Where demand has
// stopped following what was learned, the forecast falls back on yesterday.
// Openings are left to the model, since yesterday says nothing of them.
func (t *table) caution(heldOut []group, odds []float32) (best float32) {
	blend, bestMerit := make([]float32, len(odds)), math.Inf(-1)
	for _, weight := range []float32{0.95, 0.75, 0.5, 0.25, 0} {
		var merit float64
		for _, g := range heldOut {
			var running, last float32
			for i := g.from; i < g.to; i++ {
				if t.stages[i] != opening {
					running, last = running+t.weights[i]*odds[i], last+t.weights[i]*t.lasts[i]
				}
			}
			for i := g.from; i < g.to; i++ {
				if blend[i] = odds[i]; t.stages[i] != opening {
					blend[i] += weight * (t.lasts[i]*running/max(last, minShare) - odds[i])
				}
			}
			merit += t.merit(g, blend)
		}
		if merit > bestMerit {
			best, bestMerit = weight, merit
		}
	}
	return best
}

// merit judges the order in which odds put a group's titles. It rises and
// falls with the hit rate, averaged over caches of one title, two, four and so on.
func (t *table) merit(g group, odds []float32) (merit float64) {
	order := make([]int, g.to-g.from)
	for k := range order {
		order[k] = g.from + k
	}
	slices.SortStableFunc(order, func(i, j int) int { return cmp.Compare(odds[j], odds[i]) })
	var ahead float64
	for _, i := range order {
		standsFor := float64(t.weights[i] / g.weight)
		merit -= float64(t.weights[i]*t.shares[i]) * math.Log(ahead+(standsFor+1)/2)
		ahead += standsFor
	}
	return merit
}
