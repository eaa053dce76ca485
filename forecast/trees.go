package forecast

const (
	depth  = 5
	splits = 1<<depth - 1
)

// tree is complete: node n has the children 2n+1 and 2n+2, and one that does
// not split sends everything left. Values add to the logarithm of a share.
// The fields that a stored model needs are exported for package gob.
type tree struct {
	Feature   [splits]uint8
	bin       [splits]uint8 // Threshold as a bin of the training set
	Threshold [splits]float32
	Value     [2*splits + 1]float32
}

func (t *tree) child(node int, x []float32) int {
	right := 0
	if x[t.Feature[node]] > t.Threshold[node] {
		right = 1
	}
	return 2*node + 1 + right
}

type forest []tree

func (f forest) predict(x []float32) (sum float32) {
	for i := range f {
		t := &f[i]
		node := 0
		for range depth {
			node = t.child(node, x)
		}
		sum += t.Value[node]
	}
	return sum
}

func (f forest) scale(factor float32) forest {
	for i := range f {
		for node := range f[i].Value {
			f[i].Value[node] *= factor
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
			credit[t.Feature[node]] += float64(t.Value[next] - t.Value[node])
			node = next
		}
	}
	return credit
}
