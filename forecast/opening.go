package forecast

import "math"

// This file estimates the first day of a title that has no history.
//
// Say that a Tamil action film opens on Friday. In this PoP, earlier Tamil films opened
// with 12% of a day's views, and earlier action films with 3%. Each column gives such a
// guess, and is weighted by how well its guesses predicted the openings before. If
// language has predicted well here and genre has not, the estimate is close to 12%.

const (
	// With no opening to go by, a release starts at this multiple of what similar titles get now.
	openingOverSimilar = 3
	// That guess counts for as much as this many openings.
	guessWeight = 1

	// The skill that a column is assumed to have until it has been tried. A title's
	// own earlier openings are assumed to say much more than an attribute does.
	untriedColumnSkill = 0.3
	untriedTitleSkill  = 0.9
	minSkill           = 0.02
)

// precedent is what a place's earlier openings say of a release.
type precedent struct {
	share    float32 // of the opening day's views
	openings float32 // how many there have been
	own      bool    // one of them was the same title's
}

// precedents has the precedent of each release that is not older than the window.
type precedents struct {
	first int // the index of the oldest such release
	list  []precedent
}

func (p precedents) of(r *release) precedent {
	if i := r.index - p.first; i >= 0 && i < len(p.list) {
		return p.list[i]
	}
	return precedent{}
}

// findPrecedents walks the calendar, and predicts each release from the openings
// that were known `notice` days before it.
func (w *window) findPrecedents(place int, notice int32) precedents {
	releases := w.releasesBetween(w.from-1, math.MaxInt32-1)
	if len(releases) == 0 {
		return precedents{}
	}
	found := precedents{first: releases[0].index, list: make([]precedent, len(releases))}
	m := newOpeningModel(w.attributes)
	learned := 0
	for i, r := range releases {
		for ; releases[learned].Day < r.Day-notice; learned++ {
			old := releases[learned]
			day := w.series[place].on(old.Day)
			if day != nil && w.applies(old, place) {
				m.learn(old.Title, float64(viewsIn(day.openings, old.Title)/day.total))
			}
		}
		found.list[i] = m.predict(r.Title)
	}
	return found
}

// tally is the sum and the number of some values.
type tally struct{ sum, n float64 }

// skill is how much of the error of the plain mean a column has taken away,
// on openings that it had not seen.
type skill struct{ removed, total float64 }

// openingModel learns which attribute columns predict an opening in one place.
// The title itself is one more column, which is how a season draws on the last.
type openingModel struct {
	*attributes
	all     tally
	byValue []tally
	byTitle map[int32]tally
	skills  []skill
	guesses []tally // for each column; scratch
}

func newOpeningModel(a *attributes) *openingModel {
	return &openingModel{
		attributes: a, byValue: make([]tally, len(a.columnOf)), byTitle: map[int32]tally{},
		skills: make([]skill, a.columns+1), guesses: make([]tally, a.columns+1),
	}
}

// guess sets each column's estimate for a title, and returns the mean of all openings.
func (m *openingModel) guess(title int32) (mean float64) {
	const minMean = 1e-6
	const shrinkage = 0.5 // The mean counts for as much as this many of a value's own openings.
	mean = max(m.all.sum/max(m.all.n, 1), minMean)
	clear(m.guesses)
	add := func(column int, t tally) {
		if t.n > 0 {
			m.guesses[column].sum += (t.sum + shrinkage*mean) / (t.n + shrinkage)
			m.guesses[column].n++
		}
	}
	for _, value := range m.values[title] {
		add(m.columnOf[value], m.byValue[value])
	}
	add(m.columns, m.byTitle[title])
	return mean
}

func (m *openingModel) predict(title int32) precedent {
	mean := m.guess(title)
	const meanWeight = 1e-4 // so small that it matters only if no column has a guess
	sum := meanWeight * mean
	weights := meanWeight
	for column, g := range m.guesses {
		if g.n == 0 {
			continue
		}
		priorSkill := untriedColumnSkill
		if column == m.columns {
			priorSkill = untriedTitleSkill
		}
		s := m.skills[column]
		weight := max((s.removed+priorSkill*mean)/(s.total+mean), minSkill)
		sum += weight * weight * g.sum / g.n
		weights += weight * weight
	}
	return precedent{share: float32(sum / weights), openings: float32(m.all.n), own: m.guesses[m.columns].n > 0}
}

func (m *openingModel) learn(title int32, share float64) {
	mean := m.guess(title)
	for column, g := range m.guesses {
		if g.n > 0 {
			m.skills[column].removed += deviance(share, mean) - deviance(share, g.sum/g.n)
			m.skills[column].total += deviance(share, mean)
		}
	}
	plus := func(t tally) tally { return tally{sum: t.sum + share, n: t.n + 1} }
	m.all = plus(m.all)
	m.byTitle[title] = plus(m.byTitle[title])
	for _, value := range m.values[title] {
		m.byValue[value] = plus(m.byValue[value])
	}
}

// deviance is the Poisson measure of how far an estimate was from what came.
func deviance(actual, estimate float64) float64 {
	if actual == 0 {
		return estimate
	}
	return actual*math.Log(actual/estimate) - actual + estimate
}

// coldStart returns the share of a day that a title can expect when it opens
// in a place: by precedent, by similar titles now, and by its own past.
func (s *placeStats) coldStart(a *attributes, title int32, p precedent) float32 {
	guess := openingOverSimilar * s.similar(a, title)
	share := (p.share*p.openings + guessWeight*guess) / (p.openings + guessWeight)
	if !p.own {
		own := &s.titles[title]
		share = max(share, own.peak, openingOverSimilar*own.mid)
	}
	return min(share, 1)
}

// similar returns the mean share of the titles with a title's attribute
// values. A rare value, such as a show's name, says more than a common one.
func (s *placeStats) similar(a *attributes, title int32) float32 {
	var sum, weights float32
	for _, value := range a.values[title] {
		if t := s.attributes[value]; t.titles > 0 {
			weight := 1 / float32(math.Sqrt(float64(t.titles)))
			sum += weight * max(t.mid, t.slow) / t.titles
			weights += weight
		}
	}
	mean := 1 / float32(max(s.seenCount, 1))
	switch {
	case weights > 0:
		return sum / weights
	case len(a.values[title]) > 0 && s.seenCount > 0:
		const unwatchedDiscount = 10 // There are titles like it, and nobody here watches them.
		return mean / unwatchedDiscount
	default:
		return mean
	}
}

// shareOut splits a release's expected views among the PoPs, by their size
// and by how such titles have opened there, as far as is known on `day`.
func (w *window) shareOut(r *release, day int32) []float64 {
	views := make([]float64, w.pops)
	var total float64
	for pop := range views {
		if w.applies(r, pop) {
			const noPrecedent = 1e-3 // the share of one assumed opening, so that no PoP gets nothing
			p := w.precedent(r, pop, day)
			usual := max(w.series[pop].usual(day), 1)
			views[pop] = usual * float64(p.share*p.openings+noPrecedent) / float64(p.openings+1)
			total += views[pop]
		}
	}
	for pop := range views {
		if total > 0 {
			views[pop] *= r.ExpectedViews / total
		}
	}
	return views
}

// precedent returns what is known of a release on the night before `day`.
func (w *window) precedent(r *release, place int, day int32) precedent {
	if r.Day > day {
		return w.ahead[place]().of(r)
	}
	return w.onTheDay[place]().of(r)
}
