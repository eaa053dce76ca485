package packed

import (
	"errors"
	"math"
	"slices"
	"testing"
)

func TestRowsComeBackWholeOrNotAtAll(t *testing.T) {
	rows := []Row{{math.MaxInt32, math.MaxInt32, math.MaxInt64, 0}, {0, 0, 1, 1 << 40}, {7, 3000, 127, 128}, {7, 800, 0, 1}}
	data := Rows(rows)
	got, err := AppendRows(nil, data)
	if err != nil || !slices.Equal(got, rows) {
		t.Errorf("got %v, %v, want %v", got, err, rows)
	}
	for cut := range data {
		if _, err := AppendRows(nil, data[:cut]); !errors.Is(err, ErrDamaged) {
			t.Errorf("the first %d bytes give %v", cut, err)
		}
	}
}
