package simulate

import (
	"cmp"
	"context"
	"errors"
	"math"
	"slices"

	"cacheadvisor/internal/offline/trace"
	"cacheadvisor/internal/shared/cachepolicy"
)

// findings are what some simulations must know before the replay starts.
type findings struct {
	footprint int64 // the size of all distinct chunks
	future    cachepolicy.Future
	demand    *demand
}

// survey reads the trace ahead of the replay, if anything needs that.
func (s *simulation) survey(ctx context.Context) error {
	v := surveyor{latest: map[cachepolicy.Key]int64{}}
	for _, kind := range s.kinds {
		if kind.Online || kind.Name == Optimal {
			continue
		}
		// A trace may state the position of each next request, but never its time.
		if kind.WeighsCost || !s.source.StatesNext() {
			v.future = cmp.Or(v.future, &future{})
			v.future.timed = v.future.timed || kind.WeighsCost
			s.found.future = v.future
		}
	}
	if s.hybrid() {
		v.demand = newDemand(s.Releases)
	}
	needsFootprint := slices.ContainsFunc(s.Capacities, func(c Capacity) bool { return c.Bytes == 0 })
	if v.future == nil && v.demand == nil && !needsFootprint {
		return nil
	}
	if !s.source.Rereadable() {
		return errors.New("belady, psychic, a plan share and a capacity in percent read the trace twice, so it must be a file")
	}
	source := s.source
	source.Note = nil // The replay gives the same notes.
	info, err := source.Read(ctx, v.add)
	if err == nil && info.Untimed && s.hybrid() {
		err = errors.New("a plan share needs a trace with times")
	}
	s.found.footprint = v.footprint
	s.found.demand = v.demand
	return err
}

// surveyor gathers the findings. Its future and demand are nil unless they are needed.
type surveyor struct {
	latest    map[cachepolicy.Key]int64 // position of each chunk's last access
	position  int64
	footprint int64
	future    *future
	demand    *demand
}

func (v *surveyor) add(batch []trace.Request) error {
	for _, r := range batch {
		for key := range r.Keys() {
			previous, seen := v.latest[key]
			v.latest[key] = v.position
			if v.future != nil {
				v.future.add(r.At, previous, seen)
			}
			if !seen {
				v.footprint += r.Size
			}
			if !seen && v.demand != nil {
				v.demand.addChunk(key, r.Size)
			}
			v.position++
		}
		if v.demand != nil {
			v.demand.addRequest(r)
		}
		if v.future != nil && v.position > math.MaxUint32 {
			return errors.New("belady and psychic look ahead over 4 billion chunk requests at most")
		}
	}
	return nil
}
