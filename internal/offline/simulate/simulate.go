// Package simulate is 'advisor simulate'. It replays a trace through the policies of
// package cachepolicy, many at once, and counts what each would have served, filled and
// redirected.
//
// Run takes these steps:
//
//  1. It surveys the trace, if a policy needs to know the future or a capacity is given
//     in percent (survey.go).
//  2. It makes a cache for each combination of settings. One with a plan share gives a
//     part of its disk to the nightly planner (hybrid.go).
//  3. It replays the trace through all the caches (replay.go).
//  4. It solves the linear program of package bound, if Optimal is asked for.
package simulate

import (
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"

	"cacheadvisor/internal/offline/bound"
	"cacheadvisor/internal/offline/trace"
	"cacheadvisor/internal/shared/cachepolicy"
	"cacheadvisor/internal/shared/catalog"
)

// Optimal names the linear-programming bound among the policies.
const Optimal = "optimal"

const maxCaches = 4096

// Config lists what to simulate. Every combination is run.
type Config struct {
	Policies   []string
	Capacities []Capacity
	Alphas     []float64
	// PlanShares are the parts of the disk given to the nightly plan. They apply
	// to online policies. Zero, or none, is the policy alone.
	PlanShares []float64
	// Releases is the calendar that the nightly plan is given.
	Releases []catalog.Release
	WarmUp   WarmUp
}

// Run returns a result for each policy, plan share, capacity and alpha, in that order.
func Run(ctx context.Context, source trace.Source, config Config) ([]Result, error) {
	s := &simulation{Config: config, source: source}
	if err := s.validate(); err != nil {
		return nil, err
	}
	if err := s.survey(ctx); err != nil {
		return nil, err
	}
	combinations, err := s.combinations(ctx)
	if err != nil {
		return nil, err
	}
	info, err := s.replay(ctx)
	if err != nil {
		return nil, err
	}
	if err := s.solve(ctx, combinations); err != nil {
		return nil, err
	}
	results := make([]Result, len(combinations))
	for i, c := range combinations {
		results[i] = c.result(s.total, info)
	}
	return results, nil
}

type simulation struct {
	Config
	source trace.Source
	kinds  []cachepolicy.Kind
	solver bound.Solver

	found   findings
	caches  []*cache
	problem *bound.Problem // nil unless Optimal is asked for
	total   totals
}

// addPolicy looks a policy up by its name.
func (s *simulation) addPolicy(name string) (err error) {
	if strings.EqualFold(name, Optimal) {
		s.kinds = append(s.kinds, cachepolicy.Kind{Name: Optimal})
		s.problem = &bound.Problem{}
		s.solver, err = bound.FindSolver()
		return err
	}
	kind, err := cachepolicy.Lookup(name)
	if err != nil {
		// The error ends with the list of policies, which lacks Optimal.
		return fmt.Errorf("%w, %s", err, Optimal)
	}
	s.kinds = append(s.kinds, kind)
	return nil
}

func (s *simulation) validate() error {
	for _, name := range s.Policies {
		if err := s.addPolicy(name); err != nil {
			return err
		}
	}
	if len(s.PlanShares) == 0 {
		s.PlanShares = []float64{0}
	}
	count := len(s.kinds) * len(s.Capacities) * len(s.Alphas) * len(s.PlanShares)
	switch {
	case count == 0:
		return errors.New("give at least one policy, capacity and alpha")
	case count > maxCaches:
		return fmt.Errorf("that is %d combinations, and the limit is %d", count, maxCaches)
	case slices.ContainsFunc(s.Alphas, func(a float64) bool { return !(a > 0) || math.IsInf(a, 0) }):
		return errors.New("alpha must be a number above zero")
	case slices.ContainsFunc(s.PlanShares, func(p float64) bool { return !(p >= 0 && p <= 1) }):
		return errors.New("a plan share must be from 0 to 1")
	case s.hybrid() && !slices.ContainsFunc(s.kinds, func(k cachepolicy.Kind) bool { return k.Online }):
		return errors.New("a plan share needs an online policy for the rest of the disk")
	}
	return nil
}

// hybrid reports whether any cache shares its disk with the nightly plan.
func (s *simulation) hybrid() bool { return slices.Max(s.PlanShares) > 0 }

// combination is one policy with one capacity, alpha and plan share. It gives one
// Result.
type combination struct {
	policy   string
	capacity int64
	alpha    float64
	share    float64
	cache    *cache // nil for the bound
	solution bound.Solution
}

func (s *simulation) combinations(ctx context.Context) ([]*combination, error) {
	var combinations []*combination
	for _, kind := range s.kinds {
		shares := s.PlanShares
		if !kind.Online {
			shares = []float64{0}
		}
		for _, share := range shares {
			for _, capacity := range s.Capacities {
				more, err := s.combinationsByAlpha(ctx, kind, capacity.bytesOf(s.found.footprint), share)
				if err != nil {
					return nil, err
				}
				combinations = append(combinations, more...)
			}
		}
	}
	return combinations, nil
}

// combinationsByAlpha returns a combination for each alpha. They share one cache if the
// policy ignores alpha.
func (s *simulation) combinationsByAlpha(ctx context.Context, kind cachepolicy.Kind, capacity int64, share float64) ([]*combination, error) {
	var combinations []*combination
	var c *cache
	for _, alpha := range s.Alphas {
		if kind.Name != Optimal && (c == nil || kind.WeighsCost) {
			policy, err := kind.New(cachepolicy.Config{Capacity: capacity, Alpha: alpha, Future: s.found.future})
			if err != nil {
				return nil, err
			}
			c = &cache{policy: policy}
			if share > 0 {
				c.plan, err = s.found.demand.newPlannedShare(ctx, capacity, share)
				if err != nil {
					return nil, err
				}
			}
			s.caches = append(s.caches, c)
		}
		combinations = append(combinations, &combination{policy: kind.Name, capacity: capacity, alpha: alpha, share: share, cache: c})
	}
	return combinations, nil
}
