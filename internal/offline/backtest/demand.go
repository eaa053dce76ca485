package backtest

import (
	"cmp"
	"maps"
	"math"
	"math/rand/v2"
	"slices"
	"time"

	"cacheadvisor/internal/control/planning"
	"cacheadvisor/internal/shared/catalog"
	"cacheadvisor/internal/shared/rendezvous"
	"cacheadvisor/internal/shared/score"
)

// assumedKbps is the pace of a view for which neither the event nor the catalogue gives a bitrate.
const assumedKbps = 4000

// request asks for one chunk at one time.
type request struct {
	at int64 // in Unix seconds
	chunk
	number     int32 // of the chunk in its PoP; see numbering
	startsPlay bool  // it is a viewer's first request for the rendition
	size       int64 // of the chunk, which is what a cache fetches on a miss
	bytes      float64
	// weight is the number of real requests that it stands for, which is 1 unless
	// the views are a sample.
	weight float64
}

// view is one viewer who plays a rendition from its start, at the pace of its bitrate.
type view struct {
	at        int64
	rendition int32 // may be noRendition
	kbps      int32
	bytes     float64
}

// appendViewRequests appends a request for each chunk that a view reaches, at the time
// when the player would ask for it.
func (s *site) appendViewRequests(requests []request, v view, weight float64) []request {
	if v.rendition == noRendition {
		return append(requests, request{at: v.at, chunk: chunk{rendition: noRendition}, bytes: v.bytes, weight: weight})
	}
	chunking := &s.layout.chunking[v.rendition]
	kbps := cmp.Or(int(v.kbps), s.renditions[v.rendition].BitrateKbps, assumedKbps)
	bytesPerSecond := int64(kbps) * 1000 / 8
	count := chunking.chunksWithin(v.bytes)
	for index := range count {
		offset := chunking.offset(index)
		r := s.numbers.request(chunk{rendition: v.rendition, index: index}, v.at+offset/bytesPerSecond)
		r.startsPlay = index == 0
		r.weight = weight
		if index == count-1 {
			r.bytes = v.bytes - float64(offset)
		}
		requests = append(requests, r)
	}
	return requests
}

// addEvent adds the views of an event. If the event does not say which episode or
// bitrate was watched, each view draws one of the renditions that it may have meant.
func (s *site) addEvent(e catalog.Demand) {
	s.split = s.planner.Split(s.split[:0], e)
	count := max(e.Views, 1)
	watched := catalog.DailyWatchThrough{PoPID: s.pop.ID, Day: catalog.DayOf(e.At.In(s.zone))}
	for n := range count {
		v := view{
			at:        e.At.Unix(),
			rendition: noRendition,
			kbps:      int32(min(e.BitrateKbps, math.MaxInt32)),
			bytes:     float64(e.Bytes) / float64(count),
		}
		if choices := len(s.split); choices > 0 {
			// The draw is a hash of the view, so it does not depend on the other events.
			viewID := uint64(v.at) + uint64(n)<<40
			draw := rendezvous.Uniform(viewID ^ rendezvous.Key(e.TitleID))
			load := s.split[min(int(draw*float64(choices)), choices-1)]
			v.rendition = load.Rendition
			v.bytes = load.Bytes * float64(choices) / float64(count)
			watched.Parts.Add(0, e.Bytes/count, s.renditions[v.rendition].SizeBytes)
		}
		s.views = append(s.views, v)
	}
	s.planner.AddWatchThrough(watched)
}

// Generated demand peaks at this local hour, and is then this far above its mean.
const (
	peakHour   = 21
	peakHeight = 0.8
)

// eveningShares is each sample's share of a day whose views have no times. It is a
// cosine wave with its peak at peakHour.
var eveningShares = func() (shares [score.SamplesPerDay]float64) {
	for i := range shares {
		hoursFromPeak := 24*float64(i)/float64(len(shares)) - peakHour
		shares[i] = (1 + peakHeight*math.Cos(2*math.Pi*hoursFromPeak/24)) / float64(len(shares))
	}
	return shares
}()

// A day's totals can be millions of views, so a random subset is replayed in their
// place. It has sampledViewsPerRendition views for each rendition that fits on the disk,
// but at least minSampledViews.
const (
	sampledViewsPerRendition = 10
	minSampledViews          = 200
)

// generateViews gives times to a subset of a day's views, and records how many real
// views each stands for.
func (s *site) generateViews(day catalog.Day) {
	loads, _ := s.planner.Watched(s.pop.ID, day)
	loads = planning.SumLoads(loads)
	var plays, bytes float64
	for _, load := range loads {
		plays += load.Bytes / float64(s.layout.chunking[load.Rendition].bytes)
		bytes += load.Bytes
	}
	if plays == 0 {
		return
	}
	meanSize := bytes / plays
	renditionsOnDisk := min(float64(s.pop.CapacityBytes)/meanSize, float64(len(loads)))
	limit := max(sampledViewsPerRendition*renditionsOnDisk, minSampledViews)
	weight := max(plays/limit, 1)
	s.weights[day] = weight

	random := rand.New(rand.NewPCG(uint64(day), rendezvous.Key(s.pop.ID)))
	midnight, length := s.dayBounds(day)
	for _, load := range loads {
		size := float64(s.layout.chunking[load.Rendition].bytes)
		// Rounding at random keeps the expected number of views right.
		views := int(load.Bytes/size/weight + random.Float64())
		for range views {
			at := midnight + int64(eveningTime(random)*float64(length))
			s.views = append(s.views, view{at: at, rendition: load.Rendition, bytes: size})
		}
	}
}

// eveningTime draws a time of day, from 0 to 1, from eveningShares by rejection
// sampling.
func eveningTime(random *rand.Rand) float64 {
	highest := eveningShares[len(eveningShares)*peakHour/24]
	for {
		t := random.Float64()
		if random.Float64()*highest < eveningShares[int(t*float64(len(eveningShares)))] {
			return t
		}
	}
}

// fleetPlays returns the plays of all the edges in each sample, as the advisor would
// pass them on to the appliances.
func (r *replay) fleetPlays() map[int64][]catalog.RenditionPlays {
	type play struct {
		edge      *site
		rendition int32
	}
	started := map[int64][]play{}
	for _, s := range r.edges {
		addPlay := func(at int64, rendition int32) {
			if rendition != noRendition {
				sample := time.Unix(at, 0).Truncate(score.Sample).Unix()
				started[sample] = append(started[sample], play{edge: s, rendition: rendition})
			}
		}
		for _, v := range s.views {
			addPlay(v.at, v.rendition)
		}
		for _, logged := range s.logged {
			if logged.startsPlay {
				addPlay(logged.at, logged.file.first.rendition)
			}
		}
	}
	var counter score.FleetCounter
	plays := make(map[int64][]catalog.RenditionPlays, len(started))
	for _, sample := range slices.Sorted(maps.Keys(started)) {
		for _, p := range started[sample] {
			counter.Add(p.edge.pop.ID, r.renditions[p.rendition].ID, 1, time.Unix(sample, 0))
		}
		plays[sample] = counter.Finish()
	}
	return plays
}
