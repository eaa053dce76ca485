// Package rendezvous is weighted rendezvous hashing. Every node draws a pseudo-random cost
// for a key, and the node with the lowest cost owns it. Unlike a ring it needs no virtual
// points to balance, and a node that joins or leaves moves only its own share.
//
// The planner and the appliances must agree on owners across releases, so the definition of
// the cost must not change.
package rendezvous

import (
	"cmp"
	"math"
	"slices"

	"github.com/cespare/xxhash/v2"
)

// Node owns keys in proportion to its Weight. One without weight comes last.
type Node struct {
	ID     string
	Weight float64
}

// Set is a fixed group of nodes, whose order does not affect who owns what.
// It is safe for concurrent use.
type Set struct {
	nodes []Node
	seeds []uint64
}

// New returns the set of the given nodes. Its methods name a node by its index in nodes.
func New(nodes []Node) *Set {
	s := &Set{nodes: slices.Clone(nodes), seeds: make([]uint64, len(nodes))}
	for i, n := range nodes {
		s.seeds[i] = Key(n.ID)
	}
	return s
}

// Key turns a name into a key. A rendition's key is its ID as it is.
func Key(name string) uint64 { return xxhash.Sum64String(name) }

// Rank returns every node, the key's owner first and its stand-ins after it.
func (s *Set) Rank(key uint64) []int {
	order := make([]int, len(s.nodes))
	costs := make([]float64, len(s.nodes))
	for i := range order {
		order[i] = i
		costs[i] = s.cost(i, key)
	}
	slices.SortFunc(order, func(a, b int) int {
		return cmp.Or(cmp.Compare(costs[a], costs[b]), cmp.Compare(s.nodes[a].ID, s.nodes[b].ID))
	})
	return order
}

// First returns the first node in the key's Rank that is eligible, or -1. It does not allocate.
func (s *Set) First(key uint64, eligible func(node int) bool) int {
	best := -1
	lowest := 0.0
	for i := range s.nodes {
		if !eligible(i) {
			continue
		}
		cost := s.cost(i, key)
		if best < 0 || cost < lowest || cost == lowest && s.nodes[i].ID < s.nodes[best].ID {
			best = i
			lowest = cost
		}
	}
	return best
}

// cost draws from an exponential distribution whose rate is the node's weight. The chance
// that a node has the lowest of such draws is in proportion to its weight.
func (s *Set) cost(node int, key uint64) float64 {
	if s.nodes[node].Weight <= 0 {
		return math.Inf(1)
	}
	return -math.Log(Uniform(key^s.seeds[node])) / s.nodes[node].Weight
}

// Uniform maps x to a number strictly between 0 and 1, as SplitMix64 would.
func Uniform(x uint64) float64 {
	x += 0x9e3779b97f4a7c15
	x = (x ^ x>>30) * 0xbf58476d1ce4e5b9
	x = (x ^ x>>27) * 0x94d049bb133111eb
	x ^= x >> 31
	// A float64 holds 52 bits and the added half exactly. The half keeps the result above 0.
	return (float64(x>>12) + 0.5) / (1 << 52)
}
