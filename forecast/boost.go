package forecast

import (
	"math"
	"slices"
)

const (
	maxTrees     = 120
	learningRate = 0.12
	bins         = 64

	// leafShrinkage pulls a leaf's value toward no change, and minLeaf is the least
	// that a leaf must cover. Both are in days' worth of views.
	leafShrinkage = 4
	minLeaf       = 0.5
	// maxStep bounds a leaf's value before the learning rate is applied.
	maxStep = 2
	// featureShare is the part of the features that each tree may use.
	featureShare = 0.5

	// A few held-out days are a noisy judge, so a tree is kept while the gain on them
	// is at least keptGain of the best so far. Boosting ends after `patience` trees that fall short.
	keptGain = 0.8
	patience = 20
)

// gradient is the first and second derivative of the log-likelihood.
type gradient struct{ first, second float32 }

func (s *gradient) add(o gradient) {
	s.first += o.first
	s.second += o.second
}

func (s gradient) minus(o gradient) gradient {
	return gradient{first: s.first - o.first, second: s.second - o.second}
}

// gain is by how much a leaf of these rows would raise the likelihood.
func (s gradient) gain() float32 { return s.first * s.first / (s.second + leafShrinkage) }

// step is the value of a leaf of these rows.
func (s gradient) step() float32 {
	return learningRate * max(-maxStep, min(maxStep, s.first/(s.second+leafShrinkage)))
}

// booster fits trees that correct the mix, so that the shares within each
// training example become likelier.
type booster struct {
	*trainingSet
	edges       [][]float32 // for each feature, the upper bounds of its bins
	columns     [][]uint8   // for each feature, each row's bin
	predictions []float32   // for each row, its share up to its group's factor
	gradients   []gradient
	leaves      []uint8

	rows, spare []int32
	gathered    []gradient
	histograms  [splits][][bins]gradient
}

func newBooster(t *trainingSet) *booster {
	n := len(t.labels)
	b := &booster{
		trainingSet: t, predictions: make([]float32, n), gradients: make([]gradient, n), leaves: make([]uint8, n),
		rows: make([]int32, n), spare: make([]int32, n), gathered: make([]gradient, n),
	}
	for j := range t.width {
		edges := t.quantiles(j)
		column := make([]uint8, n)
		for i := range column {
			bin, _ := slices.BinarySearch(edges, t.row(i)[j])
			column[i] = uint8(bin)
		}
		b.edges = append(b.edges, edges)
		b.columns = append(b.columns, column)
	}
	for node := range splits {
		b.histograms[node] = make([][bins]gradient, t.width)
	}
	b.restart()
	return b
}

// quantiles returns fewer than `bins` rising values that split a feature evenly.
func (t *trainingSet) quantiles(feature int) []float32 {
	const sample = 4096
	var values []float32
	for i := 0; i < len(t.labels); i += len(t.labels)/sample + 1 {
		values = append(values, t.row(i)[feature])
	}
	slices.Sort(values)
	// Many features are mostly zero, and the rest deserves the bins.
	edges := []float32{0}
	values = slices.DeleteFunc(values, func(v float32) bool { return v == 0 })
	for k := 0; k < bins-2 && len(values) > 0; k++ {
		edges = append(edges, values[k*len(values)/(bins-2)])
	}
	slices.Sort(edges)
	return slices.Compact(edges)
}

func (b *booster) restart() {
	for i := range b.predictions {
		b.predictions[i] = b.row(i)[mixShareFeature]
	}
}

// grow boosts on the first n groups, for as long as it helps on the others.
// It leaves predictions as the trees that it returns give them.
func (b *booster) grow(n int) forest {
	var trees forest
	start := b.logLikelihood(b.groups[n:], b.predictions)
	keptPredictions := slices.Clone(b.predictions)
	kept := 0
	bestGain := 0.0
	for len(trees) < maxTrees && len(trees)-kept < patience {
		b.computeGradients(b.groups[:n])
		t := b.build(b.groups[n].from, len(trees))
		b.route(&t, b.groups[n].from)
		b.advance(&t)
		trees = append(trees, t)
		gain := b.logLikelihood(b.groups[n:], b.predictions) - start
		bestGain = max(bestGain, gain)
		if gain > keptGain*bestGain {
			kept = len(trees)
			copy(keptPredictions, b.predictions)
		}
	}
	b.predictions = keptPredictions
	return trees[:kept]
}

// refit keeps the trees' shapes and sets their values from all the groups.
func (b *booster) refit(trees forest) {
	b.restart()
	for i := range trees {
		b.computeGradients(b.groups)
		b.route(&trees[i], 0)
		trees[i].setValues(b.leaves, b.gradients)
		b.advance(&trees[i])
	}
}

func (t *tree) setValues(leaves []uint8, gradients []gradient) {
	var sums [2*splits + 1]gradient
	for i, leaf := range leaves {
		sums[leaf].add(gradients[i])
	}
	for node := len(sums) - 1; node >= 0; node-- {
		t.Value[node] = sums[node].step()
		if node > 0 {
			sums[(node-1)/2].add(sums[node])
		}
	}
}

// route finds the leaf of each row from `from` on.
func (b *booster) route(t *tree, from int) {
	leaves := b.leaves[from:]
	clear(leaves)
	var columns [splits][]uint8
	for node := range columns {
		columns[node] = b.columns[t.Feature[node]][from:]
	}
	for range depth {
		for i, node := range leaves {
			right := uint8(isAbove(columns[node][i], t.bin[node]))
			leaves[i] = 2*node + 1 + right
		}
	}
}

// isAbove returns 1 if a is above b and 0 if not. It has no branch, which the processor could not predict.
func isAbove(a, b uint8) int { return (int(b) - int(a)) >> 8 & 1 }

// advance applies a tree, whose leaves have been found, to the predictions.
func (b *booster) advance(t *tree) {
	var factors [len(t.Value)]float32
	for node, v := range t.Value {
		factors[node] = float32(math.Exp(float64(v)))
	}
	for i, leaf := range b.leaves {
		b.predictions[i] *= factors[leaf]
	}
}

func (b *booster) computeGradients(groups []group) {
	for _, g := range groups {
		predicted, labelled := b.totals(g, b.predictions)
		for i := g.from; i < g.to; i++ {
			p := b.weights[i] * b.predictions[i] / predicted
			b.gradients[i] = gradient{first: b.weights[i]*b.labels[i] - labelled*p, second: labelled * p * (1 - p)}
		}
	}
}
