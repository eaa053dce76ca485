package simulate

import (
	"context"
	"errors"
	"runtime"
	"sync"

	"golang.org/x/sync/errgroup"

	"cacheadvisor/internal/offline/trace"
	"cacheadvisor/internal/shared/cachepolicy"
)

// totals counts the requests after the warm-up.
type totals struct{ requests, bytes int64 }

// counts is what one cache did after the warm-up.
type counts struct {
	misses, missBytes, fillBytes, redirects, redirectBytes, planFillBytes int64
}

// cache is one policy at one size.
type cache struct {
	policy cachepolicy.Policy
	plan   *plannedShare // nil unless it has a plan share
	counts
}

// replay runs a batch, of which the first warm requests are not counted.
func (c *cache) replay(batch []trace.Request, warm int) {
	if warm > 0 {
		c.replay(batch[:warm], 0)
		c.counts = counts{}
		batch = batch[warm:]
	}
	// Counting in a local copy avoids false sharing with the caches on other cores.
	n := c.counts
	for i := range batch {
		r := &batch[i]
		if c.plan != nil {
			n.planFillBytes += c.plan.advance(r.At, c.policy)
			if c.plan.holds(r.Video) {
				continue
			}
		}
		switch outcome := c.policy.Access(r.Request); outcome.Decision {
		case cachepolicy.Fill:
			n.misses++
			n.missBytes += min(r.Bytes, outcome.Filled)
			n.fillBytes += outcome.Filled
		case cachepolicy.Redirect:
			n.misses++
			n.missBytes += r.Bytes
			n.redirects++
			n.redirectBytes += r.Bytes
		case cachepolicy.Hit:
		}
	}
	c.counts = n
}

// replay reads the trace once. Each batch goes to all the caches at once, while
// the next is read.
func (s *simulation) replay(ctx context.Context) (trace.Info, error) {
	var working sync.WaitGroup
	defer working.Wait()
	warmUp := warmUpClock{WarmUp: s.WarmUp}
	info, err := s.source.Read(ctx, func(batch []trace.Request) error {
		warm := warmUp.count(batch)
		working.Wait()
		for _, c := range s.caches {
			working.Go(func() { c.replay(batch, warm) })
		}
		s.total.requests += int64(len(batch) - warm)
		for i := range batch[warm:] {
			s.total.bytes += batch[warm+i].Bytes
		}
		for i := 0; s.problem != nil && i < len(batch); i++ {
			if err := s.problem.Add(batch[i].Request, batch[i].Bytes, i >= warm); err != nil {
				return err
			}
		}
		return nil
	})
	if err == nil && s.total.requests == 0 {
		err = errors.New("the warm-up takes the whole trace, and leaves nothing to count")
	}
	return info, err
}

// solve finds the bound for each combination of Optimal.
func (s *simulation) solve(ctx context.Context, combinations []*combination) error {
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(runtime.GOMAXPROCS(0))
	for _, c := range combinations {
		if c.cache == nil {
			group.Go(func() (err error) {
				c.solution, err = s.solver.Solve(ctx, s.problem, c.capacity, c.alpha)
				return err
			})
		}
	}
	return group.Wait()
}
