package forecast

import (
	"cmp"
	"math"
	"slices"

	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/stat"
)

// record is how a model's odds did on the days that it had not seen.
type record struct {
	*table
	heldOut []group
	odds    []float32
}

// temper returns how much of the trees' correction to keep, and the record with
// only that much. Trees can make the views likelier and still order titles worse.
func (r record) temper() (strength float32, tempered record) {
	with := func(strength float64) record {
		odds := make([]float32, len(r.odds))
		for i := r.heldOut[0].from; i < len(odds); i++ {
			mix := r.row(i)[0]
			odds[i] = mix * float32(math.Pow(float64(r.odds[i]/mix), strength))
		}
		return record{r.table, r.heldOut, odds}
	}
	const noDifference = 1e-3 // of merit, in a day
	none := with(0)
	switch treed, plain := r.merits(r.odds), r.merits(none.odds); {
	case floats.Sum(treed) >= floats.Sum(plain)-noDifference*float64(len(plain)):
		return 1, r
	case sureGain(plain, treed) == 0:
		return 0.5, with(0.5)
	default:
		return 0, none
	}
}

// caution returns the weight to give to the last known day, taken as it was.
// That is none if the model clearly beats it. If not, demand does not follow
// what was learned, and the best blend wins.
func (r record) caution() float32 {
	const yesterday = 0.95 // the model still orders the titles that yesterday ties
	best, bestMerits := float32(yesterday), r.merits(r.blend(yesterday))
	if sureGain(r.merits(r.odds), bestMerits) > 0 {
		return 0
	}
	for _, weight := range []float32{0.75, 0.5, 0.25} {
		if merits := r.merits(r.blend(weight)); floats.Sum(merits) > floats.Sum(bestMerits) {
			best, bestMerits = weight, merits
		}
	}
	return best
}

// lead returns by how much the model, with some caution, surely beats the last known day's list.
func (r record) lead(caution float32) float64 {
	yesterday := slices.Clone(r.lasts)
	for i := range yesterday {
		yesterday[i] += minShare * r.row(i)[0]
	}
	var weight float64
	for _, g := range r.heldOut {
		weight += float64(g.weight) / float64(len(r.heldOut))
	}
	return sureGain(r.merits(r.blend(caution)), r.merits(yesterday)) / weight
}

// sureGain returns the mean of a - b less its standard error, or 0 if that is not above 0.
func sureGain(a, b []float64) float64 {
	mean, deviation := stat.MeanStdDev(floats.SubTo(make([]float64, len(a)), a, b), nil)
	if gain := mean - stat.StdErr(deviation, float64(len(a))); gain > 0 {
		return gain
	}
	return 0
}

// blend returns the odds with some weight on the last known day. Openings are
// left to the model, since that day says nothing of them.
func (r record) blend(weight float32) []float32 {
	blend := slices.Clone(r.odds)
	for _, g := range r.heldOut {
		var running, last float32
		for i := g.from; i < g.to; i++ {
			if r.stages[i] != opening {
				running, last = running+r.weights[i]*r.odds[i], last+r.weights[i]*r.lasts[i]
			}
		}
		for i := g.from; i < g.to; i++ {
			if r.stages[i] != opening {
				blend[i] += weight * (r.lasts[i]*running/max(last, minShare) - r.odds[i])
			}
		}
	}
	return blend
}

func (r record) merits(odds []float32) (merits []float64) {
	for _, g := range r.heldOut {
		merits = append(merits, r.merit(g, odds))
	}
	return merits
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
