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
	number int32 // of the chunk in its PoP; see numbering
	starts bool  // it is a viewer's first request for the rendition
	size   int64 // of the chunk, which is what a cache fetches on a miss
	bytes  float64
	// weight is the number of real requests that it stands for, which is 1 unless
	// the views are a sample.
	weight float64
}

// view plays a rendition from its start, at the pace of its bitrate.
type view struct {
	at        int64
	rendition int32 // -1 for a title with no size
	kbps      int32
	bytes     float64
}

// expand appends a view's requests.
func (s *site) expand(requests []request, v view, weight float64) []request {
	if v.rendition < 0 {
		return append(requests, request{at: v.at, chunk: chunk{rendition: -1}, bytes: v.bytes, weight: weight})
	}
	cuts := &s.layout.cuts[v.rendition]
	kbps := cmp.Or(int(v.kbps), s.renditions[v.rendition].BitrateKbps, assumedKbps)
	bytesPerSecond := int64(kbps) * 1000 / 8
	count := cuts.covering(v.bytes)
	for index := range count {
		offset := cuts.offset(index)
		r := s.numbers.request(chunk{v.rendition, index}, v.at+offset/bytesPerSecond)
		r.starts = index == 0
		r.weight = weight
		if index == count-1 {
			r.bytes = v.bytes - float64(offset)
		}
		requests = append(requests, r)
	}
	return requests
}

// addEvent adds the views of an event. Where it does not say which episode or
// bitrate was watched, one of those that it may have meant is drawn.
func (s *site) addEvent(e catalog.Demand) {
	s.split = s.planner.Split(s.split[:0], e)
	count := max(e.Views, 1)
	watched := catalog.DailyWatchThrough{PoPID: s.pop.ID, Day: catalog.DayOf(e.At.In(s.zone))}
	for n := range count {
		v := view{at: e.At.Unix(), rendition: -1, kbps: int32(min(e.BitrateKbps, math.MaxInt32)), bytes: float64(e.Bytes) / float64(count)}
		if choices := len(s.split); choices > 0 {
			draw := rendezvous.Uniform(uint64(v.at) + uint64(n)<<40 ^ rendezvous.Key(e.TitleID))
			load := s.split[min(int(draw*float64(choices)), choices-1)]
			v.rendition = load.Rendition
			v.bytes = load.Bytes * float64(choices) / float64(count)
			watched.Parts.Add(0, e.Bytes/count, s.renditions[v.rendition].SizeBytes)
		}
		s.views = append(s.views, v)
	}
	s.planner.AddWatchThrough(watched)
}

// eveningShares is each sample's part of a day whose views have no times: a wave
// whose peak is at 21:00, 80% above the mean.
var eveningShares = func() (shares [score.SamplesPerDay]float64) {
	for i := range shares {
		hoursFromPeak := 24*float64(i)/float64(len(shares)) - 21
		shares[i] = (1 + 0.8*math.Cos(2*math.Pi*hoursFromPeak/24)) / float64(len(shares))
	}
	return shares
}()

// A day's totals can be millions of views. A sample is replayed in their place:
// so many views for each rendition that fits on the disk, but not fewer than minSampledViews.
const (
	sampledViewsPerRendition = 10
	minSampledViews          = 200
)

// generateViews gives times to a sample of a day's totals, and notes how many real views each stands for.
func (s *site) generateViews(day catalog.Day) {
	loads, _ := s.planner.Watched(s.pop.ID, day)
	loads = planning.SumLoads(loads)
	var plays, bytes float64
	for _, load := range loads {
		plays += load.Bytes / float64(s.layout.cuts[load.Rendition].bytes)
		bytes += load.Bytes
	}
	if plays == 0 {
		return
	}
	fitting := float64(s.pop.CapacityBytes) / (bytes / plays)
	limit := max(sampledViewsPerRendition*min(fitting, float64(len(loads))), minSampledViews)
	weight := max(plays/limit, 1)
	s.weights[day] = weight

	random := rand.New(rand.NewPCG(uint64(day), rendezvous.Key(s.pop.ID)))
	midnight, length := s.bounds(day)
	for _, load := range loads {
		size := float64(s.layout.cuts[load.Rendition].bytes)
		for range int(load.Bytes/size/weight + random.Float64()) {
			at := midnight + int64(eveningTime(random)*float64(length))
			s.views = append(s.views, view{at: at, rendition: load.Rendition, bytes: size})
		}
	}
}

// eveningTime draws a time of day, from 0 to 1, by eveningShares.
func eveningTime(random *rand.Rand) float64 {
	highest := eveningShares[len(eveningShares)*21/24]
	for {
		t := random.Float64()
		if random.Float64()*highest < eveningShares[int(t*float64(len(eveningShares)))] {
			return t
		}
	}
}

// fleetPlays returns the plays of all the edges, by sample, as the advisor would pass them on.
func (r *replay) fleetPlays() map[int64][]catalog.RenditionPlays {
	type play struct {
		edge      *site
		rendition int32
	}
	started := map[int64][]play{}
	for _, s := range r.edges {
		note := func(at int64, rendition int32) {
			if rendition >= 0 {
				sample := time.Unix(at, 0).Truncate(score.Sample).Unix()
				started[sample] = append(started[sample], play{s, rendition})
			}
		}
		for _, v := range s.views {
			note(v.at, v.rendition)
		}
		for _, logged := range s.logged {
			if logged.starts {
				note(logged.at, logged.file.first.rendition)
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
