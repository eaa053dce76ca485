package fill

import (
	"cmp"
	"errors"
	"fmt"
	"slices"

	"cacheadvisor/internal/appliance/store"
	"cacheadvisor/internal/shared/catalog"
	"cacheadvisor/internal/shared/units"
)

// errHandover leaves a rendition pending: its room comes free once a sibling has filled.
var errHandover = errors.New("waiting for another appliance to take over the content that fills its room")

// reserve makes room for the whole of a job's rendition. Content goes in this
// order: what the plan dropped, oldest first; what it asks to keep for others;
// and last what it wants less than this. The caller holds room.
func (e *Engine) reserve(j *job, size int64) error {
	e.mu.Lock()
	capacity, it, stopping := e.state.CapacityBytes, j.item(), j.stopping
	j.reserved = size
	e.mu.Unlock()
	if it == nil || stopping {
		return nil // It has been cancelled, and would not use the room.
	}
	var err error
	if size <= capacity {
		var fits bool
		if fits, err = e.makeRoom(it.rank, j.wanted.Hot); fits {
			return nil
		}
	}
	e.mu.Lock()
	j.reserved = 0
	e.mu.Unlock()
	return cmp.Or(err, fmt.Errorf("no room for %s within the capacity of %s", units.FormatBytes(size), units.FormatBytes(capacity)))
}

// shrinkToCapacity evicts after the capacity has been lowered.
func (e *Engine) shrinkToCapacity() {
	e.mu.Lock()
	over := e.plan != nil && e.Holder.Bytes() > e.state.CapacityBytes
	e.mu.Unlock()
	if !over {
		return
	}
	e.room.Lock()
	defer e.room.Unlock()
	if _, err := e.makeRoom(-1, true); err != nil {
		e.Logger.Warn("cannot get within the capacity", "error", err)
	}
}

// makeRoom evicts until all that is held and reserved fits, but nothing that is
// wanted at or above the given rank, nor, unless it is urgent, what is being
// handed over. The caller holds room.
func (e *Engine) makeRoom(rank int, urgent bool) (fits bool, err error) {
	for {
		e.mu.Lock()
		excess := e.excess()
		var victims []catalog.RenditionID
		if excess > 0 {
			if victims = e.nextSpare(); victims == nil {
				victims = e.leastWanted(rank, excess)
			} else if !urgent && e.plan.handover[victims[0]] {
				e.plan.spare = slices.Insert(e.plan.spare, 0, victims[0])
				victims, err = nil, errHandover
			}
		}
		e.mu.Unlock()
		if victims == nil {
			return excess <= 0, err
		}
		if err := e.evict(victims); err != nil {
			return false, err
		}
	}
}

// relieveDisk answers a disk that is full although the capacity is not reached,
// and reports whether to try again: that is, whether anything has been evicted
// since the count was as given.
func (e *Engine) relieveDisk(evictions int64) bool {
	e.room.Lock()
	defer e.room.Unlock()
	if e.evictions.Load() != evictions {
		return true
	}
	e.mu.Lock()
	victims := e.nextSpare()
	e.mu.Unlock()
	return victims != nil && e.evict(victims) == nil
}

// excess returns by how much what is held and reserved is over the capacity.
func (e *Engine) excess() int64 {
	for {
		held, toCome := e.Holder.Bytes(), int64(0)
		for id, j := range e.jobs {
			toCome += max(0, j.reserved-e.Holder.Holding(id).Bytes)
		}
		// A plan may fill the capacity to the byte, so a file that arrived
		// meanwhile must not be miscounted.
		if e.Holder.Bytes() == held {
			return held + toCome - e.state.CapacityBytes
		}
	}
}

// nextSpare returns the next rendition that the plan does not want, or nil.
func (e *Engine) nextSpare() []catalog.RenditionID {
	p := e.plan
	if p.spare == nil {
		p.spare = evictionOrder(e.Holder.Holdings(), p)
	}
	for len(p.spare) > 0 {
		id := p.spare[0]
		if p.spare = p.spare[1:]; e.jobs[id] == nil {
			return []catalog.RenditionID{id}
		}
	}
	return nil
}

func evictionOrder(holdings []store.Holding, p *plan) []catalog.RenditionID {
	worth := func(h store.Holding) int {
		switch {
		case p.handover[h.ID]:
			return 3
		case p.keep[h.ID]:
			return 2
		case h.Whole():
			return 1
		default:
			return 0
		}
	}
	holdings = slices.DeleteFunc(holdings, func(h store.Holding) bool { return p.byID[h.ID] != nil })
	slices.SortFunc(holdings, func(a, b store.Holding) int {
		return cmp.Or(cmp.Compare(worth(a), worth(b)), a.Since.Compare(b.Since), cmp.Compare(a.ID, b.ID))
	})
	ids := make([]catalog.RenditionID, len(holdings))
	for i, h := range holdings {
		ids[i] = h.ID
	}
	return ids
}

// leastWanted returns renditions ranked below rank that free the given bytes,
// or nil if all of them would not.
func (e *Engine) leastWanted(rank int, bytes int64) (ids []catalog.RenditionID) {
	for _, it := range slices.Backward(e.plan.items) {
		if it.rank <= rank {
			break
		}
		if held := e.Holder.Holding(it.ID).Bytes; held > 0 && e.jobs[it.ID] == nil {
			if ids, bytes = append(ids, it.ID), bytes-held; bytes <= 0 {
				return ids
			}
		}
	}
	return nil
}

// evict is called with room held, which keeps a new job off the victims meanwhile.
func (e *Engine) evict(victims []catalog.RenditionID) error {
	for _, id := range victims {
		h := e.Holder.Holding(id)
		err := e.Holder.Drop(id)
		if err != nil && e.Holder.Holding(id).Files == h.Files {
			return err
		}
		e.evictions.Add(1)
		e.metrics.evictedBytes.Add(float64(h.Bytes))
		e.Logger.Debug("evicted", "rendition", h.RenditionKey, "size", units.FormatBytes(h.Bytes))
		e.mu.Lock()
		e.dropped(id, h.Version, "evicted to make room")
		e.mu.Unlock()
	}
	return nil
}
