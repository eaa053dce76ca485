package score

import (
	"cmp"
	"slices"
	"time"

	"cacheadvisor/internal/shared/catalog"
)

const (
	// maxFleetPlays bounds the renditions whose plays in one sample are passed on to appliances.
	maxFleetPlays = 5000
	// A place is new to a rendition again after one to two of these periods without a play.
	placeMemory = 12 * time.Hour
)

// FleetCounter adds up the whole fleet's plays, one sample at a time, for
// Model.PlayedInFleet. The zero value is ready to use.
type FleetCounter struct {
	sample map[catalog.RenditionID]catalog.RenditionPlays

	// Each place has one of 64 bits, so in a larger fleet several places share one. That
	// is enough to tell a title with one fan from one that is watched in many places.
	bits           map[string]uint64
	played, before map[catalog.RenditionID]uint64 // in this period, and in the last
	period         time.Time
}

// Add counts plays of a rendition in a place, such as an appliance.
func (c *FleetCounter) Add(place string, id catalog.RenditionID, plays int64, now time.Time) {
	if c.bits == nil {
		c.bits = map[string]uint64{}
		c.sample = map[catalog.RenditionID]catalog.RenditionPlays{}
	}
	if c.bits[place] == 0 {
		c.bits[place] = 1 << (len(c.bits) % 64)
	}
	if period := now.Truncate(placeMemory); c.played == nil || period.After(c.period) {
		c.before = c.played
		c.played = map[catalog.RenditionID]uint64{}
		c.period = period
	}
	count := c.sample[id]
	count.RenditionID = id
	count.Plays += plays
	if (c.played[id]|c.before[id])&c.bits[place] == 0 {
		count.NewPlaces++
	}
	c.sample[id] = count
	c.played[id] |= c.bits[place]
}

// Finish ends the sample, and returns its most played renditions, most first.
func (c *FleetCounter) Finish() []catalog.RenditionPlays {
	counts := make([]catalog.RenditionPlays, 0, len(c.sample))
	for _, count := range c.sample {
		counts = append(counts, count)
	}
	clear(c.sample)
	slices.SortFunc(counts, func(a, b catalog.RenditionPlays) int {
		return cmp.Or(cmp.Compare(b.Plays, a.Plays), cmp.Compare(a.RenditionID, b.RenditionID))
	})
	if len(counts) > maxFleetPlays {
		return slices.Clone(counts[:maxFleetPlays])
	}
	return counts
}
