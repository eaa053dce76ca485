package forecast

import "math"

// build grows a tree on the first n rows, and sets their leaves. Each tree
// sees a different half of the features, which is faster and overfits less.
func (b *booster) build(n, number int) tree {
	var features []int
	for j := range b.width {
		if uniform(uint64(number), uint64(j), 0) < featureShare || j == mixShareFeature {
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
	t.setValues(b.leaves[:n], b.gradients)
	return t
}

// count fills a node's histograms.
func (b *booster) count(node int, rows []int32, features []int) {
	gradients := b.gathered[:len(rows)]
	for k, i := range rows {
		gradients[k] = b.gradients[i]
	}
	for _, j := range features {
		h := &b.histograms[node][j]
		column := b.columns[j]
		*h = [bins]gradient{}
		for k, i := range rows {
			h[column[i]%bins].add(gradients[k])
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
	column := b.columns[t.Feature[node]]
	left, right := 0, 0
	for _, i := range rows {
		// The row is written to both sides and only one advances, which needs no branch.
		goesRight := isAbove(column[i], t.bin[node])
		rows[left] = i
		b.spare[right] = i
		left += 1 - goesRight
		right += goesRight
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
	t.bin[node] = bins
	t.Threshold[node] = float32(math.Inf(1))
	var all gradient
	for _, s := range &b.histograms[node][mixShareFeature] {
		all.add(s)
	}
	const minGain = 1e-6
	best := all.gain() + minGain
	for _, j := range features {
		var left gradient
		for bin, edge := range b.edges[j] {
			left.add(b.histograms[node][j][bin])
			right := all.minus(left)
			gain := left.gain() + right.gain()
			if gain > best && left.second >= minLeaf && right.second >= minLeaf {
				best = gain
				t.Feature[node] = uint8(j)
				t.bin[node] = uint8(bin)
				t.Threshold[node] = edge
			}
		}
	}
}
