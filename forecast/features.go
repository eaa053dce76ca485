package forecast

import "slices"

// featureNames has the driver that each feature counts toward, in the order
// of scene.features. Each kind of signal adds featuresPerKind more.
var featureNames = slices.Concat(
	slices.Repeat([]string{recentViews}, 11),
	slices.Repeat([]string{longRunViews}, 2),
	slices.Repeat([]string{weekdayPattern}, 7),
	slices.Repeat([]string{viewsElsewhere}, 6),
	slices.Repeat([]string{titleAge}, 2),
	slices.Repeat([]string{releaseCalendar}, 2),
	slices.Repeat([]string{localTaste}, 2),
	slices.Repeat([]string{rivalOpenings}, 2),
)

const featuresPerKind = 4

// features appends what the trees know of a candidate whose share is set.
// Most are ratios, so what is learned of one title or PoP carries to any other.
func (s *scene) features(x []float32, c *candidate, kinds int) []float32 {
	own, region, fleet := &s.own.pasts[c.title], &s.region.pasts[c.title], &s.frames[s.fleet].pasts[c.title]
	per := 1 / c.share
	// A ratio of two small counts is noise, so each side gets a little of both.
	noise := 0.02*c.share + 1/float32(max(s.usual, 1))
	ratio := func(a, b float32) float32 { return (a + noise) / (b + noise) }
	wideRatio := func(a, b float32) float32 {
		return (a + 0.02*region.fast + minShare) / (b + 0.02*region.fast + minShare)
	}
	taste, lift, tasteWeekday, alike := s.tasteFor(c)
	x = append(x,
		c.share, c.share*float32(s.usual), own.last*per, own.previous*per, own.fast*per, own.mid*per,
		ratio(own.last, own.previous), ratio(own.last, own.lastWeekAgo), own.daysSeen, own.newest,
		s.lastTotal/float32(max(s.usual, 1)),

		own.slow*per, own.peak*per,

		float32((s.day%week+week)%week), own.weekAgo*per, ratio(own.weekAgo, own.lastWeekAgo),
		ratio(own.weekday, own.lastWeekday), wideRatio(region.weekAgo, region.lastWeekAgo), tasteWeekday,
		float32(s.day-s.lastSeen),

		region.last, region.last*per, region.mid*per, wideRatio(region.last, region.previous),
		wideRatio(region.last, region.peak), fleet.last*per,

		c.age, own.oldest,

		c.cold, c.wide,

		taste, lift,

		s.rivals, alike,
	)
	local, wide := s.local.of(c.title), s.hints.of(c.title)
	for k := range kinds {
		x = append(x, local[k].last, local[k].last*per, local[k].earlier*per, wide[k].last)
	}
	return x
}

// tasteFor averages over a candidate's attribute values: their share here,
// that share against the region's, how it changes with the weekday, and the
// share that other titles with them take by opening.
func (s *scene) tasteFor(c *candidate) (share, lift, weekday, rivals float32) {
	const smooth = 1e-3
	values := s.values[c.title]
	for _, value := range values {
		here, there := &s.own.tastes[value], &s.region.tastes[value]
		share += here.mid
		lift += (here.mid + smooth) / (there.mid + smooth)
		weekday += (here.weekday + smooth) / (here.lastWeekday + smooth)
		if rivals += s.rivalsAlike[value]; c.stage == opening {
			rivals -= c.share
		}
	}
	n := float32(max(len(values), 1))
	return share / n, lift / n, weekday / n, rivals / n
}
