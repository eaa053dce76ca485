// Package simulate replays a trace through cache policies, many at once, and
// counts what each would have served, filled and redirected.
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
	cases, err := s.cases(ctx)
	if err != nil {
		return nil, err
	}
	info, err := s.replay(ctx)
	if err != nil {
		return nil, err
	}
	if err := s.solve(ctx, cases); err != nil {
		return nil, err
	}
	results := make([]Result, len(cases))
	for i, c := range cases {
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

func (s *simulation) validate() error {
	for _, name := range s.Policies {
		kind, err := cachepolicy.Lookup(name)
		if strings.EqualFold(name, Optimal) {
			kind, s.problem = cachepolicy.Kind{Name: Optimal}, &bound.Problem{}
			s.solver, err = bound.FindSolver()
		} else if err != nil {
			err = fmt.Errorf("%w, %s", err, Optimal)
		}
		if err != nil {
			return err
		}
		s.kinds = append(s.kinds, kind)
	}
	if len(s.PlanShares) == 0 {
		s.PlanShares = []float64{0}
	}
	switch count := len(s.kinds) * len(s.Capacities) * len(s.Alphas) * len(s.PlanShares); {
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

func (s *simulation) hybrid() bool { return slices.Max(s.PlanShares) > 0 }

// A testCase is one line of the results.
type testCase struct {
	policy   string
	capacity int64
	alpha    float64
	share    float64
	cache    *cache // nil for the bound
	solution bound.Solution
}

func (s *simulation) cases(ctx context.Context) ([]*testCase, error) {
	var cases []*testCase
	for _, kind := range s.kinds {
		shares := s.PlanShares
		if !kind.Online {
			shares = []float64{0}
		}
		for _, share := range shares {
			for _, capacity := range s.Capacities {
				more, err := s.casesByAlpha(ctx, kind, capacity.bytesOf(s.found.footprint), share)
				if err != nil {
					return nil, err
				}
				cases = append(cases, more...)
			}
		}
	}
	return cases, nil
}

// casesByAlpha shares one cache among all alphas if the policy ignores them.
func (s *simulation) casesByAlpha(ctx context.Context, kind cachepolicy.Kind, capacity int64, share float64) ([]*testCase, error) {
	var cases []*testCase
	var c *cache
	for _, alpha := range s.Alphas {
		if kind.Name != Optimal && (c == nil || kind.WeighsCost) {
			policy, err := kind.New(cachepolicy.Config{Capacity: capacity, Alpha: alpha, Future: s.found.future})
			if err != nil {
				return nil, err
			}
			c = &cache{policy: policy}
			if share > 0 {
				c.plan, err = s.found.demand.follow(ctx, capacity, share)
				if err != nil {
					return nil, err
				}
			}
			s.caches = append(s.caches, c)
		}
		cases = append(cases, &testCase{policy: kind.Name, capacity: capacity, alpha: alpha, share: share, cache: c})
	}
	return cases, nil
}
