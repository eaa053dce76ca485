package forecast

import "math"

const (
	// With no opening to go by, a release starts at this multiple of what similar titles get now.
	openingOverSimilar = 3
	// That guess counts for as much as this many openings.
	guessWeight = 1
	// A title is taken for popular with at most this multiple of the mean signal.
	maxSignalLift = 8
)

// precedent is what a place's earlier openings say of a release.
type precedent struct {
	share    float32 // of the opening day's views
	openings float32 // how many there have been
	own      bool    // one of them was the same title's
}

// ledger has the precedent of each release that is not older than the view.
type ledger struct {
	first      int
	precedents []precedent
}

func (l ledger) of(r *release) precedent {
	if i := r.index - l.first; i >= 0 && i < len(l.precedents) {
		return l.precedents[i]
	}
	return precedent{}
}

// ledger walks the calendar, and judges each release by the openings that
// were known `notice` days before it.
func (v *view) ledger(place int, notice int32) ledger {
	releases := v.releasesBetween(v.from-1, math.MaxInt32-1)
	if len(releases) == 0 {
		return ledger{}
	}
	l := ledger{releases[0].index, make([]precedent, len(releases))}
	book, learned := newOpeningBook(v.world), 0
	for i, r := range releases {
		for ; releases[learned].Day < r.Day-notice; learned++ {
			if old := releases[learned]; v.applies(old, place) {
				if d := v.series[place].on(old.Day); d != nil {
					book.learn(old.Title, float64(d.share(old.Title)))
				}
			}
		}
		l.precedents[i] = book.judge(r.Title)
	}
	return l
}

type tally struct{ sum, n float64 }

// skill is how much of the error of the plain mean a column has taken away,
// on openings that it had not seen.
type skill struct{ removed, total float64 }

// openingBook learns which attribute columns predict an opening in one place.
// The title itself is one more column, which is how a season draws on the last.
type openingBook struct {
	*world
	all     tally
	byValue []tally
	byTitle map[int32]tally
	skills  []skill
	guesses []tally // for each column; scratch
}

func newOpeningBook(w *world) *openingBook {
	return &openingBook{
		world: w, byValue: make([]tally, len(w.columnOf)), byTitle: map[int32]tally{},
		skills: make([]skill, w.columns+1), guesses: make([]tally, w.columns+1),
	}
}

// guess sets each column's estimate for a title, and returns the mean of all openings.
func (b *openingBook) guess(title int32) (mean float64) {
	const floor, shrink = 1e-6, 0.5
	mean = max(b.all.sum/max(b.all.n, 1), floor)
	clear(b.guesses)
	add := func(column int, t tally) {
		if t.n > 0 {
			b.guesses[column].sum += (t.sum + shrink*mean) / (t.n + shrink)
			b.guesses[column].n++
		}
	}
	for _, value := range b.values[title] {
		add(b.columnOf[value], b.byValue[value])
	}
	add(b.columns, b.byTitle[title])
	return mean
}

func (b *openingBook) judge(title int32) precedent {
	mean := b.guess(title)
	const noColumn = 1e-4
	sum, weights := noColumn*mean, noColumn
	for column, g := range b.guesses {
		if g.n == 0 {
			continue
		}
		// An untried column is given some credit, and the title's own past much.
		credit, s := 0.3, b.skills[column]
		if column == b.columns {
			credit = 0.9
		}
		weight := max((s.removed+credit*mean)/(s.total+mean), 0.02)
		sum, weights = sum+weight*weight*g.sum/g.n, weights+weight*weight
	}
	return precedent{float32(sum / weights), float32(b.all.n), b.guesses[b.columns].n > 0}
}

func (b *openingBook) learn(title int32, share float64) {
	mean := b.guess(title)
	for column, g := range b.guesses {
		if g.n > 0 {
			b.skills[column].removed += deviance(share, mean) - deviance(share, g.sum/g.n)
			b.skills[column].total += deviance(share, mean)
		}
	}
	plus := func(t tally) tally { return tally{t.sum + share, t.n + 1} }
	b.all, b.byTitle[title] = plus(b.all), plus(b.byTitle[title])
	for _, value := range b.values[title] {
		b.byValue[value] = plus(b.byValue[value])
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
func (f *frame) coldStart(w *world, title int32, p precedent) float32 {
	share := (p.share*p.openings + guessWeight*openingOverSimilar*f.similar(w, title)) / (p.openings + guessWeight)
	if own := &f.pasts[title]; !p.own {
		share = max(share, own.peak, openingOverSimilar*own.mid)
	}
	return min(share, 1)
}

// similar returns the mean share of the titles with a title's attribute
// values. A rare value, such as a show's name, says more than a common one.
func (f *frame) similar(w *world, title int32) float32 {
	var sum, weights float32
	for _, value := range w.values[title] {
		if t := f.tastes[value]; t.titles > 0 {
			weight := 1 / float32(math.Sqrt(float64(t.titles)))
			sum, weights = sum+weight*max(t.mid, t.slow)/t.titles, weights+weight
		}
	}
	switch mean := 1 / float32(max(f.count, 1)); {
	case weights > 0:
		return sum / weights
	case len(w.values[title]) > 0 && f.count > 0:
		return mean / 10 // there are titles like it, and nobody here watches them
	default:
		return mean
	}
}

// shareOut splits a release's expected views among the PoPs, by their size
// and by how such titles have opened there, as far as is known on `day`.
func (v *view) shareOut(r *release, day int32) []float64 {
	views, total := make([]float64, v.pops), 0.0
	for pop := range views {
		if v.applies(r, pop) {
			const noPrecedent = 1e-3
			p := v.precedent(r, pop, day)
			views[pop] = max(v.series[pop].usual(day), 1) * float64(p.share*p.openings+noPrecedent) / float64(p.openings+1)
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

// precedent returns what is known of a release on the eve of `day`.
func (v *view) precedent(r *release, place int, day int32) precedent {
	if r.Day > day {
		return v.ahead[place].of(r)
	}
	return v.onTheDay[place].of(r)
}

// signalLifts returns, for the titles with signals in a PoP over the last
// week, a factor that grows with their part of the signals of each kind. It
// serves where no history says what a kind of signal is worth.
func (v *view) signalLifts(pop int, day int32) map[int32]float64 {
	type key struct{ title, kind int32 }
	var keys []key
	sums, kinds := map[key]float64{}, make([]tally, len(v.kinds))
	for back := int32(1); back <= week; back++ {
		for _, place := range [...]int{pop, v.statedRegion[pop], v.fleet} {
			for _, s := range v.signalsOn(place, day-back) {
				k := key{s.title, s.kind}
				if s.value <= 0 {
					continue
				}
				if sums[k] == 0 {
					keys = append(keys, k)
					kinds[s.kind].n++
				}
				sums[k] += float64(s.value)
				kinds[s.kind].sum += float64(s.value)
			}
		}
	}
	lifts := map[int32]float64{}
	for _, k := range keys {
		lifts[k.title] = max(lifts[k.title], min(1+sums[k]*kinds[k.kind].n/kinds[k.kind].sum, maxSignalLift))
	}
	return lifts
}
