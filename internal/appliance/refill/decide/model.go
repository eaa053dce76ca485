package decide

import (
	"bytes"
	_ "embed"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"math"
	"os"
)

// ModelVersion changes with the file's layout and with the meaning of Features.
const ModelVersion = 1

// The range of Weights.skipCost that a model is trained on and can be asked about.
const (
	LeastSkipCost = -0.5
	MostSkipCost  = 2.0
)

// FeatureCount is the number of a model's inputs.
const FeatureCount = 6

const (
	maxModelBytes = 4 << 20
	actionCount   = 2 // Fetch and Skip
)

//go:embed model.json
var shipped []byte

// Model is a trained Q-network: fully connected layers with ReLU between them,
// from Features to the value of each Action.
type Model struct {
	Version int    `json:"version"`
	Seed    uint64 `json:"seed"`
	Steps   int    `json:"steps"`
	// TrainedOn holds the digests of the recorded traces used in training, so
	// that an evaluation can leave them out.
	TrainedOn []string `json:"trained_on,omitempty"`
	Layers    []Layer  `json:"layers"`
}

// Layer has a row of weights, and a bias, for each of its outputs.
type Layer struct {
	Weights [][]float32 `json:"weights"`
	Biases  []float32   `json:"biases"`
}

// Features scales a state to about the unit range. Times count in segments, so
// one model serves every segment length and bitrate.
func Features(s State, skipCost float64) [FeatureCount]float64 {
	const (
		maxSegments = 32 // Larger counts look the same to the model.
		maxPace     = 8
	)
	segment := max(s.Segment.Seconds(), 1e-3)
	// pace is the seconds that it takes to fetch a second of video. An unmeasured link is
	// taken to just keep up.
	pace := 1.0
	if s.Speed > 0 {
		pace = min(1/s.Speed, maxPace)
	}
	stalled := 0.0
	if s.Buffer == 0 {
		stalled = 1
	}
	missing := float64(s.Missing)
	// backlog is the segments that have been published since the missed ones.
	backlog := s.Lag.Seconds()/segment - missing
	return [FeatureCount]float64{
		min(s.Buffer.Seconds()/segment, maxSegments) / 4,
		min(missing, maxSegments) / 8,
		min(backlog, maxSegments) / 4,
		math.Sqrt(pace) - 1,
		stalled,
		min(max(skipCost, LeastSkipCost), MostSkipCost),
	}
}

// LoadModel reads a model file, or the shipped model if path is empty.
func LoadModel(path string) (*Model, error) {
	if path == "" {
		return readModel(bytes.NewReader(shipped))
	}
	file, err := os.Open(path)
	if err != nil {
		return nil, fmt.Errorf("refill model: %w", err)
	}
	defer file.Close()
	model, err := readModel(file)
	if err != nil {
		return nil, fmt.Errorf("refill model %s: %w", path, err)
	}
	return model, nil
}

func readModel(r io.Reader) (*Model, error) {
	var m Model
	if err := json.NewDecoder(io.LimitReader(r, maxModelBytes)).Decode(&m); err != nil {
		return nil, fmt.Errorf("not a JSON model of up to 4 MiB: %w", err)
	}
	if m.Version != ModelVersion {
		return nil, fmt.Errorf("its version is %d, and this program reads version %d", m.Version, ModelVersion)
	}
	width := FeatureCount
	for i, layer := range m.Layers {
		if len(layer.Biases) == 0 || len(layer.Weights) != len(layer.Biases) {
			return nil, fmt.Errorf("layer %d has %d rows of weights and %d biases", i+1, len(layer.Weights), len(layer.Biases))
		}
		for _, row := range layer.Weights {
			if len(row) != width {
				return nil, fmt.Errorf("layer %d has %d weights for %d inputs", i+1, len(row), width)
			}
		}
		width = len(layer.Biases)
	}
	if width != actionCount {
		return nil, errors.New("its last layer must have two outputs, fetch and skip")
	}
	return &m, nil
}

// Policy takes the action that the model values most under the given weights,
// or asks fallback if the model gives no finite value.
func (m *Model) Policy(w Weights, fallback Policy) Policy {
	return func(s State) Action {
		features := Features(s, w.skipCost())
		values := m.values(features[:])
		advantage := values[Skip] - values[Fetch]
		switch {
		case math.IsNaN(advantage) || math.IsInf(advantage, 0):
			return fallback(s)
		case advantage > 0:
			return Skip
		default:
			return Fetch
		}
	}
}

// values runs the network, and returns the value of each Action.
func (m *Model) values(in []float64) []float64 {
	for i, layer := range m.Layers {
		out := make([]float64, len(layer.Biases))
		for j, row := range layer.Weights {
			sum := float64(layer.Biases[j])
			for k, weight := range row {
				sum += float64(weight) * in[k]
			}
			if i < len(m.Layers)-1 {
				sum = max(sum, 0)
			}
			out[j] = sum
		}
		in = out
	}
	return in
}
