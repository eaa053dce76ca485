package forecast

import (
	"cmp"
	"slices"
)

const (
	// A model takes in this many kinds of signal: those with the most entries.
	maxKinds = 8
	// Without a model, signals multiply a release's estimate by at most this factor.
	maxSignalLift = 8
)

// signalValue is one kind of signal for one title, relative to the place's usual views.
type signalValue struct {
	last    float32 // on the day before the forecast's
	earlier float32 // in the rest of that week, the newer days counting for more
}

// signalValues has each title's signals of the kinds that a model uses.
type signalValues struct {
	titles [][maxKinds]signalValue // nil until there is a signal
	seen   titleSet
}

func (v *signalValues) reset() {
	for t := range v.seen.all() {
		v.titles[t] = [maxKinds]signalValue{}
	}
	clear(v.seen)
}

var noSignals [maxKinds]signalValue

func (v *signalValues) of(title int32) *[maxKinds]signalValue {
	if v.titles == nil {
		return &noSignals
	}
	return &v.titles[title]
}

// add takes in the last week of the signals stated for a place.
func (v *signalValues) add(in *dayInputs, place int, usualViews float64) {
	for back := int32(1); back <= week; back++ {
		for _, s := range in.signalsOn(place, in.day-back) {
			slot := in.kindSlots[s.kind]
			if slot < 0 {
				continue
			}
			if v.titles == nil {
				v.titles = make([][maxKinds]signalValue, in.titles)
				v.seen = newTitleSet(in.titles)
			}
			v.seen.add(s.title)
			value := s.value / float32(max(usualViews, 1))
			if back == 1 {
				v.titles[s.title][slot].last += value
			} else {
				v.titles[s.title][slot].earlier += value / float32(back-1)
			}
		}
	}
}

// commonestKinds returns the kinds of signal with the most entries from `from` up to `until`.
func (d *dataset) commonestKinds(from, until int32) []string {
	counts := map[string]int{}
	for at, signals := range d.signals {
		if at.day >= from && at.day < until {
			for _, s := range signals {
				counts[d.kinds[s.kind]]++
			}
		}
	}
	kinds := slices.DeleteFunc(slices.Clone(d.kinds), func(kind string) bool { return counts[kind] == 0 })
	slices.SortStableFunc(kinds, func(a, b string) int { return cmp.Compare(counts[b], counts[a]) })
	return kinds[:min(len(kinds), maxKinds)]
}

// signalLifts returns, for the titles with signals in a PoP over the last
// week, a factor that grows with their part of the signals of each kind. It
// serves where no history says what a kind of signal is worth.
func (w *window) signalLifts(pop int, day int32) map[int32]float64 {
	type key struct{ title, kind int32 }
	sums := map[key]float64{}
	kinds := make([]tally, len(w.kinds))
	for back := int32(1); back <= week; back++ {
		for _, place := range w.enclosing(pop) {
			for _, s := range w.signalsOn(place, day-back) {
				if s.value <= 0 {
					continue
				}
				k := key{title: s.title, kind: s.kind}
				if sums[k] == 0 {
					kinds[s.kind].n++
				}
				sums[k] += float64(s.value)
				kinds[s.kind].sum += float64(s.value)
			}
		}
	}
	lifts := map[int32]float64{}
	for k, sum := range sums {
		overMean := sum * kinds[k.kind].n / kinds[k.kind].sum
		lifts[k.title] = max(lifts[k.title], min(1+overMean, maxSignalLift))
	}
	return lifts
}
