package backtest

import (
	"maps"
	"math"
	"slices"
	"time"

	"cacheadvisor/internal/control/planning"
	"cacheadvisor/internal/shared/cachepolicy"
	"cacheadvisor/internal/shared/catalog"
)

const secondsPerHour = 3600

// eveningShares is each local hour's part of a day whose views have no times:
// a wave with its peak at 21:00, 80% above the mean.
var eveningShares = func() (shares [24]float64) {
	for hour := range shares {
		shares[hour] = (1 + 0.8*math.Cos(2*math.Pi*float64(hour-21)/24)) / 24
	}
	return shares
}()

// tally is what a cache, or a sum of them, has done on the scored days.
type tally struct {
	demand, hits               float64
	openingDemand, openingHits float64
	filled, fills, unwatched   float64
	upstream                   float64
	nights                     int
	hours                      map[int64]float64 // upstream bytes, by hour since 1970
	days                       map[catalog.Day]hitCount
}

type hitCount struct{ demand, hits float64 }

func newTally() tally { return tally{hours: map[int64]float64{}, days: map[catalog.Day]hitCount{}} }

func (t *tally) add(o *tally) {
	t.demand, t.hits = t.demand+o.demand, t.hits+o.hits
	t.openingDemand, t.openingHits = t.openingDemand+o.openingDemand, t.openingHits+o.openingHits
	t.filled, t.fills, t.unwatched = t.filled+o.filled, t.fills+o.fills, t.unwatched+o.unwatched
	t.upstream, t.nights = t.upstream+o.upstream, t.nights+o.nights
	for hour, bytes := range o.hours {
		t.hours[hour] += bytes
	}
	for day, c := range o.days {
		t.days[day] = hitCount{t.days[day].demand + c.demand, t.days[day].hits + c.hits}
	}
}

// cache is one PoP's disks under one policy, at one multiple of their size.
type cache struct {
	site   *site
	policy Policy
	scale  float64
	tally

	inventory map[string][]catalog.RenditionID
	// held has each planned rendition, with the bytes of its fill until somebody watches it.
	held map[int32]float64
	lru  cachepolicy.Policy // nil without one
}

func newCache(s *site, p Policy, scale float64) (c *cache, err error) {
	c = &cache{site: s, policy: p, scale: scale, tally: newTally(), inventory: map[string][]catalog.RenditionID{}}
	if p == LRU || p == OursAndLRU {
		c.lru, err = cachepolicy.New("lru", cachepolicy.Config{Capacity: max(c.capacity(), 1)})
	}
	return c, err
}

func (c *cache) capacity() int64 {
	return int64(min(math.Round(float64(c.site.pop.CapacityBytes)*c.scale), math.MaxInt64>>1))
}

func lruKey(rendition int32) cachepolicy.Key { return cachepolicy.Key{Video: uint64(rendition)} }

// fill makes the cache hold a plan, and drop all that the last one had besides.
func (c *cache) fill(d *siteDay, plan *planning.Plan) {
	held, filled, fills := make(map[int32]float64, len(c.held)), float64(plan.FillBytes), 0.0
	for _, a := range plan.Appliances {
		c.inventory[a.ApplianceID] = a.Renditions
		for _, id := range a.Renditions {
			r := c.site.index[id]
			if _, twice := held[r]; twice {
				continue
			}
			unwatched, kept := c.held[r]
			size := float64(c.site.renditions[r].SizeBytes)
			switch {
			case kept:
			case c.lru != nil && c.lru.Remove(lruKey(r)):
				filled -= size // it is on the disk already
			case d.fillsScored:
				fills, unwatched, c.unwatched = fills+1, size, c.unwatched+size
			}
			held[r] = unwatched
		}
	}
	if c.held = held; c.lru != nil {
		c.lru.Resize(max(c.capacity()-plan.PlannedBytes, 1))
	}
	if !d.fillsScored {
		return
	}
	c.filled, c.fills, c.upstream = c.filled+filled, c.fills+fills, c.upstream+filled
	for at := d.opens; at < d.closes && filled > 0 && c.scale == 1; {
		next := min(at-at%secondsPerHour+secondsPerHour, d.closes)
		c.hours[at/secondsPerHour] += filled * float64(next-at) / float64(d.closes-d.opens)
		at = next
	}
}

// serve replays a day's requests.
func (c *cache) serve(d *siteDay) {
	var day hitCount
	var untimed float64
	for i, req := range d.requests {
		hit, upstream := c.request(d, req)
		if !d.scored {
			continue
		}
		day.demand, day.hits, c.upstream = day.demand+req.bytes, day.hits+hit, c.upstream+upstream
		if d.opening[i] {
			c.openingDemand, c.openingHits = c.openingDemand+req.bytes, c.openingHits+hit
		}
		if !c.site.timed {
			untimed += upstream
		} else if upstream > 0 {
			c.hours[req.at/secondsPerHour] += upstream
		}
	}
	if d.fillsScored {
		c.nights++
	}
	c.demand, c.hits = c.demand+day.demand, c.hits+day.hits
	if day.demand == 0 || c.scale != 1 {
		return
	}
	c.days[d.day] = day
	for hour := 0; hour < len(eveningShares) && untimed > 0; hour++ {
		c.hours[d.midnight/secondsPerHour+int64(hour)] += untimed * eveningShares[hour]
	}
}

// request returns the bytes served from the cache, and those fetched from upstream.
func (c *cache) request(d *siteDay, req request) (hit, upstream float64) {
	if _, held := c.held[req.rendition]; held {
		c.markWatched(req.rendition)
		return req.bytes, 0
	}
	if c.lru == nil || req.rendition < 0 {
		return 0, req.bytes
	}
	size := c.site.renditions[req.rendition].SizeBytes
	switch c.lru.Access(cachepolicy.Request{Key: lruKey(req.rendition), Size: size, At: time.Duration(req.at) * time.Second}).Decision {
	case cachepolicy.Hit:
		return req.bytes, 0
	case cachepolicy.Fill:
		// The first view misses, and brings in the whole rendition.
		if d.fillsScored {
			c.filled, c.fills = c.filled+float64(size), c.fills+1
		}
		first := req.bytes / float64(req.views)
		return req.bytes - first, max(first, float64(size))
	default:
		return 0, req.bytes
	}
}

// markWatched clears a rendition's fill. Logs seldom name audio and playlists,
// so these count as watched with their video.
func (c *cache) markWatched(rendition int32) {
	s := c.site
	for r := s.episodeOf[rendition]; int(r) < len(s.renditions) && s.episodeOf[r] == s.episodeOf[rendition]; r++ {
		if r != rendition && s.renditions[r].Kind == catalog.Video {
			continue
		}
		if bytes := c.held[r]; bytes > 0 {
			c.unwatched, c.held[r] = c.unwatched-bytes, 0
		}
	}
}

// titles returns the titles of which anything is held, in order.
func (c *cache) titles(renditions []catalog.Rendition) (ids []string) {
	for _, r := range slices.Sorted(maps.Keys(c.held)) {
		ids = append(ids, renditions[r].TitleID)
	}
	return slices.Compact(ids)
}
