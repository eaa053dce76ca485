package clickhouse

import (
	"context"
	"errors"
	"math"

	"cacheadvisor/internal/ingest/records"
	"cacheadvisor/internal/shared/catalog"
)

// History is what Read returns, with days in order.
type History struct {
	Views        []catalog.DailyViews
	WatchThrough []catalog.DailyWatchThrough
}

// Read returns the days from `from` up to `until` without Postgres, for a backtest.
// They are the figures that Fetch would store.
func Read(ctx context.Context, c Config, pops []catalog.PoP, renditions []catalog.Rendition, from, until catalog.Day) (History, error) {
	var h History
	local := localPoPs(pops)
	if len(local) == 0 {
		return h, errors.New("reading ClickHouse needs a pops file, for the PoPs' time zones")
	}
	s, err := open(ctx, c)
	if err != nil {
		return h, err
	}
	videos := map[string][]catalog.Rendition{}
	for _, r := range renditions {
		if r.Kind == catalog.Video && r.SizeBytes > 0 {
			videos[r.TitleID] = append(videos[r.TitleID], r)
		}
	}
	for day := from; day < until; day++ {
		sizes := playBytes{}
		err := s.eachTotal(ctx, day, local, func(total catalog.DailyViews) error {
			sizes.note(total)
			h.Views = append(h.Views, total)
			return nil
		})
		if err != nil {
			return h, err
		}
		for watched := range sizes {
			sizes[watched] = sizeOfPlay(watched, videos[watched.TitleID])
		}
		sums, err := s.watchThrough(ctx, day, local, sizes)
		if err != nil {
			return h, err
		}
		h.WatchThrough = append(h.WatchThrough, sums...)
	}
	// ClickHouse answers in no order, and the same history should give the same replay.
	records.SortViews(h.Views)
	return h, nil
}

// sizeOfPlay computes what the SQL function play_bytes does: the mean size of those of a
// title's videos that are nearest to what was watched, first by episode and then by bitrate.
func sizeOfPlay(w catalog.Watched, videos []catalog.Rendition) float64 {
	nearest := int64(math.MaxInt64)
	var sum, count float64
	for _, r := range videos {
		var distance int64
		if w.BitrateKbps > 0 {
			distance = int64(max(r.BitrateKbps-w.BitrateKbps, w.BitrateKbps-r.BitrateKbps))
		}
		if r.EpisodeID != w.EpisodeID {
			distance += math.MaxUint32 // more than any two bitrates differ by
		}
		if distance < nearest {
			nearest = distance
			sum, count = 0, 0
		}
		if distance == nearest {
			sum += float64(r.SizeBytes)
			count++
		}
	}
	return sum / max(count, 1)
}
