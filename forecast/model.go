package forecast

import (
	"bytes"
	"encoding/gob"
	"fmt"
	"slices"
)

// modelVersion must rise with any change to how a model is fitted or used, so that
// stored models are fitted again. Adding or removing a feature is noticed without it.
const modelVersion = 1

// model is what has been learned from the days from From up to Until.
// Its fields are exported for package gob.
type model struct {
	Version     int
	Features    []string
	From, Until int32

	Kinds []string // of signal
	Mix   *mix     // nil if there was too little to learn from
	Trees forest
	// KnowsOpenings says that training saw enough openings to forecast them.
	KnowsOpenings bool
	// NaiveWeight is the weight of the naive forecast, which repeats the last known day.
	NaiveWeight float32
	Lead        float64 // see Forecast.Lead
}

func newModel(from, until int32) *model {
	return &model{Version: modelVersion, Features: featureNames(), From: from, Until: until}
}

func (m *model) isFitted() bool { return m != nil && m.Mix != nil }

// estimates is how many estimates the mix has, with those of the model's signals.
func (m *model) estimates() int { return firstSignalEstimate + estimatesPerKind*len(m.Kinds) }

// features is how many features the trees have, with those of the model's signals.
func (m *model) features() int { return len(features) + len(signalFeatures)*len(m.Kinds) }

func (m *model) encode() ([]byte, error) {
	var encoded bytes.Buffer
	if err := gob.NewEncoder(&encoded).Encode(m); err != nil {
		return nil, fmt.Errorf("encode the model: %w", err)
	}
	return encoded.Bytes(), nil
}

func decodeModel(encoded []byte) (*model, error) {
	var m model
	err := gob.NewDecoder(bytes.NewReader(encoded)).Decode(&m)
	if err != nil || m.Version != modelVersion || !slices.Equal(m.Features, featureNames()) {
		return nil, ErrModelFormat
	}
	return &m, nil
}
