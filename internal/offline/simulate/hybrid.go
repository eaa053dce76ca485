package simulate

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"time"

	"cacheadvisor/internal/control/planning"
	"cacheadvisor/internal/ingest/records"
	"cacheadvisor/internal/offline/trace"
	"cacheadvisor/internal/shared/cachepolicy"
	"cacheadvisor/internal/shared/catalog"
)

const (
	// popID names the one PoP that a trace is taken to come from.
	popID = "trace"

	maxPlanDays   = 3660
	maxPlanTitles = 200_000
)

func dayOf(at time.Duration) catalog.Day { return catalog.Day(at / (24 * time.Hour)) }

// demand is a trace as the nightly planner sees it. Each video is a title, made
// of those of its chunks that the trace ever asks for.
type demand struct {
	releases    []catalog.Release
	videos      map[uint64]*video
	first, last catalog.Day
	started     bool
	schedules   map[int64]schedule // by the bytes that the plan may use
}

type video struct {
	chunks []uint64
	size   int64
	daily  map[catalog.Day]int64 // bytes requested
}

// schedule has the videos planned for each day of a trace.
type schedule []map[uint64]bool

func newDemand(releases []catalog.Release) *demand {
	return &demand{releases: releases, videos: map[uint64]*video{}, schedules: map[int64]schedule{}}
}

func (d *demand) addChunk(key cachepolicy.Key, size int64) {
	v := d.videos[key.Video]
	if v == nil {
		v = &video{daily: map[catalog.Day]int64{}}
		d.videos[key.Video] = v
	}
	v.chunks = append(v.chunks, key.Chunk)
	v.size += size
}

func (d *demand) addRequest(r trace.Request) {
	if !d.started {
		d.first = dayOf(r.At)
		d.last = d.first
		d.started = true
	}
	d.last = max(d.last, dayOf(r.At)) // As in the replay, time never goes back.
	d.videos[r.Video].daily[d.last] += r.Bytes
}

func titleID(video uint64) string { return strconv.FormatUint(video, 16) }

// planner returns the real nightly planner for a PoP of the given size, and the
// video behind each of its renditions.
func (d *demand) planner(capacity int64) (*planning.Planner, map[catalog.RenditionID]uint64, error) {
	in := planning.Inputs{
		PoPs:       []catalog.PoP{{ID: popID, Timezone: "UTC", Role: catalog.Edge, CapacityBytes: capacity}},
		Appliances: []catalog.Appliance{{ID: popID, PoPID: popID, CapacityBytes: capacity}},
	}
	ids := slices.Sorted(maps.Keys(d.videos))
	videoOf := map[catalog.RenditionID]uint64{}
	for _, id := range ids {
		in.Titles = append(in.Titles, catalog.Title{ID: titleID(id), SizeBytes: d.videos[id].size})
		videoOf[catalog.RenditionKey{TitleID: titleID(id), Kind: catalog.Video}.ID()] = id
	}
	in.Renditions = records.Renditions(in.Titles, nil)
	for _, release := range d.releases {
		if id := trace.VideoOf(release.TitleID); d.videos[id] != nil {
			release.TitleID = titleID(id)
			release.EpisodeID = ""
			release.Region = ""
			in.Releases = append(in.Releases, release)
		}
	}
	planner, err := planning.New(in)
	if err != nil {
		return nil, nil, err
	}
	for _, id := range ids {
		v := d.videos[id]
		watched := catalog.Watched{PoPID: popID, TitleID: titleID(id)}
		for day, bytes := range v.daily {
			planner.AddViews(catalog.DailyViews{Watched: watched, Day: day, Views: 1 + bytes/max(v.size, 1), Bytes: bytes})
		}
	}
	return planner, videoOf, nil
}

// plan runs each night in turn. A night reads only the days before it, so the
// first day has no plan.
func (d *demand) plan(ctx context.Context, capacity int64) (schedule, error) {
	if dayCount := d.last - d.first + 1; dayCount < 2 || dayCount > maxPlanDays || len(d.videos) > maxPlanTitles {
		return nil, fmt.Errorf("a plan share needs a trace of 2 to %d days and at most %d titles, and this has %d and %d",
			maxPlanDays, maxPlanTitles, dayCount, len(d.videos))
	}
	planner, videoOf, err := d.planner(capacity)
	if err != nil {
		return nil, err
	}
	days := schedule{nil}
	var held []catalog.RenditionID
	for day := d.first + 1; day <= d.last && ctx.Err() == nil; day++ {
		state := planning.State{Inventory: map[string][]catalog.RenditionID{popID: held}}
		plan, err := planner.Night(day, planning.Options{}).Plan(popID, state)
		if err != nil {
			return nil, err
		}
		held = plan.Appliances[0].Renditions
		videos := make(map[uint64]bool, len(held))
		for _, id := range held {
			videos[videoOf[id]] = true
		}
		days = append(days, videos)
	}
	return days, ctx.Err()
}

// newPlannedShare returns the planned share of one cache. Caches whose shares have the
// same size use the same schedule.
func (d *demand) newPlannedShare(ctx context.Context, capacity int64, share float64) (_ *plannedShare, err error) {
	planned := max(int64(share*float64(capacity)), 1)
	if d.schedules[planned] == nil {
		d.schedules[planned], err = d.plan(ctx, planned)
		if err != nil {
			return nil, fmt.Errorf("plan the nights: %w", err)
		}
	}
	return &plannedShare{demand: d, days: d.schedules[planned], capacity: capacity}, nil
}

// plannedShare is the part of a disk that follows the nightly plan. The online
// policy has all the room that the plan leaves.
type plannedShare struct {
	demand   *demand
	days     schedule
	today    int
	capacity int64
}

func (p *plannedShare) holds(video uint64) bool { return p.days[p.today][video] }

// advance carries out the plans that are due by the given time, and returns the
// bytes that they fill. A title is filled whole, whatever the policy had of it.
func (p *plannedShare) advance(at time.Duration, policy cachepolicy.Policy) (filled int64) {
	for p.today < min(int(dayOf(at)-p.demand.first), len(p.days)-1) {
		p.today++
		var used int64
		// The order is fixed, because the order of removals can decide a policy's ties.
		for _, id := range slices.Sorted(maps.Keys(p.days[p.today])) {
			v := p.demand.videos[id]
			used += v.size
			if p.days[p.today-1][id] {
				continue
			}
			filled += v.size
			for _, chunk := range v.chunks {
				policy.Remove(cachepolicy.Key{Video: id, Chunk: chunk})
			}
		}
		policy.Resize(p.capacity - used)
	}
	return filled
}
