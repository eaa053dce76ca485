package rendezvous

import (
	"fmt"
	"math"
	"slices"
	"testing"
)

func anyNode(int) bool { return true }

func nodes(n int) (all []Node) {
	for i := range n {
		all = append(all, Node{ID: fmt.Sprint("a", i), Weight: float64(1 + i%2)})
	}
	return all
}

// A ring with 150 points a node misses this by about 12%.
func TestTenNodesBalanceWithinFivePercent(t *testing.T) {
	const keys = 100_000
	ten := nodes(10)
	set, owned := New(ten), make([]float64, len(ten))
	for key := range uint64(keys) {
		owned[set.First(key, anyNode)]++
	}
	for i, n := range ten {
		if share := owned[i] / (keys * n.Weight / 15); math.Abs(share-1) > 0.05 {
			t.Errorf("%s owns %.3f of its share", n.ID, share)
		}
	}
}

func TestKeysMoveOnlyToANewNode(t *testing.T) {
	before, after := New(nodes(10)), New(nodes(11))
	for key := range uint64(5000) {
		if was, is := before.First(key, anyNode), after.First(key, anyNode); was != is && is != 10 {
			t.Fatalf("key %d moved from %d to %d", key, was, is)
		}
	}
}

func TestFirstFollowsRank(t *testing.T) {
	set := New(append(nodes(5), Node{ID: "weightless"}))
	for key := range uint64(200) {
		rank := set.Rank(key)
		if next := set.First(key, func(n int) bool { return n != rank[0] }); next != rank[1] || rank[5] != 5 {
			t.Fatalf("key %d ranks %v, and its stand-in is %d", key, rank, next)
		}
	}
	if got := set.First(1, func(int) bool { return false }); got != -1 {
		t.Errorf("with none eligible, got %d", got)
	}
}

// Programs of different releases must agree on owners.
func TestRankIsStable(t *testing.T) {
	if got, want := New(nodes(6)).Rank(Key("/t1/seg1.ts")), []int{4, 3, 2, 1, 5, 0}; !slices.Equal(got, want) {
		t.Errorf("got %#v, want %v", got, want)
	}
}
