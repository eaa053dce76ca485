package forecast

import (
	"math"
	"slices"
)

const (
	maxTrees     = 120
	learningRate = 0.12
	bins         = 64

	// Both are in days' worth of views. The first shrinks a leaf toward no change.
	leafPrior = 4
	minLeaf   = 0.5

	// Trees stay while the held-out days keep this much of their best gain,
	// for a few days are a noisy judge. Boosting ends after `patience` that do not.
	keptGain = 0.8
	patience = 20
)

// slope is the first and second derivative of the likelihood.
type slope struct{ first, second float32 }

func (s *slope) add(o slope)        { s.first, s.second = s.first+o.first, s.second+o.second }
func (s slope) minus(o slope) slope { return slope{s.first - o.first, s.second - o.second} }
func (s slope) gain() float32       { return s.first * s.first / (s.second + leafPrior) }
func (s slope) step() float32       { return learningRate * max(-2, min(2, s.first/(s.second+leafPrior))) }

// booster fits trees that correct the mix, so that the shares within each
// sampled day become likelier. The first feature is the mix's share.
type booster struct {
	*table
	edges   [][]float32 // for each feature, the upper bounds of its bins
	columns [][]uint8   // for each feature, each row's bin
	odds    []float32   // for each row, its share up to its group's factor
	slopes  []slope
	leaves  []uint8

	rows, spare []int32
	gathered    []slope
	histograms  [splits][][bins]slope
}

func newBooster(t *table) *booster {
	n := len(t.shares)
	b := &booster{
		table: t, odds: make([]float32, n), slopes: make([]slope, n), leaves: make([]uint8, n),
		rows: make([]int32, n), spare: make([]int32, n), gathered: make([]slope, n),
	}
	for j := range t.width {
		edges, column := t.quantiles(j), make([]uint8, n)
		for i := range column {
			bin, _ := slices.BinarySearch(edges, t.row(i)[j])
			column[i] = uint8(bin)
		}
		b.edges, b.columns = append(b.edges, edges), append(b.columns, column)
	}
	for node := range splits {
		b.histograms[node] = make([][bins]slope, t.width)
	}
	b.restart()
	return b
}

// quantiles returns fewer than `bins` rising values that split a feature evenly.
func (t *table) quantiles(feature int) []float32 {
	const sample = 4096
	var values []float32
	for i := 0; i < len(t.shares); i += len(t.shares)/sample + 1 {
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
	for i := range b.odds {
		b.odds[i] = b.row(i)[0]
	}
}

// grow boosts on the first n groups, for as long as it helps on the others.
// It leaves odds as the trees that it returns give them.
func (b *booster) grow(n int) forest {
	var trees forest
	start, bestOdds := b.likelihood(b.groups[n:], b.odds), slices.Clone(b.odds)
	best, bestGain := 0, 0.0
	for len(trees) < maxTrees && len(trees)-best < patience {
		b.differentiate(b.groups[:n])
		t := b.build(b.groups[n].from, len(trees))
		b.route(&t, b.groups[n].from)
		b.advance(&t)
		trees = append(trees, t)
		l := b.likelihood(b.groups[n:], b.odds) - start
		if bestGain = max(bestGain, l); l > keptGain*bestGain {
			best = len(trees)
			copy(bestOdds, b.odds)
		}
	}
	b.odds = bestOdds
	return trees[:best]
}

// refit keeps the trees' shapes and sets their values from all the groups.
func (b *booster) refit(trees forest) {
	b.restart()
	for i := range trees {
		b.differentiate(b.groups)
		b.route(&trees[i], 0)
		trees[i].setValues(b.leaves, b.slopes)
		b.advance(&trees[i])
	}
}

func (t *tree) setValues(leaves []uint8, slopes []slope) {
	var sums [2*splits + 1]slope
	for i, leaf := range leaves {
		sums[leaf].add(slopes[i])
	}
	for node := len(sums) - 1; node >= 0; node-- {
		if t.value[node] = sums[node].step(); node > 0 {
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
		columns[node] = b.columns[t.feature[node]][from:]
	}
	for range depth {
		for i, node := range leaves {
			right := uint8((int(t.bin[node]) - int(columns[node][i])) >> 8 & 1)
			leaves[i] = 2*node + 1 + right
		}
	}
}

func (b *booster) advance(t *tree) {
	var factors [len(t.value)]float32
	for node, v := range t.value {
		factors[node] = float32(math.Exp(float64(v)))
	}
	for i, leaf := range b.leaves {
		b.odds[i] *= factors[leaf]
	}
}

func (b *booster) differentiate(groups []group) {
	for _, g := range groups {
		promised, came := b.totals(g, b.odds)
		for i := g.from; i < g.to; i++ {
			p := b.weights[i] * b.odds[i] / promised
			b.slopes[i] = slope{b.weights[i]*b.shares[i] - came*p, came * p * (1 - p)}
		}
	}
}

// build grows a tree on the first n rows, and sets their leaves. Each tree
// sees a different half of the features, which is faster and overfits less.
func (b *booster) build(n, number int) tree {
	var features []int
	for j := range b.width {
		if uniform(uint64(number), uint64(j), 0) < 0.5 || j == 0 {
			features = append(features, j)
		}
	}
	rows := b.rows[:n]
	for i := range rows {
		rows[i] = int32(i)
	}
	var t tree
	b.count(0, rows, features)
	b.split(&t, 0, rows, features)
	t.setValues(b.leaves[:n], b.slopes)
	return t
}

// count fills a node's histograms.
func (b *booster) count(node int, rows []int32, features []int) {
	slopes := b.gathered[:len(rows)]
	for k, i := range rows {
		slopes[k] = b.slopes[i]
	}
	for _, j := range features {
		h, column := &b.histograms[node][j], b.columns[j]
		*h = [bins]slope{}
		for k, i := range rows {
			h[column[i]%bins].add(slopes[k])
		}
	}
}

// split builds the tree below a node whose histograms are filled.
func (b *booster) split(t *tree, node int, rows []int32, features []int) {
	if node >= splits {
		for _, i := range rows {
			b.leaves[i] = uint8(node)
		}
		return
	}
	b.choose(t, node, features)
	column, left, right := b.columns[t.feature[node]], 0, 0
	for _, i := range rows {
		goesRight := (int(t.bin[node]) - int(column[i])) >> 8 & 1
		rows[left], b.spare[right] = i, i
		left, right = left+1-goesRight, right+goesRight
	}
	copy(rows[left:], b.spare[:right])
	sides := [2][]int32{rows[:left], rows[left:]}
	if first := 2*node + 1; first < splits {
		// The larger side is what remains when the smaller has been counted.
		small := 0
		if right < left {
			small = 1
		}
		b.count(first+small, sides[small], features)
		for _, j := range features {
			for bin, s := range &b.histograms[node][j] {
				b.histograms[first+1-small][j][bin] = s.minus(b.histograms[first+small][j][bin])
			}
		}
	}
	b.split(t, 2*node+1, sides[0], features)
	b.split(t, 2*node+2, sides[1], features)
}

// choose sets a node's best split, or none.
func (b *booster) choose(t *tree, node int, features []int) {
	t.bin[node], t.threshold[node] = bins, float32(math.Inf(1))
	var all slope
	for _, s := range &b.histograms[node][0] {
		all.add(s)
	}
	best := all.gain() + 1e-6
	for _, j := range features {
		var left slope
		for bin, edge := range b.edges[j] {
			left.add(b.histograms[node][j][bin])
			right := all.minus(left)
			if gain := left.gain() + right.gain(); gain > best && left.second >= minLeaf && right.second >= minLeaf {
				best, t.feature[node], t.bin[node], t.threshold[node] = gain, uint8(j), uint8(bin), edge
			}
		}
	}
}
