package score

import (
	"encoding/gob"
	"fmt"
	"io"
	"time"
)

// savedVersion changes with the estimates. A model of another version is not
// read: it is only a memory of recent demand, which soon builds up again.
const savedVersion = 1

// saved is what a Model has learned from plays. The forecast comes with the next plan.
type saved struct {
	Version                  int
	Now                      time.Time
	Totals                   [estimates]float64
	Weights, Credit, Offered [estimates]float64
	Items                    []savedItem
}

type savedItem struct {
	ID      ItemID
	Counts  [estimates]float32
	Watched float32
}

// Save returns a function that writes what the model knows now. That function
// may be called while the model is in use again.
func (m *Model) Save() func(io.Writer) error {
	m.fade(forgottenCount)
	m.rescale()
	s := saved{
		Version: savedVersion, Now: m.now, Totals: m.totals,
		Weights: m.weights, Credit: m.credit, Offered: m.offered, Items: make([]savedItem, len(m.items)),
	}
	for i, it := range m.items {
		s.Items[i] = savedItem{ID: it.id, Counts: it.counts, Watched: it.watched}
	}
	return func(w io.Writer) error { return gob.NewEncoder(w).Encode(s) }
}

// LoadModel reads what Save wrote.
func LoadModel(r io.Reader) (*Model, error) {
	var s saved
	if err := gob.NewDecoder(r).Decode(&s); err != nil {
		return nil, err
	}
	if s.Version != savedVersion {
		return nil, fmt.Errorf("it is of version %d, and this release reads version %d", s.Version, savedVersion)
	}
	m := NewModel()
	m.now = s.Now
	m.totals = s.Totals
	m.weights = s.Weights
	m.credit = s.Credit
	m.offered = s.Offered
	for _, stored := range s.Items {
		it := m.item(stored.ID)
		it.counts = stored.Counts
		it.watched = stored.Watched
	}
	m.rescale()
	return m, nil
}
