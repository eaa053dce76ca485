package forecast

const (
	depth  = 5
	splits = 1<<depth - 1
)

// tree is complete: node n has the children 2n+1 and 2n+2, and one that does
// not split sends everything left. Values add to the logarithm of a share.
type tree struct {
	feature   [splits]uint8
	bin       [splits]uint8
	threshold [splits]float32
	value     [2*splits + 1]float32
}

func (t *tree) child(node int, x []float32) int {
	right := 0
	if x[t.feature[node]] > t.threshold[node] {
		right = 1
	}
	return 2*node + 1 + right
}

type forest []tree

func (f forest) predict(x []float32) (sum float32) {
	for i := range f {
		t, node := &f[i], 0
		for range depth {
			node = t.child(node, x)
		}
		sum += t.value[node]
	}
	return sum
}

func (f forest) scale(factor float32) forest {
	for i := range f {
		for node := range f[i].value {
			f[i].value[node] *= factor
		}
	}
	return f
}

// attribute credits each step down each tree to the feature that it turned on.
func (f forest) attribute(x []float32) []float64 {
	credit := make([]float64, len(x))
	for i := range f {
		t := &f[i]
		for node := 0; node < splits; {
			next := t.child(node, x)
			credit[t.feature[node]] += float64(t.value[next] - t.value[node])
			node = next
		}
	}
	return credit
}
