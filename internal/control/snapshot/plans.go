package snapshot

import (
	"context"
	"encoding/json"
	"fmt"
	"math"
	"sync"

	"github.com/hashicorp/golang-lru/v2/simplelru"
	"golang.org/x/sync/semaphore"

	"cacheadvisor/internal/shared/protocol"
)

const (
	// maxPlanBytes bounds the plans in memory. Their tags are kept regardless, so
	// an appliance that has its plan is told so without a query.
	maxPlanBytes = 256 << 20
	// maxPlanReads keeps a fleet with new plans from taking every connection to Postgres.
	maxPlanReads = 3
)

// planCache holds each appliance's encoded plan until something that it is made from changes.
type planCache struct {
	reads *semaphore.Weighted

	mu     sync.Mutex
	latest map[string]planVersion // by appliance
	bodies *simplelru.LRU[string, []byte]
	bytes  int
}

type planVersion struct {
	// sources names the versions of all that the plan was read from.
	sources string
	tag     string
}

func newPlanCache() *planCache {
	c := &planCache{reads: semaphore.NewWeighted(maxPlanReads), latest: map[string]planVersion{}}
	// Only a size below 1 is an error.
	c.bodies, _ = simplelru.NewLRU(math.MaxInt, func(_ string, body []byte) { c.bytes -= len(body) })
	return c
}

// Plan is the answer to a request for an appliance's plan.
type Plan struct {
	Tag string
	// Body is the plan's JSON, or nil if the appliance has it already.
	Body []byte
	// Known is the JSON of the plan that the appliance has, if that is still in memory.
	Known []byte
}

// Plan returns an appliance's plan, given the tag of the one that it has, if any.
func (s *Snapshots) Plan(ctx context.Context, applianceID, knownTag string) (Plan, error) {
	f, err := s.current(ctx)
	if err != nil {
		return Plan{}, err
	}
	a, err := f.appliance(applianceID)
	if err != nil {
		return Plan{}, err
	}
	sources := s.planSources(ctx, f, a.State)
	plan, found := s.plans.find(applianceID, sources, knownTag)
	if found {
		return plan, nil
	}
	if err := s.plans.reads.Acquire(ctx, 1); err != nil {
		return Plan{}, err
	}
	defer s.plans.reads.Release(1)
	read, err := s.store.AppliancePlan(ctx, applianceID, s.now())
	if err != nil {
		return Plan{}, err
	}
	body, err := json.Marshal(read)
	if err != nil {
		return Plan{}, err
	}
	plan.Tag = tagOf(body)
	s.plans.add(applianceID, planVersion{sources, plan.Tag}, body)
	if plan.Tag != knownTag {
		plan.Body = body
	}
	return plan, nil
}

// planSources returns a digest of all that an appliance's plan is read from. That covers
// the whole PoP, because a plan says what the siblings have yet to fill.
func (s *Snapshots) planSources(ctx context.Context, f *fleet, state protocol.State) string {
	_ = s.catalogRefresher.await(ctx, pollPatience) // If it lags, the plan is read once more later.
	sources := fmt.Sprintln(state.PlanStamp, s.catalog.digest(), f.Purges.Since(math.MaxInt64, state.Region).Digest)
	for _, peer := range state.Siblings {
		sibling := f.Appliances[peer.ApplianceID]
		sources += fmt.Sprintln(peer.ApplianceID, peer.CapacityBytes, sibling.State.Revision, sibling.InventorySeq)
	}
	return tagOf([]byte(sources))
}

// find returns the plan and true if it is in memory and up to date. Otherwise only
// the plan's Known field is valid.
func (c *planCache) find(applianceID, sources, knownTag string) (Plan, bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	latest := c.latest[applianceID]
	plan := Plan{Tag: latest.tag}
	plan.Known, _ = c.bodies.Peek(applianceID + " " + knownTag)
	if latest.sources != sources {
		return plan, false
	}
	if latest.tag == knownTag {
		return plan, true
	}
	var found bool
	plan.Body, found = c.bodies.Get(applianceID + " " + latest.tag)
	return plan, found
}

func (c *planCache) add(applianceID string, version planVersion, body []byte) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.bodies.Remove(applianceID + " " + c.latest[applianceID].tag)
	c.latest[applianceID] = version
	c.bodies.Add(applianceID+" "+version.tag, body)
	c.bytes += len(body)
	for c.bytes > maxPlanBytes {
		c.bodies.RemoveOldest()
	}
}
