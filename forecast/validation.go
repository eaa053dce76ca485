package forecast

import (
	"cmp"
	"math"
	"slices"

	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/stat"
)

// validation judges a model's predictions on the examples that it was not fitted on.
type validation struct {
	*trainingSet
	heldOut     []group
	predictions []float32 // for each row
}

// chooseShrinkage returns the factor by which to scale the trees' correction.
// Trees can make the views likelier and still put the titles in a worse order.
func (v validation) chooseShrinkage() float32 {
	const tolerance = 1e-3 // of an example's ranking score
	withTrees := v.rankingScores(v.predictions)
	mixAlone := v.rankingScores(v.shrunk(0))
	switch {
	case floats.Sum(withTrees) >= floats.Sum(mixAlone)-tolerance*float64(len(mixAlone)):
		return 1
	case clearGain(mixAlone, withTrees) == 0:
		return 0.5
	default:
		return 0
	}
}

// shrunk returns the held-out predictions with the trees' correction scaled by a factor.
func (v validation) shrunk(factor float32) []float32 {
	if factor == 1 {
		return v.predictions
	}
	predictions := make([]float32, len(v.predictions))
	for i := v.heldOut[0].from; i < len(predictions); i++ {
		mix := v.row(i)[mixShareFeature]
		predictions[i] = mix * float32(math.Pow(float64(v.predictions[i]/mix), float64(factor)))
	}
	return predictions
}

// chooseNaiveWeight returns the weight to give to the naive forecast. That is none
// if the model clearly beats it. If not, demand does not follow what was learned,
// and the best blend wins.
func (v validation) chooseNaiveWeight() float32 {
	// Even then the model keeps a little weight, to order the titles that the naive forecast ties.
	const maxWeight = 0.95
	best := float32(maxWeight)
	bestScores := v.rankingScores(v.blend(best))
	if clearGain(v.rankingScores(v.predictions), bestScores) > 0 {
		return 0
	}
	for _, weight := range []float32{0.75, 0.5, 0.25} {
		scores := v.rankingScores(v.blend(weight))
		if floats.Sum(scores) > floats.Sum(bestScores) {
			best = weight
			bestScores = scores
		}
	}
	return best
}

// lead returns by how much the blended model clearly beats the naive forecast.
func (v validation) lead(naiveWeight float32) float64 {
	naive := slices.Clone(v.naive)
	// The mix breaks the naive forecast's ties, so that the model gets no credit for doing only that.
	for i := range naive {
		naive[i] += minShare * v.row(i)[mixShareFeature]
	}
	var meanWeight float64
	for _, g := range v.heldOut {
		meanWeight += float64(g.weight) / float64(len(v.heldOut))
	}
	return clearGain(v.rankingScores(v.blend(naiveWeight)), v.rankingScores(naive)) / meanWeight
}

// clearGain returns the mean of a - b less its standard error, or 0 if that is not above 0.
func clearGain(a, b []float64) float64 {
	mean, deviation := stat.MeanStdDev(floats.SubTo(make([]float64, len(a)), a, b), nil)
	if gain := mean - stat.StdErr(deviation, float64(len(a))); gain > 0 {
		return gain
	}
	return 0
}

// blend returns the predictions with some weight on the naive forecast. Openings
// are left to the model, since the last known day says nothing of them.
func (v validation) blend(naiveWeight float32) []float32 {
	blend := slices.Clone(v.predictions)
	for _, g := range v.heldOut {
		var predictedSum, naiveSum float32
		for i := g.from; i < g.to; i++ {
			if v.stages[i] != opening {
				predictedSum += v.weights[i] * v.predictions[i]
				naiveSum += v.weights[i] * v.naive[i]
			}
		}
		for i := g.from; i < g.to; i++ {
			if v.stages[i] != opening {
				naive := v.naive[i] * predictedSum / max(naiveSum, minShare)
				blend[i] += naiveWeight * (naive - v.predictions[i])
			}
		}
	}
	return blend
}

func (v validation) rankingScores(predictions []float32) (scores []float64) {
	for _, g := range v.heldOut {
		scores = append(scores, v.rankingScore(g, predictions))
	}
	return scores
}

// rankingScore judges the order in which predictions put a group's titles. It rises
// and falls with the hit rate, averaged over caches of one title, two, four and so on.
func (t *trainingSet) rankingScore(g group, predictions []float32) (score float64) {
	order := make([]int, g.to-g.from)
	for k := range order {
		order[k] = g.from + k
	}
	slices.SortStableFunc(order, func(i, j int) int { return cmp.Compare(predictions[j], predictions[i]) })
	var titlesAhead float64
	for _, i := range order {
		// A row from the long tail stands for the titles that were not sampled, too.
		titles := float64(t.weights[i] / g.weight)
		score -= float64(t.weights[i]*t.labels[i]) * math.Log(titlesAhead+(titles+1)/2)
		titlesAhead += titles
	}
	return score
}
