package bound

import (
	"errors"
	"math"
	"math/bits"
	"math/rand/v2"
	"strings"
	"testing"
	"time"

	"cacheadvisor/internal/shared/cachepolicy"
	"cacheadvisor/internal/testenv"
)

// A tiny trace asks for ranges of two videos of three chunks, each of one byte.
// A set of chunks is then six bits.
const videos, chunksEach = 2, 3

type tiny []cachepolicy.Request

func randomTiny(random *rand.Rand) tiny {
	requests, longest := make(tiny, 4+random.IntN(12)), 1+random.IntN(chunksEach)
	for i := range requests {
		first := random.IntN(chunksEach)
		requests[i] = cachepolicy.Request{
			Key:  cachepolicy.Key{Video: random.Uint64N(videos), Chunk: uint64(first)},
			More: random.IntN(min(longest, chunksEach-first)), Size: 1, At: time.Duration(i) * time.Second,
		}
	}
	return requests
}

// search tries every set of chunks that could be held after every request.
func (requests tiny) search(capacity int, alpha float64) float64 {
	fill, redirect := cachepolicy.Costs(alpha)
	var toGo [1 << (videos * chunksEach)]float64
	for i := len(requests) - 1; i >= 0; i-- {
		r, after := requests[i], toGo
		wanted := uint(1<<(r.More+1)-1) << (r.Video*chunksEach + r.Chunk)
		for held := range uint(len(toGo)) {
			best := redirect*float64(r.More+1) + after[held]
			for next := range uint(len(toGo)) {
				if next&wanted == wanted && next&^(held|wanted) == 0 && bits.OnesCount(next) <= capacity {
					best = min(best, fill*float64(bits.OnesCount(wanted&^held))+after[next])
				}
			}
			toGo[held] = best
		}
	}
	return toGo[0]
}

// accesses implements cachepolicy.Future by scanning.
type accesses []cachepolicy.Request

func (a accesses) At(position int64) time.Duration { return a[position].At }

func (a accesses) Next(position int64) int64 {
	for later := position + 1; later < int64(len(a)); later++ {
		if a[later].Key == a[position].Key {
			return later
		}
	}
	return cachepolicy.Never
}

func (requests tiny) replay(name string, capacity int, alpha float64) (cost float64) {
	var future accesses
	for _, r := range requests {
		for key := range r.Keys() {
			future = append(future, cachepolicy.Request{Key: key, At: r.At})
		}
	}
	kind, _ := cachepolicy.Lookup(name)
	policy, _ := kind.New(cachepolicy.Config{Capacity: int64(capacity), Alpha: alpha, Future: future})
	fill, redirect := cachepolicy.Costs(alpha)
	for _, r := range requests {
		outcome := policy.Access(r)
		if cost += fill * float64(outcome.Filled); outcome.Decision == cachepolicy.Redirect {
			cost += redirect * float64(r.More+1)
		}
	}
	return cost
}

func (requests tiny) bound(t *testing.T, s Solver, capacity int, alpha float64) float64 {
	var p Problem
	for _, r := range requests {
		p.Add(r, int64(r.More+1), true)
	}
	solution, err := s.Solve(t.Context(), &p, int64(capacity), alpha)
	if err != nil {
		t.Fatal(err)
	}
	fill, redirect := cachepolicy.Costs(alpha)
	return fill*solution.Filled + redirect*solution.Redirected
}

func eachSolver(t *testing.T, test func(*testing.T, Solver)) {
	for _, s := range solvers {
		t.Run(s.name, func(t *testing.T) {
			testenv.Tool(t, s.name)
			test(t, s)
		})
	}
}

var alphas = []float64{0.5, 1, 2, 4}

func TestTheProgramBoundsTheTrueOptimum(t *testing.T) {
	eachSolver(t, func(t *testing.T, s Solver) {
		random := rand.New(rand.NewPCG(1, 1))
		var bounds, optima float64
		for i := range 60 {
			requests, capacity, alpha := randomTiny(random), 1+random.IntN(5), alphas[i%len(alphas)]
			bound, optimum := requests.bound(t, s, capacity, alpha), requests.search(capacity, alpha)
			if bound > optimum+1e-5 {
				t.Errorf("bound %v is above the optimum %v at capacity %d, alpha %v: %v", bound, optimum, capacity, alpha, requests)
			}
			bounds, optima = bounds+bound, optima+optimum
		}
		if bounds < 0.9*optima {
			t.Errorf("the bounds add up to %v and the optima to %v: too loose to be of use", bounds, optima)
		}
	})
}

func TestNoPolicyBeatsTheTrueOptimum(t *testing.T) {
	random := rand.New(rand.NewPCG(2, 2))
	for i := range 1000 {
		requests, capacity, alpha := randomTiny(random), 1+random.IntN(5), alphas[i%len(alphas)]
		optimum := requests.search(capacity, alpha)
		for _, name := range cachepolicy.Names() {
			if cost := requests.replay(name, capacity, alpha); cost < optimum-1e-9 {
				t.Fatalf("%s costs %v and the optimum %v at capacity %d, alpha %v: %v", name, cost, optimum, capacity, alpha, requests)
			}
		}
	}
}

// The paper's equations 12a and 12b compare chunk j with a chunk k. A fill must
// be charged against what was kept of the same chunk.
func TestAFillIsChargedToItsOwnChunk(t *testing.T) {
	eachSolver(t, func(t *testing.T, s Solver) {
		a, b := cachepolicy.Request{Size: 1}, cachepolicy.Request{Key: cachepolicy.Key{Video: 1}, Size: 1}
		for capacity, want := range map[int]float64{1: 3, 2: 2} {
			if got := (tiny{a, b, a, b}).bound(t, s, capacity, 1); math.Abs(got-want) > 1e-6 {
				t.Errorf("capacity %d: cost %v, want %v", capacity, got, want)
			}
		}
	})
}

func TestLimitsAreExplained(t *testing.T) {
	if err := new(Problem).Add(cachepolicy.Request{More: maxAccesses}, 1, true); !errors.Is(err, errTooLarge) {
		t.Errorf("a trace past the limit: %v", err)
	}
	t.Setenv("PATH", t.TempDir())
	if _, err := FindSolver(); err == nil || !strings.Contains(err.Error(), "install") {
		t.Errorf("with no solver: %v", err)
	}
}
