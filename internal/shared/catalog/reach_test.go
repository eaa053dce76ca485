package catalog

import (
	"math"
	"testing"
)

func TestReachNeverRisesThoughViewersSeek(t *testing.T) {
	var measured WatchThrough
	for part := range measured {
		measured[part] = 390
	}
	measured[0] = 990
	measured[1] = 190 // Viewers skip the titles.
	measured[2] = 590
	reach := ReachOf(measured)
	if reach[0] != 1 || reach[1] != 0.4 || reach[19] != 0.4 || math.Abs(reach.ShareServed(0.05)-1/8.6) > 1e-9 {
		t.Errorf("got %v", reach)
	}
}

func TestWithNoEvidenceEveryViewerFinishes(t *testing.T) {
	if reach := ReachOf(WatchThrough{}); !reach.Flat() || reach.Mean() != 1 {
		t.Errorf("got %v", reach)
	}
}
