package outage

import (
	"math"
	"math/rand/v2"

	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/mat"

	"cacheadvisor/internal/appliance/refill/decide"
)

// network is a decide.Model in training: fully connected layers, with a ReLU after all
// but the last. It works on batches of a fixed size, with one example in each row, and
// allocates nothing once it is built.
type network struct {
	layers  []*layer
	updates int
}

type layer struct {
	// weights and biases are views of parameters, and their gradients are views of
	// gradient. Copying a layer and updating it are therefore each one loop.
	parameters, gradient    []float64
	weights, weightGradient *mat.Dense // a row for each output
	biases, biasGradient    []float64
	mean, variance          []float64 // Adam's moving averages of the gradient

	// These hold the latest batch. err is the gradient of the loss with respect to out.
	in, out, err *mat.Dense
}

func newNetwork(random *rand.Rand, batch int, widths ...int) *network {
	n := &network{}
	for i, outputs := range widths[1:] {
		inputs := widths[i]
		weightCount := outputs * inputs
		size := weightCount + outputs
		l := &layer{
			parameters: make([]float64, size), gradient: make([]float64, size),
			mean: make([]float64, size), variance: make([]float64, size),
			out: mat.NewDense(batch, outputs, nil), err: mat.NewDense(batch, outputs, nil),
		}
		l.weights = mat.NewDense(outputs, inputs, l.parameters[:weightCount])
		l.biases = l.parameters[weightCount:]
		l.weightGradient = mat.NewDense(outputs, inputs, l.gradient[:weightCount])
		l.biasGradient = l.gradient[weightCount:]
		for j := range weightCount {
			l.parameters[j] = random.NormFloat64() / math.Sqrt(float64(inputs))
		}
		n.layers = append(n.layers, l)
	}
	return n
}

// forward returns the outputs for a batch, which the next call overwrites.
func (n *network) forward(in *mat.Dense) *mat.Dense {
	for i, l := range n.layers {
		l.in = in
		l.out.Mul(in, l.weights.T())
		for row := range l.out.RawMatrix().Rows {
			floats.Add(l.out.RawRowView(row), l.biases)
		}
		if i < len(n.layers)-1 {
			values := l.out.RawMatrix().Data
			for j, v := range values {
				values[j] = max(v, 0)
			}
		}
		in = l.out
	}
	return in
}

// backward finds the gradient of half the squared distance between the last
// forward pass and wanted.
func (n *network) backward(wanted *mat.Dense) {
	last := n.layers[len(n.layers)-1]
	last.err.Sub(last.out, wanted)
	for i := len(n.layers) - 1; i >= 0; i-- {
		l := n.layers[i]
		l.weightGradient.Mul(l.err.T(), l.in)
		clear(l.biasGradient)
		for row := range l.err.RawMatrix().Rows {
			floats.Add(l.biasGradient, l.err.RawRowView(row))
		}
		if i == 0 {
			return
		}
		below := n.layers[i-1]
		below.err.Mul(l.err, l.weights)
		// A ReLU that put out zero passes no gradient back.
		errs := below.err.RawMatrix().Data
		for j, v := range below.out.RawMatrix().Data {
			if v == 0 {
				errs[j] = 0
			}
		}
	}
}

// adamStep updates the parameters from their gradient, with the Adam optimiser.
func (n *network) adamStep(rate float64) {
	const (
		beta1   = 0.9   // the decay of the gradient's mean
		beta2   = 0.999 // the decay of its variance
		epsilon = 1e-8
	)
	n.updates++
	// The averages start at zero, and this corrects for that bias.
	updates := float64(n.updates)
	rate *= math.Sqrt(1-math.Pow(beta2, updates)) / (1 - math.Pow(beta1, updates))
	for _, l := range n.layers {
		for i, g := range l.gradient {
			// The offset keeps the averages of a dead unit from decaying into
			// subnormal numbers, which are slow.
			l.mean[i] = beta1*l.mean[i] + (1-beta1)*g + 1e-30
			l.variance[i] = beta2*l.variance[i] + (1-beta2)*g*g
			l.parameters[i] -= rate * l.mean[i] / (math.Sqrt(l.variance[i]) + epsilon)
		}
	}
}

func (n *network) copyFrom(source *network) {
	for i, l := range n.layers {
		copy(l.parameters, source.layers[i].parameters)
	}
}

// export returns the layers for a model file. It rounds to four decimals, which halves
// the size of the file and changes no decision that matters.
func (n *network) export() []decide.Layer {
	round := func(values []float64) []float32 {
		rounded := make([]float32, len(values))
		for i, v := range values {
			rounded[i] = float32(math.Round(v*1e4) / 1e4)
		}
		return rounded
	}
	layers := make([]decide.Layer, len(n.layers))
	for i, l := range n.layers {
		layers[i].Biases = round(l.biases)
		for row := range l.biases {
			layers[i].Weights = append(layers[i].Weights, round(l.weights.RawRowView(row)))
		}
	}
	return layers
}
